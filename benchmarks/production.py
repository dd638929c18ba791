"""What production costs a bidder: a volume forecast, late reports, and the stop at the budget."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.leagues import MARKET, MARKET_PERIODS, THREE_SLOTS
from benchmarks.pages import Table
from benchmarks.tables import signed
from bidreplay import evaluate

_DAY, _FIRST_DAY = 86_400, 1_767_225_600
_STRATEGIES = ["planner", "pid", "pred"]
_VOLUME_SD = 0.2
_DELAYS = (5, 60)  # in minutes
DAYS = {
    "periods.calibrate": [f"2026-01-0{day}" for day in (1, 2, 3)],
    "periods.test": [f"2026-01-0{day}" for day in (4, 5, 6, 7)],
}


def varying_days(seed: int, campaigns: int, rows: int, skewed: bool = False) -> pd.DataFrame:
    """Return a week with a daily cycle of traffic, whose volume varies by campaign and day.

    If `skewed`, each four hours also have a volume of their own, which no bidder can foresee.
    """
    random, parts = np.random.default_rng(seed), []
    hours = np.arange(24)
    for campaign in range(campaigns):
        cycle = 1 + 0.7 * np.sin((hours - 10 + random.normal(0, 2)) * np.pi / 12)
        budget = rows * random.uniform(0.05, 0.4)
        for day in range(7):
            level = random.lognormal(0, _VOLUME_SD)
            swings = random.lognormal(0, _VOLUME_SD * skewed, 6).repeat(4)
            hour = hours.repeat(random.poisson(rows / 24 * cycle * level * swings))
            count = len(hour)
            pcvr = random.lognormal(-3.1, 0.6, count).clip(0, 1)
            columns = {
                "time": _FIRST_DAY + day * _DAY + (hour + random.random(count)) * 3600,
                "pcvr": pcvr,
                "true_cvr": pcvr,
                "price": random.lognormal(0.5 + 0.2 * np.sin(hour * np.pi / 12), 0.6),
            }
            parts.append(pd.DataFrame(columns).assign(campaign=campaign, budget=budget))
    return pd.concat(parts, ignore_index=True).assign(target_cpa=40.0)


def _thinned_market(seed: int) -> pd.DataFrame:
    """Return the simulated market, with a random share of each episode's auctions."""
    log, random = pd.read_parquet(MARKET), np.random.default_rng(seed)
    episode = log.groupby(["campaign", "period"]).ngroup().to_numpy()
    shares = 0.6 * random.lognormal(0, _VOLUME_SD, episode.max() + 1)
    return log[random.random(len(log)) < shares[episode]].assign(budget=log["budget"] * 0.6)


def values(log: pd.DataFrame, config: dict[str, Any]) -> pd.Series:
    run = evaluate(log, {"evaluation.strategies": _STRATEGIES} | config)
    return run.scores.groupby("strategy")["value"].sum().drop("true")


def conditions(folder: Path, scale: float) -> Table:
    """The change in value from knowing the volume and the spend at once, for each delay."""
    market = {"auction": THREE_SLOTS, "periods": MARKET_PERIODS}
    table = []
    for name, log, config in (
        ("20,000 auctions a day", varying_days(100, 24, 20_000), DAYS),
        ("1,000 a day", varying_days(101, 200, 1000), DAYS),
        ("Hours vary too", varying_days(102, 24, 20_000, skewed=True), DAYS),
        ("Simulated market", _thinned_market(103), market),
    ):
        ideal, forecast = values(log, config), config | {"evaluation.volume": "forecast"}
        changes = [
            values(log, forecast | {"evaluation.report_delay": delay}) / ideal - 1
            for delay in _DELAYS
        ]
        cells = {f"`{one}`": ", ".join(signed(at[one]) for at in changes) for one in _STRATEGIES}
        table.append({"log": name, **cells})
    return table


def _stopped(log: pd.DataFrame, rule: str, budget_stop: str) -> pd.Series:
    """Return `pid`'s totals when reports are an hour late."""
    settings = {"report_delay": 60, "budget_stop": budget_stop, "volume": "forecast"}
    config = {"evaluation": settings | {"strategies": ["pid"]}, "auction.rule": rule}
    scores = evaluate(log, DAYS | config).scores
    return scores[scores["strategy"] == "pid"][["value", "overspend", "budget"]].sum()


def budget_stops(folder: Path, scale: float) -> Table:
    """A cell has the change in value against `exact`, and the overspend."""
    large = varying_days(104, 24, 20_000, skewed=True)
    pctr = np.random.default_rng(0).lognormal(np.log(0.01), 0.3, len(large))
    per_click = large.assign(
        pctr=pctr, price=large["price"] * pctr * 1000, budget=large["budget"] / 100
    )
    table = []
    for name, log, rule in (
        ("20,000 auctions a day", large, "second_price"),
        ("1,000 a day", varying_days(105, 200, 1000, skewed=True), "second_price"),
        ("`ecpm`, 1% clicked", per_click, "ecpm"),
    ):
        exact, row = _stopped(log, rule, "exact"), {"log": name}
        for budget_stop in ("reported", "reserved", "expected"):
            totals = _stopped(log, rule, budget_stop)
            change = signed(totals["value"] / exact["value"] - 1)
            row[f"`{budget_stop}`"] = f"{change} ({totals['overspend'] / totals['budget']:.1%})"
        table.append(row)
    return table
