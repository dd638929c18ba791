"""Campaigns with a target ROAS, in synthetic markets whose true order values are known.

Orders are lognormal with an SD of 1.5 about their true mean, unless a market says otherwise.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import known_answers, worlds
from benchmarks.pages import Table
from benchmarks.tables import accuracy, counts, scaled
from bidreplay import Run, evaluate
from bidreplay.analysis.verdict import decide

Random = np.random.Generator
CHALLENGERS = ["planner:predicted", "pid"]
_SEEDS = 6
ORDER_SD, _ROAS = 1.5, 4.0


def mean_one(random: Random, spread: float | np.ndarray, count: int) -> np.ndarray:
    return random.lognormal(-np.square(spread) / 2, spread, count)


def shops(
    random: Random, rate: float = 0.04, campaigns: int = 24, binds: str = "budget"
) -> pd.DataFrame:
    """Return auctions in which both predictions are exact. `true_order` is the mean order."""
    budget, level = ((0.2, 0.3), (0.8, 1.2)) if binds == "budget" else ((2, 3), (1.6, 2))
    full = worlds.auctions(random, campaigns, 4, 2500, rate, budget=budget, price_level=level)
    sizes = mean_one(random, 0.7, len(full))
    order = full["target_cpa"] * _ROAS * sizes
    full["price"] *= sizes**0.5
    return full.assign(target_roas=_ROAS, predicted_value=order, true_order=order)


def played(random: Random, full: pd.DataFrame, noise: np.ndarray | None = None) -> pd.DataFrame:
    """Add the logged bids, and the orders. `noise` has a mean of 1."""
    values = full["pcvr"] * full["predicted_value"] / _ROAS
    bids = values / (full["pcvr"] * full["target_cpa"]) * worlds.truthful(random, full)
    full = worlds.played(random, full, np.minimum(worlds.paced(full, bids), 1.3 * bids))
    noise = mean_one(random, ORDER_SD, len(full)) if noise is None else noise
    return full.assign(conversion_value=full["conversion"] * full["true_order"] * noise).drop(
        columns="target_cpa"
    )


def exact_values(random: Random) -> pd.DataFrame:
    return played(random, shops(random))


def target_binds(random: Random) -> pd.DataFrame:
    """Bidders end at the kink of the penalty, and each campaign's predictions are off."""
    full = shops(random, binds="target")
    full["true_order"] *= random.lognormal(-0.1, 0.25, 24)[full["campaign"]]
    return played(random, full)


def rivals_know_orders(random: Random) -> pd.DataFrame:
    """At the same prediction, dear auctions bring larger orders."""
    full = shops(random)
    hidden = mean_one(random, 0.6, len(full))
    full["price"] *= hidden
    full["true_order"] *= hidden**0.6
    return played(random, full)


def overconfident_values(random: Random) -> pd.DataFrame:
    """Half of the spread of the predictions is noise."""
    full = shops(random)
    means = full.groupby("campaign")["true_order"].transform("mean")
    full["true_order"] = np.sqrt(full["true_order"] * means)
    return played(random, full)


def no_prediction(random: Random) -> pd.DataFrame:
    """The log has only the orders, and the target binds."""
    full = shops(random, binds="target")
    means = full.groupby("campaign")["true_order"].transform("mean")
    return played(random, full.assign(predicted_value=means, true_order=means)).drop(
        columns="predicted_value"
    )


def few_orders(random: Random) -> pd.DataFrame:
    """About 5 orders a campaign and day."""
    return played(random, shops(random, rate=0.005, campaigns=40, binds="target"))


def pareto_orders(random: Random) -> pd.DataFrame:
    """The tail has an index of 1.7, so orders have no variance."""
    full = shops(random, binds="target")
    return played(random, full, (1 + random.pareto(1.7, len(full))) * 0.7 / 1.7)


def unlike_shops(random: Random) -> pd.DataFrame:
    """Orders have an SD of 0.2 in some shops and 2 in others. In a third, 1 in 50 is 100 times."""
    full = shops(random, binds="target")
    kind = full["campaign"].to_numpy() % 3
    two_prices = np.where(random.random(len(full)) < 0.02, 100, 1) / 2.98
    lognormal = mean_one(random, np.where(kind == 0, 0.2, 2.0), len(full))
    return played(random, full, np.where(kind == 2, two_prices, lognormal))


WORLDS: dict[str, Callable[[Random], pd.DataFrame]] = {
    world.__name__: world
    for world in (
        *(exact_values, target_binds, rivals_know_orders, overconfident_values),
        *(no_prediction, few_orders, pareto_orders, unlike_shops),
    )
}
_LABELS = {
    "exact_values": "Exact predictions",
    "target_binds": "Biased predictions†",
    "rivals_know_orders": "Rivals know orders",
    "overconfident_values": "Noisy predictions",
    "no_prediction": "No `predicted_value`†",
    "few_orders": "Five orders a day†",
    "pareto_orders": "Pareto orders†",
    "unlike_shops": "Unlike shops†",
}


def as_logged(full: pd.DataFrame) -> pd.DataFrame:
    log = worlds.as_logged(full.drop(columns="true_order"))
    return log.assign(conversion_value=log["conversion_value"].where(log["conversion"] > 0))


def true_lifts(full: pd.DataFrame, estimated: Run) -> pd.DataFrame:
    """Return `lifts` of the same bids, with the error of each prediction moved into `true_cvr`."""
    if "predicted_value" not in full:
        mean_orders = estimated.episodes.groupby("campaign")["mean_order"].first()
        full = full.assign(predicted_value=full["campaign"].astype(str).map(mean_orders))
    true_cvr = (full["true_cvr"] * full["true_order"] / full["predicted_value"]).clip(upper=1)
    log = as_logged(full).drop(columns="conversion_value").assign(true_cvr=true_cvr)
    return evaluate(log, worlds.config(full, *CHALLENGERS)).lifts.set_index("strategy")


def one_market(name: str, seed: int) -> pd.DataFrame:
    """Return a row for each challenger. `moved` is what one order of a million times does."""
    random = np.random.default_rng(seed)
    full = WORLDS[name](random)
    log, settings = as_logged(full), worlds.config(full, *CHALLENGERS)
    run = evaluate(log, settings)
    right, verdict = true_lifts(full, run).loc[CHALLENGERS], decide(run)
    lifts = run.lifts.set_index("strategy").loc[CHALLENGERS]

    log.loc[random.choice(log.index[log["conversion"] > 0]), "conversion_value"] *= 1e6
    disturbed = evaluate(log, settings)
    wrong_keep = verdict.decision == "keep" and right["lift"].max() > 0
    columns = {
        "error": lifts["lift"] - right["lift"],
        "width": lifts["lift_high"] - lifts["lift_low"],
        "held": right["lift"].between(lifts["lift_low"], lifts["lift_high"]),
        "wrong": wrong_keep or (right["lift"][verdict.better] <= 0).any(),
        "invalid": verdict.decision == "invalid",
        "moved": (disturbed.lifts.set_index("strategy")["lift"] - lifts["lift"]).abs()[CHALLENGERS],
    }
    return pd.DataFrame(columns)


def intervals(folder: Path, scale: float) -> Table:
    seeds, table = range(scaled(_SEEDS, scale)), []
    for name in WORLDS:
        rows = known_answers.in_parallel(one_market, [name] * len(seeds), seeds)
        table.append({"market": _LABELS[name], **accuracy(rows), **counts(rows, "wrong")})
    return table
