"""Logs that hold only some auctions, or whose bid knew the price, against the complete log."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import known_answers, worlds
from benchmarks.known_answers import CHALLENGERS
from benchmarks.pages import Table
from benchmarks.tables import accuracy, scaled
from benchmarks.worlds import Random
from bidreplay import evaluate
from bidreplay.analysis.verdict import decide

_FIRST_SEED, _SEEDS = 10, 2  # the size of the bands was chosen on lower seeds
FIRST_PRICE = {"auction.rule": "first_price"}


class Case(NamedTuple):
    """Every auction, the log that a user would have of them, and the settings that it needs."""

    full: pd.DataFrame
    log: pd.DataFrame
    settings: dict[str, Any]


def timid_bidder(random: Random, rows: int = 6000, campaigns: int = 30) -> pd.DataFrame:
    """Return a market whose logged bidder leaves budget unspent, so that its losses matter."""
    full = worlds.auctions(random, campaigns, rows=rows, budget=(0.2, 0.3))
    bids = 0.6 * worlds.truthful(random, full) * random.lognormal(0, 0.3, len(full))
    return worlds.played(random, full, bids)


def censored(full: pd.DataFrame) -> pd.DataFrame:
    log = worlds.as_logged(full)
    return log.assign(price=log["price"].where(log["won"] == 1))


def sampled(random: Random, log: pd.DataFrame, chances: Any) -> pd.DataFrame:
    return log.assign(sample_rate=chances)[random.random(len(log)) < chances]


def sampled_losses(random: Random, keep: float, rows: int = 6000, campaigns: int = 30) -> Case:
    full = timid_bidder(random, rows, campaigns)
    return Case(full, sampled(random, censored(full), np.where(full["won"], 1, keep)), {})


def sampled_by_campaign(random: Random) -> Case:
    """Each campaign keeps its own share of all rows, from a tenth to all."""
    full = timid_bidder(random)
    return Case(full, sampled(random, censored(full), 0.1 ** (full["campaign"] % 3 / 2)), {})


def downsampled_labels(random: Random, market: worlds.World | None = None) -> Case:
    """Every conversion is kept, and a tenth of the other rows."""
    full = market(random, 1) if market else timid_bidder(random)
    log = worlds.as_logged(full)
    return Case(full, sampled(random, log, np.where(log["conversion"] == 1, 1, 0.1)), {})


def throttled(random: Random, swing: float = 0) -> Case:
    """A throttle enters as many auctions as the budget pays for. `swing` varies it by the hour."""
    full = worlds.auctions(random)
    bids = worlds.truthful(random, full)
    cost = (full["price"] * (bids >= full["price"])).groupby([full["campaign"], full["day"]])
    by_hour = 1 + swing * np.sin(2 * np.pi * full["clock"])
    chances = np.minimum(by_hour * full["budget"] / cost.transform("sum"), 1)
    entered = random.random(len(full)) < chances
    full = worlds.played(random, full, bids * entered)
    return Case(full, worlds.as_logged(full).assign(participation=chances)[entered], {})


def shaded_bids(
    random: Random,
    placements: int = 8,
    *,
    first_price: bool = True,
    knows: float = 0.7,
    own_shapes: bool = False,
    campaigns: int = 20,
) -> Case:
    """The logged bid follows the price level of each placement and device, to the power `knows`.

    With `own_shapes`, placements also differ in how widely their prices spread.
    """
    full = worlds.auctions(random, campaigns, 3, 8000, budget=(0.2, 0.3), price_noise=0)
    sizes = random.lognormal(0, 1, placements)
    placement = random.choice(placements, len(full), p=sizes / sizes.sum())
    device = random.integers(0, 2, len(full))
    level = np.exp(0.5 * random.normal(0, 1, placements)[placement] + 0.4 * device - 0.3)
    spread = random.uniform(0.2, 1, placements)[placement] if own_shapes else 0.6
    full["price"] *= level * random.lognormal(0, spread, len(full))
    bids = worlds.truthful(random, full) * level**knows * random.lognormal(0, 0.3, len(full))
    full = worlds.played(random, full, worlds.paced(full, bids, first_price), first_price)
    log = censored(full).assign(placement=placement, device=device)
    settings = {"log.segments": ["placement", "device"]}
    if first_price:
        return Case(full, log.drop(columns="price"), settings | FIRST_PRICE)
    return Case(full, log, settings)


def without_segments(random: Random, **arguments: Any) -> Case:
    case = shaded_bids(random, **arguments)
    return case._replace(settings=case.settings | {"log.segments": []})


CASES: dict[str, Callable[[Random], Case]] = {
    "5% of losses": partial(sampled_losses, keep=0.05),
    "1% of losses": partial(sampled_losses, keep=0.01),
    "sampled by campaign": sampled_by_campaign,
    "10% of non-conversions": downsampled_labels,
    "sampled wins, budgets spent": partial(downsampled_labels, market=worlds.exact_pcvr),
    "throttled": throttled,
    "throttled by the hour": partial(throttled, swing=0.7),
    "shader, 8 placements": shaded_bids,
    "shader, 200 placements": partial(shaded_bids, placements=200),
    "shader, own shapes": partial(shaded_bids, own_shapes=True),
    "shader, no segments": without_segments,
    "second price": partial(shaded_bids, first_price=False),
    "second price, no segments": partial(without_segments, first_price=False),
}


def one_case(name: str, seed: int) -> pd.DataFrame:
    """Return a row for each challenger."""
    full, log, settings = CASES[name](np.random.default_rng(seed))
    common = worlds.config(full, *CHALLENGERS)
    if "auction.rule" in settings:
        common |= FIRST_PRICE | {"bidders.pid.shade": "learnt"}
    right = known_answers.true_lifts(full, common)[CHALLENGERS]
    run = evaluate(log, common | settings)
    verdict, lifts = decide(run), run.lifts.set_index("strategy").loc[CHALLENGERS]
    statuses = run.table("checks").set_index("check")["status"]
    columns = {
        "error": lifts["lift"] - right,
        "width": lifts["lift_high"] - lifts["lift_low"],
        "held": right.between(lifts["lift_low"], lifts["lift_high"]),
        "invalid": verdict.decision == "invalid",
        "informative": statuses.get("price_censoring") in ("warned", "failed"),
    }
    return pd.DataFrame(columns)


def all_cases(folder: Path, scale: float) -> Table:
    seeds, table = range(_FIRST_SEED, _FIRST_SEED + scaled(_SEEDS, scale)), []
    for name in CASES:
        rows = known_answers.in_parallel(one_case, [name] * len(seeds), seeds)
        flagged = rows["informative"] | rows["invalid"]
        table.append({"log": name, **accuracy(rows), "flagged": int(flagged.sum())})
    return table
