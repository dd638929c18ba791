"""Whether the read-out of a live test keeps its promises.

`daily_looks` draws each arm's daily totals, and looks on every day. `whole_logs` plays both arms
in `simulator`, and runs the whole command.
"""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.known_answers import in_parallel
from benchmarks.pages import Table
from benchmarks.simulator import Linear, Market, Pid
from benchmarks.tables import out_of, scaled, signed
from benchmarks.worlds import Random
from bidreplay import experiment, load_config
from bidreplay.analysis.experiment.observed import Look
from bidreplay.analysis.experiment.split import Split, find_split

DAYS_BEFORE = 7
_EQUAL_RUNS, _SEEDS = 160, 4


class Test(NamedTuple):
    """A live test. Every spread is the SD of a log."""

    by_budget: bool = True
    campaigns: int = 40
    conversions: float = 50  # of the median campaign in a day
    share: float = 0.5  # the treatment's
    size_spread: float = 0.7
    daily_spread: float = 0.1  # of each arm's days in each campaign
    lasting_spread: float = 0.0  # of each arm in each campaign, as when users keep their arm
    order_tail: float | None = None  # the index of Pareto orders
    days_before: int = DAYS_BEFORE


SHAPES: dict[str, dict[str, Any]] = {
    "plain": {},
    "thin": {"conversions": 0.5},
    "skewed": {"size_spread": 1.5, "campaigns": 100},
    "few campaigns": {"campaigns": 12, "size_spread": 0.3},
    "a tenth treated": {"share": 0.1, "campaigns": 100, "conversions": 5},
    "Pareto orders": {"order_tail": 1.5, "conversions": 10},
    "Pareto, a tenth treated": {
        "order_tail": 1.5,
        "conversions": 5,
        "share": 0.1,
        "campaigns": 100,
    },
    "wild days": {"daily_spread": 0.5, "conversions": 500},
    "lasting differences": {"lasting_spread": 0.2, "conversions": 500},
}
TESTS = {
    (split, name): Test(split == "budgets", **shape)
    for split, (name, shape) in product(("budgets", "campaigns"), SHAPES.items())
} | {
    ("budgets", "one campaign"): Test(campaigns=1, conversions=500),
    ("campaigns", "no days before"): Test(False, days_before=0),
}


def draw_split(test: Test, lift: float, days: int, random: Random) -> Split:
    shape = test.campaigns, test.days_before + days, 2
    campaign, day, treated = np.indices(shape)
    has_started = day >= test.days_before
    if test.by_budget:
        part = np.where(treated, test.share, 1 - test.share)
    else:
        part = 1.0 * (
            treated == (random.permutation(test.campaigns) < test.share * test.campaigns)[campaign]
        )
    sizes = test.conversions * random.lognormal(0, test.size_spread, test.campaigns)[campaign]
    worth = 40 * random.lognormal(0, 0.3, test.campaigns)[campaign]
    usual = sizes * part * random.lognormal(0, 0.4, test.campaigns)[campaign]
    usual *= random.lognormal(0, 0.2, shape[1])[day] * random.lognormal(0, test.daily_spread, shape)
    lasting = random.lognormal(0, test.lasting_spread, (test.campaigns, 2))[campaign, treated]
    usual *= lasting**has_started
    bias = random.lognormal(0, 0.2, test.campaigns)[campaign]  # of pcvr
    counts = random.poisson(usual * bias * (1 + lift * treated * has_started))
    orders, squares = counts, counts
    if test.order_tail:
        cells = np.repeat(np.arange(counts.size), counts.ravel())
        drawn = 1 + random.pareto(test.order_tail, len(cells))
        orders, squares = (
            np.bincount(cells, one, counts.size).reshape(shape) for one in (drawn, drawn**2)
        )
    columns = {
        "campaign": campaign,
        "period": day.astype(str),
        "arm": np.where(treated, "treatment", "control"),
        "auctions": 1000 * sizes * part,
        "spend": 0.5 * usual * worth * random.lognormal(0, 0.05, shape),
        "budget": sizes * worth,
        "conversions": counts,
        "results": orders * worth,
        "results_squares": squares * worth**2,
        **dict.fromkeys(("predicted", "predicted_labelled", "predicted_so_far"), usual * worth),
    }
    rows = pd.DataFrame({name: column[part > 0] for name, column in columns.items()})
    rows = rows.assign(revenue=np.nan, predicted_squares=0.0, worth=1.0)
    shares = {"control": 1 - test.share, "treatment": test.share}
    config = load_config(
        {"periods.test": list(range(test.days_before, shape[1])), "experiment.shares": shares}
    )
    return find_split(rows, config)


def looks(test: Test, lift: float, days: int, runs: int) -> pd.DataFrame:
    """Return whether any day's interval missed the lift in each run, and when one first left 0."""
    random, rows = np.random.default_rng(1), []
    for _ in range(runs):
        split = draw_split(test, lift, days, random)
        daily = [Look(split, "treatment", day) for day in range(1, days + 1)]
        seen = [look.lift("results", 0.95) for look in daily]
        decided = [day for day, one in enumerate(seen, 1) if one.low > 0 or one.high < 0]
        if not lift:  # the metric may change from day to day, so a miss in either counts
            seen += [look.lift("results_per_spend", 0.95) for look in daily]
        missed = any(one.low > lift or one.high < lift for one in seen)
        rows.append({"missed": missed, "decided_on": min(decided, default=np.inf)})
    return pd.DataFrame(rows)


def _shares(key: tuple[str, str], runs: int) -> pd.DataFrame:
    equal, better = looks(TESTS[key], 0, 42, runs), looks(TESTS[key], 0.15, 14, scaled(runs, 1 / 4))
    shares = {
        "equal arms decided": f"{equal['missed'].mean():.1%}",
        "gain found": f"{(better['decided_on'] <= 14).mean():.0%}",
    }
    return pd.DataFrame([shares], pd.MultiIndex.from_tuples([key], names=["split", "test"]))


def daily_looks(folder: Path, scale: float) -> Table:
    """A cell has the split of budgets, and then that of campaigns."""
    found = in_parallel(_shares, TESTS, [scaled(_EQUAL_RUNS, scale)] * len(TESTS))
    return [
        {"test": test, **splits.agg(", ".join)}
        for test, splits in found.groupby("test", sort=False)
    ]


class World(NamedTuple):
    log: pd.DataFrame
    config: dict[str, Any]
    right: float


def budget_split(
    seed: int, treatment: str, floor_share: float = 0.0, days: int = 8, rows: int = 2400
) -> World:
    """Each arm has the same campaigns, with auctions of its own. The control is timid."""
    level: dict[str, Any] = {"price_level": (0.6, 0.8), "budget": (0.5, 0.6)} if floor_share else {}
    campaigns = Market.draw(np.random.default_rng(seed), rows=rows, days=days, **level)
    logs, results = [], []
    for number, (arm, name) in enumerate({"control": "linear", "treatment": treatment}.items()):
        own = Market.draw(np.random.default_rng([seed, number]), rows=rows, days=days, **level)
        shared = {key: getattr(campaigns, key) for key in ("usual_price", "budget", "target_cpa")}
        market = replace(own, price=own.price / own.usual_price * campaigns.usual_price, **shared)
        exploration = market.exploration()
        bidder = Pid() if name == "pid" else Linear(0.5)
        played = market.play(bidder, exploration=exploration, floor_share=floor_share)
        logs.append(market.log(played, arm=arm, exploration=exploration, budget=2 * market.budget))
        results.append((played.rates * played.won * market.target_cpa * market.is_test).sum())
    config = {
        "engine": "local",
        "periods": {"calibrate": [0], "test": list(range(1, days))},
        "calibration.bins": "auto",
        "experiment.strategies": {"treatment": treatment},
        "experiment.metric": "results",
        "bidders.linear.multiplier": 0.5,
    }
    return World(pd.concat(logs, ignore_index=True), config, results[1] / results[0] - 1)


def _read(seed: int, treatment: str, floor_share: float) -> pd.DataFrame:
    log, config, right = budget_split(seed, treatment, floor_share)
    [row] = experiment(log, config).experiment.itertuples()
    read = {
        "right": right,
        "observed": row.lift,
        "predicted": row.predicted,
        "observed holds": row.lift_low <= right <= row.lift_high,
        "predicted holds": row.predicted_low <= right <= row.predicted_high,
        "agrees": row.agrees,
    }
    return pd.DataFrame([read])


def whole_logs(folder: Path, scale: float) -> Table:
    arms = {
        "`pid`": ("pid", 0.0),
        "the same bidder": ("linear", 0.0),
        "`pid`, floors follow bids": ("pid", 0.9),
    }
    table = []
    for label, arm in arms.items():
        cases = [(seed, *arm) for seed in range(scaled(_SEEDS, scale))]
        rows = in_parallel(_read, *zip(*cases, strict=True))
        lifts = {
            f"{kind} (holds)": f"{signed(rows[kind].mean())} ({out_of(rows[f'{kind} holds'])})"
            for kind in ("observed", "predicted")
        }
        true_lift, agrees = signed(rows["right"].mean()), out_of(rows["agrees"])
        table.append({"treatment": label, "true lift": true_lift, **lifts, "`agrees`": agrees})
    return table
