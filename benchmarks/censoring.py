"""Hides what a bidder would not have seen of the real iPinYou logs, and measures the error."""

import os
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import Table
from bidreplay import calibrate_arrays, replay_arrays

DATA = Path(os.environ.get("BIDREPLAY_DATA", "data")) / "ipinyou"
# The logged bid is this times the median price times pcvr over its mean, and the SD of its log.
POLICIES = {
    "timid": (0.35, 0.4),
    "usual": (0.7, 0.4),
    "bold": (2.0, 0.4),
    "noisy": (0.7, 1.0),
    "no noise": (0.7, 0.0),
}


def ipinyou(campaign: str, period: str, folder: Path = DATA) -> pd.DataFrame:
    """Return a log with pcvr as the true rate, so that only the prices are uncertain."""
    names = ["conversion", "price", "pcvr"]
    path = folder / f"{campaign}.{period}.txt"
    log = pd.read_csv(path, sep=r"\s+", header=None, usecols=range(3), names=names)
    return log.assign(true_cvr=log["pcvr"])


def as_logged(
    log: pd.DataFrame, policy: str, first_price: bool = False, seed: int = 0
) -> pd.DataFrame:
    level, noise = POLICIES[policy]
    spread = np.random.default_rng(seed).lognormal(0, noise, len(log))
    bid = level * log["price"].median() * log["pcvr"] / log["pcvr"].mean() * spread
    won = bid >= log["price"]
    return log.assign(bid=bid, won=won, price=log["price"].where(won & (not first_price)))


def errors(past: pd.DataFrame, today: pd.DataFrame, policy: str, rule: str) -> pd.DataFrame:
    """Conversions over those on the whole log, by budget and strategy, with `beyond_log`."""
    first_price, config = rule == "first_price", {"auction.rule": rule}
    seen = [as_logged(log, policy, first_price, seed) for seed, log in enumerate((past, today))]
    spend = (seen[1]["bid"] if first_price else today["price"])[seen[1]["won"]].sum()
    cases = [(log, calibrate_arrays(history, config)) for history, log in ((past, today), seen)]
    rows = []
    for factor in (0.5, 1, 2, 4):
        whole, hidden = (
            replay_arrays(
                log,
                budget=factor * spend,
                target_cpa=past["price"].sum() / past["pcvr"].sum(),
                calibration=calibration,
                strategies=["pid", "planner", "pred"],
            ).scores.drop("true")
            for log, calibration in cases
        )
        ratio = hidden["conversions"] / whole["conversions"]
        rows.append(
            pd.DataFrame({"budget": factor, "ratio": ratio, "beyond": hidden["beyond_log"]})
        )
    return pd.concat(rows)


def missing_prices(folder: Path, scale: float) -> Table:
    logs = [(ipinyou(name, "train"), ipinyou(name, "test")) for name in ("1458", "2997")]
    rows = {policy: {"logged bids": policy} for policy in POLICIES}
    for rule, (policy, row) in product(("second_price", "first_price"), rows.items()):
        found = pd.concat(errors(past, today, policy, rule) for past, today in logs)
        ratios = found["ratio"][found["beyond"] < 0.1]
        spread = f"{ratios.min():.2f}–{ratios.max():.2f} " if len(ratios) else ""
        row[rule.replace("_", " ")] = f"{spread}({len(ratios)})"
    return list(rows.values())
