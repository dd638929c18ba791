"""Decisions on the real iPinYou prices and clicks, and what exploration costs.

An advertiser's auctions are dealt at random into two halves, each of several campaigns on two
days. A simulated pacer logs one half, and sees prices and clicks only where it wins. The pacer and
each challenger then play the other half, whose real clicks give the right answer.
"""

from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import known_answers
from benchmarks.censoring import DATA, ipinyou
from benchmarks.pages import Table
from benchmarks.tables import scaled
from benchmarks.worlds import Random
from bidreplay import evaluate, replay_arrays
from bidreplay.analysis.verdict import decide
from bidreplay.bidders.base import Episode, Tick, TickBidder, TickOutcome
from bidreplay.method.exploration import exploration_factors

Design = Callable[[Random, int], np.ndarray]

ADVERTISERS = ("1458", "2997")
BUDGET_SHARES = (1 / 16, 1 / 4)  # of the cost of winning every auction
PACERS = ("pid", "steps")
# Of the multiplier that would just spend the budget.
_LINEAR_LEVELS = {"timid": 0.5, "even": 1.0, "bold": 2.0}
_CAMPAIGNS, _DAYS, _SEEDS, _COST_BUDGETS = 12, 2, 4, 100
_START, _HOUR, _DAY = 1_767_225_600, 3600, 86_400
_CONFIG = {
    "engine": "local",
    "periods": {"calibrate": [0], "test": [1]},
    "calibration.bins": "auto",
    "calibration.sampling_error": True,
}


DESIGNS: dict[str, Design] = {
    "none": lambda random, count: np.ones(count),
    "as advised": exploration_factors,
}


class Steps(TickBidder):
    """A common pacer: each tick it moves its bids by a tenth, towards spending evenly."""

    def start(self, episode: Episode) -> None:
        self.multiplier = 0.5

    def bid(self, tick: Tick) -> np.ndarray:
        return self.multiplier * tick.values

    def observe(self, tick: Tick, outcome: TickOutcome) -> None:
        allowance = tick.remaining / (self.episode.ticks - tick.number)
        step = 1.1 if outcome.paid.sum() < allowance else 1 / 1.1
        self.multiplier = min(self.multiplier * step, 1.0)


class Terms(NamedTuple):
    """What all of one advertiser's simulated campaigns share."""

    budget: float
    target_cpa: float
    multipliers: dict[str, float]  # of the linear challengers

    @classmethod
    def of(cls, auctions: pd.DataFrame, budget_share: float, episodes: int) -> "Terms":
        prices = auctions["price"]
        target = prices.sum() / auctions["pcvr"].sum()
        needed = (prices / (target * auctions["pcvr"])).sort_values()
        even = needed[prices[needed.index].cumsum() >= budget_share * prices.sum()].iloc[0]
        multipliers = {name: float(level * even) for name, level in _LINEAR_LEVELS.items()}
        return cls(budget_share * prices.sum() / episodes, target, multipliers)

    @property
    def bidders(self) -> dict[str, dict[str, Any]]:
        return {name: {"use": "linear", "multiplier": m} for name, m in self.multipliers.items()}


def one_day(advertiser: str, folder: Path = DATA) -> pd.DataFrame:
    """Return both files' auctions as one day. Only 1458 has hours; the other's are evenly apart."""
    periods = ("train", "test")
    auctions = pd.concat([ipinyou(advertiser, name, folder) for name in periods], ignore_index=True)
    if advertiser != "1458":
        return auctions.assign(seconds=_DAY * auctions.index / len(auctions))
    paths = (folder / f"{advertiser}.{name}.txt" for name in periods)
    hours = pd.Series(np.concatenate([np.loadtxt(path, usecols=3) for path in paths]))
    within = hours.groupby(hours).cumcount() / hours.map(hours.value_counts())
    return auctions.assign(seconds=_HOUR * (hours + within))


def played(auctions: pd.DataFrame, terms: Terms, strategies: list[str]) -> pd.DataFrame:
    """Return each strategy's bids in one episode, with its exploration and its stop."""
    return (
        replay_arrays(
            auctions[["pcvr", "true_cvr", "price", "exploration"]],
            budget=terms.budget,
            target_cpa=terms.target_cpa,
            strategies=strategies,
            bidders={"steps": Steps} if "steps" in strategies else {},
            config={"bidders": {n: b for n, b in terms.bidders.items() if n in strategies}},
        )
        .bids[strategies]
        .set_axis(auctions.index)
    )


def wins(auctions: pd.DataFrame, bids: pd.DataFrame) -> pd.DataFrame:
    return bids.ge(auctions["price"], axis=0) & (bids > 0)


def as_logged(auctions: pd.DataFrame, bids: pd.Series, terms: Terms) -> pd.DataFrame:
    won = wins(auctions, bids.to_frame()).iloc[:, 0]
    return auctions[["campaign", "period", "pcvr", "exploration"]].assign(
        time=(1000 * (_START + _DAY * auctions["period"] + auctions["seconds"])).astype("int64"),
        bid=bids,
        won=1 * won,
        price=auctions["price"].where(won),
        conversion=auctions["conversion"].where(won),
        budget=terms.budget,
        target_cpa=terms.target_cpa,
    )


def real_lift(
    auctions: pd.DataFrame, ours: pd.Series, theirs: pd.Series, target: float
) -> tuple[float, float]:
    """Return the lift in value between two sets of wins, and its standard error."""

    def value(won: pd.Series) -> float:
        worth = target * auctions["conversion"][won].sum()
        return float(worth * min(1, worth / auctions["price"][won].sum()) ** 2)

    ratio, clicked = value(ours) / value(theirs), auctions["conversion"] == 1
    residuals = (1.0 * ours - ratio * theirs)[clicked]
    return ratio - 1, np.sqrt((residuals**2).sum()) / theirs[clicked].sum()


def comparisons(
    day: pd.DataFrame, budget_share: float, design: Design, seed: int
) -> Iterator[dict[str, Any]]:
    """Yield a row for each pacer and each other bidder, which is its only challenger in a run."""
    random, episodes = np.random.default_rng(seed), 2 * _CAMPAIGNS * _DAYS
    half, campaign, period = np.unravel_index(
        random.integers(episodes, size=len(day)), (2, _CAMPAIGNS, _DAYS)
    )
    day = day.assign(campaign=campaign, period=period, exploration=design(random, len(day)))
    terms = Terms.of(day, budget_share, episodes)

    def play(auctions: pd.DataFrame, strategies: list[str]) -> pd.DataFrame:
        groups = auctions.groupby(["campaign", "period"])
        return pd.concat(played(rows, terms, strategies) for _, rows in groups).sort_index()

    logged, other = day[half == 0], day[half == 1]
    logged_bids = play(logged, list(PACERS))
    won = wins(other, play(other, [*PACERS, *terms.multipliers]))
    for pacer, challenger in product(PACERS, ["pid", *terms.multipliers]):
        if pacer == challenger:
            continue
        settings = {"evaluation.strategies": ["logged", challenger], "bidders": terms.bidders}
        run = evaluate(as_logged(logged, logged_bids[pacer], terms), _CONFIG | settings)
        estimate, checks = run.lifts.set_index("strategy").loc[challenger], run.table("checks")
        right, error = real_lift(other, won[challenger], won[pacer], terms.target_cpa)
        yield {
            "pacer": pacer,
            "challenger": challenger,
            "decision": decide(run).decision,
            "failed": " ".join(checks["check"][checks["status"] == "failed"]),
            **estimate[["lift", "lift_low", "lift_high"]],
            "right": right,
            "error": error,
        }


def one_case(design: str, advertiser: str, budget_share: float, seed: int) -> pd.DataFrame:
    rows = pd.DataFrame(comparisons(one_day(advertiser), budget_share, DESIGNS[design], seed))
    return rows.assign(design=design, advertiser=advertiser, budget=budget_share, seed=seed)


def counted(rows: pd.DataFrame) -> pd.Series:
    """Count the outcomes. `held_within_noise` allows for two errors of the right answer."""
    decision, right, noise = rows["decision"], rows["right"], 2 * rows["error"]
    decided = decision.isin(["ship", "keep"])
    agrees = np.where(decision == "ship", right > 0, right < 0)
    outcomes = {
        "right": decided & agrees,
        "wrong": decided & ~agrees,
        "undecided": decision == "undecided",
        "invalid": decision == "invalid",
        "held": right.between(rows["lift_low"], rows["lift_high"]),
        "held_within_noise": right.between(rows["lift_low"] - noise, rows["lift_high"] + noise),
    }
    return pd.DataFrame(outcomes).sum()


def clicks_of_pid(day: pd.DataFrame, design: Design, budgets: int = _COST_BUDGETS) -> np.ndarray:
    """Return the real clicks on the whole day, at each of many budgets.

    At any one budget, a few clicks near the pacer's margin would swamp the cost of exploring.
    """
    random, whole, clicks = np.random.default_rng(0), Terms.of(day, 1 / 2, episodes=1), []
    for share in np.geomspace(*BUDGET_SHARES, budgets):
        terms = whole._replace(budget=share * day["price"].sum())
        bids = played(day.assign(exploration=design(random, len(day))), terms, ["pid"])
        clicks.append(day["conversion"][wins(day, bids)["pid"]].sum())
    return np.array(clicks)


def cost_in_clicks(day: pd.DataFrame, design: Design, budgets: int = _COST_BUDGETS) -> float:
    """Return the share of its real clicks that `pid` loses by exploring."""
    exploring, plain = (clicks_of_pid(day, one, budgets) for one in (design, DESIGNS["none"]))
    return float(1 - np.mean(exploring / plain))


def all_designs(folder: Path, scale: float) -> Table:
    days, table = [one_day(advertiser) for advertiser in ADVERTISERS], []
    for name, design in DESIGNS.items():
        cases = product([name], ADVERTISERS, BUDGET_SHARES, range(scaled(_SEEDS, scale)))
        rows = known_answers.in_parallel(one_case, *zip(*cases, strict=True))
        found = counted(rows)
        explored = days if name != "none" else []
        costs = (cost_in_clicks(day, design, scaled(_COST_BUDGETS, scale)) for day in explored)
        table.append(
            {
                "exploration": name,
                "clicks lost": ", ".join(f"{cost:.1%}" for cost in costs),
                **found[["right", "wrong", "undecided", "invalid"]],
                "holds": f"{found['held']}/{len(rows)}",
                "within noise": found["held_within_noise"],
            }
        )
    return table
