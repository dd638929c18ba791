"""Budgets that span a week: what `planner` gains from one, and whether intervals hold."""

from collections.abc import Iterable
from dataclasses import fields, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.known_answers import in_parallel
from benchmarks.pages import Table
from benchmarks.rules import TARGET_BINDS
from benchmarks.simulator import Linear, Market, Pid, Played
from benchmarks.tables import scaled, signed
from bidreplay import Run, TickBidder, evaluate
from bidreplay.analysis.lifts import Totals, lift_columns
from bidreplay.bidders.base import Tick

MONDAY = pd.Timestamp("2026-01-05")
WEEKLY = {"campaigns.window": "week", "campaigns.daily_cap": 2.0}
_SEEDS = 2


class Eager(TickBidder):
    """Bids the value until the day's cap or the week's money stops it, so its days differ."""

    paces_window = True

    def bid(self, tick: Tick) -> np.ndarray:
        return 0.8 * tick.values


def draw_week(
    seed: int, spread: float, shared: float = 0.0, past_days: int = 1, **shape: Any
) -> Market:
    """Return a market whose test days are a week from Monday.

    Each day's prices have their own level, with an SD of `spread` in logs. All campaigns have the
    part `shared` of its variance in common.
    """
    random, days = np.random.default_rng(seed), past_days + 7
    market = Market.draw(random, days=days, first_test_day=past_days, **shape)
    own, common = random.normal(size=market.day.shape), random.normal(size=days)[market.day]
    market.price = market.price * np.exp(
        spread * ((1 - shared) ** 0.5 * own + shared**0.5 * common)
    )
    return market


def play_week(market: Market, make_bidder: Any, daily_cap: float, to_goal: bool) -> Played:
    """Play a new bidder on each day, under the week's budget."""
    bids, left = np.zeros(market.price.shape), 7 * market.budget[market.day == 0][:, None]
    for day in range(market.day.max() + 1):
        rows = (market.day == day).ravel()
        columns = {one.name: getattr(market, one.name) for one in fields(market)[1:]}
        today = replace(market, **{name: column[rows] for name, column in columns.items()})
        if today.is_test.all():
            days_left = market.day.max() + 1 - day if to_goal else 1
            today.budget = np.minimum(left / days_left, daily_cap * today.budget)
        played = today.play(make_bidder())
        bids[rows] = played.bids
        left = left - today.is_test * (today.price * played.won).sum(axis=1, keepdims=True)
    return Played(bids, bids >= market.price, market.rates)


def value_of_week(market: Market, played: Played) -> float:
    """Return the value, with each campaign's target judged on its week."""
    won = played.won & market.is_test
    worth, spend = (
        np.bincount(market.campaign.ravel(), (amounts * won).sum(axis=1))
        for amounts in (played.rates * market.target_cpa, market.price)
    )
    return float((worth * np.minimum(1, worth / np.maximum(spend, 1e-300)) ** 2).sum())


def dated(market: Market, log: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the log with dates for periods, and the settings of a run on it."""
    first = int(market.day[market.is_test].min())
    days = [str((MONDAY + pd.Timedelta(days=day - first)).date()) for day in range(first + 7)]
    log = log.drop(columns="time").assign(period=np.array(days)[log["period"]])
    return log, {"engine": "local", "periods": {"calibrate": days[:first], "test": days[first:]}}


def full_log(market: Market) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a log with every price and true rate, and no bids."""
    log = market.log(market.play(Linear(0)), price=market.price, true_cvr=market.rates)
    return dated(market, log.drop(columns=["bid", "won", "conversion"]))


def planners_gain(market: Market, **settings: Any) -> dict[str, float]:
    """Return what `planner` and the oracle gain from a weekly budget, over daily ones."""
    log, config = full_log(market)
    config |= {"evaluation.strategies": ["planner", "pid"]} | settings
    daily, weekly = (evaluate(log, config | more).scores for more in ({}, WEEKLY))

    def gain(strategy: str, column: str) -> float:
        before, after = (
            (rows[column] * rows["target_cpa"])[rows["strategy"] == strategy].sum()
            for rows in (daily, weekly)
        )
        return float(after / before - 1)

    return {
        "oracle": gain("planner", "optimum"),
        "planner": gain("planner", "score"),
        "pid": gain("pid", "score"),
    }


def _gains(binds: str, spread: float, seed: int) -> pd.DataFrame:
    shape = TARGET_BINDS if binds == "target" else {}
    return pd.DataFrame([planners_gain(draw_week(seed, spread, **shape))])


def backtest_of_week(market: Market) -> tuple[Run, dict[str, float]]:
    """Return a run on what `pid` logged, and the values that the simulator gives."""
    logged = play_week(market, Pid, 2, to_goal=True)
    log, config = dated(market, market.log(logged, price=market.price))
    config |= WEEKLY | {"calibration.bins": "auto"}
    config |= {"evaluation.strategies": ["logged", "pid", "linear", "eager", "planner"]}
    values = {
        "logged": value_of_week(market, logged),
        "linear": value_of_week(market, play_week(market, lambda: Linear(1), 2, to_goal=True)),
        "eager": value_of_week(market, play_week(market, lambda: Linear(0.8), 2, to_goal=False)),
    }
    exact, _ = full_log(market)  # the simulator has no planner
    only_planner = {"evaluation.strategies": ["planner"], "calibration.bins": 10}
    scores = evaluate(exact, config | only_planner).scores
    values |= scores.groupby("strategy")["value"].sum().to_dict()
    return evaluate(log, config, bidders={"eager": Eager}), values


WORLDS: dict[str, dict[str, Any]] = {
    "levels that all share": {"spread": 0.3, "shared": 1},
    "half shared, the target binds": {"spread": 0.3, "shared": 0.5, **TARGET_BINDS},
    "half shared, thin": {"spread": 0.3, "shared": 0.5, "rate": 0.005},
}


_PAIRS = [
    *product(("planner", "eager", "linear"), ["logged"]),
    *product(["planner"], ("linear", "true")),
]


def _lifts(case: tuple[str, int]) -> pd.DataFrame:
    world, seed = case
    market = draw_week(seed, campaigns=12, rows=960, **WORLDS[world])
    run, values = backtest_of_week(market)
    totals, league = Totals.of_run(run), run.league.set_index("strategy")
    return pd.DataFrame(
        {
            "world": world,
            "strategy": f"{ours} over {theirs}",
            "truth": values[ours],
            "base": values[theirs],
            **lift_columns("lift", totals.lift(ours, theirs)),
            **league.loc[ours, ["ratio", "ratio_low", "ratio_high"]],
        }
        for ours, theirs in _PAIRS
    )


def gains(folder: Path, scale: float) -> Table:
    seeds, table = range(scaled(_SEEDS, scale)), []
    for binds, spread in product(("budget", "target"), (0, 0.3)):
        cases = product([binds], [spread], seeds)
        means = in_parallel(_gains, *zip(*cases, strict=True)).mean()
        table.append({"binds": binds, "SD": spread, **means.map(signed)})
    return table


def coverage(worlds: Iterable[str], seeds: Iterable[int]) -> pd.DataFrame:
    """Return, for each world and pair, how often the lift's and the league's intervals hold."""
    lifts = in_parallel(_lifts, product(worlds, seeds))
    # The interval is for the lift in other weeks and campaigns, which all seeds together give.
    means = lifts.groupby(["world", "strategy"])[["truth", "base", "ratio"]].transform("mean")
    right = means["truth"] / means["base"] - 1
    held = {
        "holds": right.between(lifts["lift_low"], lifts["lift_high"]),
        "league_holds": means["ratio"].between(lifts["ratio_low"], lifts["ratio_high"]),
    }
    return pd.DataFrame(held).groupby([lifts["world"], lifts["strategy"]], sort=False).mean()
