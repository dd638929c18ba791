"""Counts for the data-quality checks, which catch a valid log that means something else."""

import numpy as np

from bidreplay.logs.rows.blocks import Rows
from bidreplay.logs.rows.clock import NO_TIME

ORDER_SAMPLE = 5_000  # rows of each chunk


def of_values(columns: dict[str, np.ndarray], bad: np.ndarray) -> dict[str, int]:
    masks = {}
    if "price" in columns:
        masks["zero_prices"] = columns["price"] == 0
    if "won" in columns and "bid" in columns:
        masks["wins"] = columns["won"]
        masks["price_is_bid"] = columns["won"] & (columns["price"] == columns["bid"])
    if (labels := columns.get("conversion")) is not None:
        masks |= {"zeros": labels == 0, "ones": labels == 1}
        masks["bad_ones"] = masks["ones"] & bad
        if "pcvr" in columns:
            masks["pcvr_is_label"] = columns["pcvr"] == labels
    return {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}


def of_order(rows: Rows, time: np.ndarray) -> dict[str, int]:
    """Count how often `time` goes forward and back from one auction to the next.

    `time` may cover only the first rows.
    """
    timed = np.flatnonzero(time != NO_TIME)
    episodes = rows.campaigns[timed].astype(np.int64) * len(rows.period_names) + rows.periods[timed]
    keys = [
        rows.columns[name][timed] for name in ("auction_rest", "auction") if name in rows.columns
    ]
    order = np.lexsort([time[timed], *keys, episodes])
    steps = np.diff(time[timed][order])[np.diff(episodes[order]) == 0]
    return {"time_forward": int((steps > 0).sum()), "time_back": int((steps < 0).sum())}
