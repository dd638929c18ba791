"""Counts for the data-quality checks, which catch a valid log that means something else."""

from collections import Counter

import numpy as np

from bidreplay.logs.rows import outcomes
from bidreplay.logs.rows.blocks import Rows
from bidreplay.logs.rows.clock import NO_TIME, QUARTER_HOUR
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.method.auctions import AuctionRule

ORDER_SAMPLE = 5_000  # rows of each chunk


def of_values(columns: dict[str, np.ndarray], bad: np.ndarray, rule: AuctionRule) -> dict[str, int]:
    masks, sums = {}, {}
    if "price" in columns:
        masks["zero_prices"] = columns["price"] == 0
    if "price" in columns and "bid" in columns:
        price, bid = columns["price"], columns["bid"]
        masks["wins"] = won = outcomes.logged_wins(columns, rule)
        masks["bad_wins"] = won & bad
        priced_wins, equal = won & (price > 0), outcomes.price_is_bid(columns, rule)
        pays_bid = np.broadcast_to(columns.get("first_price", rule.kind == "first_price"), len(won))
        for name, rows in (("first", priced_wins & pays_bid), ("second", priced_wins & ~pays_bid)):
            masks[f"{name}_price_wins"], masks[f"{name}_price_wins_at_bid"] = rows, rows & equal
        if "won" in columns:
            ratios = rule.bids_to_prices(bid, columns.get("pctr"))[priced_wins] / price[priced_wins]
            tenths = np.rint(10 * np.log10(ratios.clip(1e-12, 1e12)))
            sums["tenths_of_log10_bid_over_price"] = int(np.nansum(tenths))
    if (labels := columns.get("conversion")) is not None:
        masks |= {"zeros": labels == 0, "ones": labels > 0}
        masks["fractions"] = masks["ones"] & (labels < 1)
        masks["bad_ones"] = masks["ones"] & bad
        if "pcvr" in columns:
            masks["pcvr_is_label"] = columns["pcvr"] == labels
    return {name: int(np.count_nonzero(mask)) for name, mask in masks.items()} | sums


def note_times(notes: ScanNotes, rows: Rows, time: np.ndarray) -> None:
    """Count each period's rows by the quarter of an hour."""
    timed = slice(None) if time.min(initial=0) >= 0 else time >= 0
    buckets, periods = time[timed] // QUARTER_HOUR, rows.periods[timed]
    for code in np.flatnonzero(np.bincount(periods)):
        notes.add_histogram(f"times of {rows.period_names[code]}", buckets[periods == code])


def note_label_weights(notes: ScanNotes, rows: Rows) -> None:
    """Add up, by campaign, what the design effect of weighted labels is worked out from."""
    weights, labels = rows.columns["weight"], rows.columns["conversion"]
    squares = np.nan_to_num((labels - rows.columns["pcvr"]) ** 2)
    for power in (1, 2):
        totals = np.bincount(rows.campaigns, weights**power * squares, len(rows.campaign_names))
        sums = notes.histograms.setdefault(f"weighted squares {power}", Counter())
        sums.update(dict(zip(rows.campaign_names, totals.tolist(), strict=True)))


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
