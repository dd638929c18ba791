"""Whether an unchanged bidder beats its own log, and what repeat exposures do to a lift.

The right lift comes from playing the challenger in `simulator`.
"""

from collections import Counter
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.known_answers import in_parallel
from benchmarks.pages import Table
from benchmarks.simulator import Linear, Market, Pid, Played
from benchmarks.tables import accuracy, counts, out_of, scaled, signed
from benchmarks.worlds import Random
from bidreplay import Run, TickBidder, evaluate
from bidreplay.analysis.verdict import decide
from bidreplay.bidders.base import Tick

CONFIG = {
    "engine": "local",
    "periods": {"calibrate": [0], "test": [1]},
    "calibration.bins": "auto",
    "calibration.sampling_error": True,
    "evaluation.strategies": ["logged", "pid"],
}
WITH_COPY = {"bidders.copy.use": "pid", "evaluation.reproduces_log": "copy"}
TARGET_BINDS: dict[str, Any] = {"budget": (2, 3), "price_level": (1.6, 2)}
_SEEDS = 5


class World(NamedTuple):
    log: pd.DataFrame
    right: dict[str, float]  # each challenger's lift
    rules: tuple[str, ...] = ()  # the columns that a log may lack

    @property
    def undeclared(self) -> pd.DataFrame:
        return self.log.drop(columns=list(self.rules))


def _unchanged(market: Market, **rules: Any) -> World:
    played = market.play(Pid(), **rules)
    if "frequency_cap" in rules:
        rules["user"] = market.user
    return World(market.log(played, **rules), {"pid": 0}, tuple(rules))


def exploring(random: Random) -> World:
    market = Market.draw(random)
    return _unchanged(market, exploration=market.exploration(noise=0))


def timeouts(random: Random) -> World:
    market = Market.draw(random, **TARGET_BINDS)
    return _unchanged(market, eligible=1 * market.chances(0.94))


def block_list(random: Random) -> World:
    market = Market.draw(random)
    return _unchanged(market, eligible=1 * market.chances(0.8))


def paused(random: Random) -> World:
    """Half of the campaigns pause from noon to 18:00 on the test day."""
    market = Market.draw(random, **TARGET_BINDS)
    pause = (market.campaign % 2 == 0) & market.is_test & (abs(market.clock - 0.625) < 0.125)
    return _unchanged(market, eligible=1 * ~pause)


def max_bid(random: Random) -> World:
    market = Market.draw(random, budget=(0.5, 0.6))
    return _unchanged(market, max_bid=0.8 * market.usual_price)


def frequency_cap(random: Random) -> World:
    market = Market.draw(random, requests=10, activity_spread=1, **TARGET_BINDS)
    return _unchanged(market, frequency_cap=2)


def budgets_changed(random: Random) -> World:
    """At 16:00 on the test day, budgets are raised or cut, some to less than was spent."""
    market = Market.draw(random)
    factors = np.array([2.5, 0.85, 1.3, 0.5])[market.campaign % 4]
    market.budget = market.budget * np.where(market.is_test & (market.clock > 2 / 3), factors, 1)
    return _unchanged(market)


def ad_groups(random: Random) -> World:
    market = Market.draw(random)
    is_second = market.chances(0.5)
    market.target_cpa = market.target_cpa * np.where(is_second, 1.3, 0.7)
    groups = np.where(is_second, "high", "low")
    return World(market.log(market.play(Pid()), ad_group=groups), {"pid": 0})


UNCHANGED = {
    world.__name__: world
    for world in (
        *(exploring, timeouts, block_list, paused),
        *(max_bid, frequency_cap, budgets_changed, ad_groups),
    )
}
_RULE_LABELS = {
    "exploring": "Exploration",
    "timeouts": "Timeouts",
    "block_list": "Block list",
    "paused": "Pauses",
    "max_bid": "Highest bid",
    "frequency_cap": "Frequency cap",
    "budgets_changed": "Budget changes",
    "ad_groups": "Ad groups",
}

# A win's rate, from its user's earlier wins, all wins and all requests, at a strength of 0 to 1.
Effect = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
EFFECTS: dict[str, Effect] = {
    "fatigue": lambda earlier, wins, requests, strength: (1 - 0.6 * strength) ** earlier,
    "last touch": lambda earlier, wins, requests, strength: 1 - strength * (earlier < wins - 1),
    "two are enough": lambda earlier, wins, requests, strength: 1 - strength * (earlier >= 2),
    "wear-in": lambda earlier, wins, requests, strength: 1 + strength * (earlier > 0),
    "heavy users": lambda earlier, wins, requests, strength: 1 / requests**strength,
    "none": lambda earlier, wins, requests, strength: np.ones(earlier.shape),
}
_VARIANTS = list(product((1 / 3, 2 / 3, 1.0), (0.0, 1.0), (0.02, 0.1)))
_FIRST_STRONGEST = 8  # of the variants


class Mornings(TickBidder):
    """Bids the value until noon. Its wins are early in the day, but not all a user's first."""

    def bid(self, tick: Tick) -> np.ndarray:
        return tick.values * (tick.number < self.episode.ticks / 2)


def repeat_exposures(
    random: Random, effect: str, strength: float, activity_spread: float, rate: float = 0.02
) -> World:
    """A timid bidder made the log, and pcvr is right on its wins. `pid` buys far more."""
    market = Market.draw(
        random, 16, 4800, rate, (2, 3), (1.1, 1.4), requests=10, activity_spread=activity_spread
    )
    _, requests = market.by_user(np.ones(market.user.shape, bool))

    def rates(played: Played) -> np.ndarray:
        return market.pcvr * EFFECTS[effect](*market.by_user(played.won), requests, strength)

    logged = market.play(Linear(0.8), exploration=market.exploration())
    ours = {"pid": market.play(Pid()), "mornings": market.play(Linear(1), market.clock < 0.5)}
    level = market.pcvr[logged.won].sum() / rates(logged)[logged.won].sum()

    def scored(played: Played) -> Played:
        return played._replace(rates=(level * rates(played)).clip(0, 1))

    baseline = market.value(scored(logged))
    right = {name: market.value(scored(played)) / baseline - 1 for name, played in ours.items()}
    return World(market.log(scored(logged), user=market.user), right, ("user",))


def with_both_challengers(log: pd.DataFrame) -> Run:
    strategies = {"evaluation.strategies": ["logged", "pid", "mornings"]}
    return evaluate(log, CONFIG | strategies, bidders={"mornings": Mornings})


def judged(run: Run, right: dict[str, float]) -> pd.DataFrame:
    """Return a row for each challenger."""
    verdict, true = decide(run), pd.Series(right)
    lifts = verdict.lifts.loc[true.index]
    ships, keeps = true.index.isin(verdict.better), verdict.decision == "keep"
    columns = {
        "error": lifts["lift"] - true,
        "width": lifts["lift_high"] - lifts["lift_low"],
        "held": true.between(lifts["lift_low"] - 1e-9, lifts["lift_high"] + 1e-9),
        "wrong": (ships & (true <= 0)) | (keeps & (true >= 0)),
        "decided": ships | keeps,
        "invalid": verdict.decision == "invalid",
    }
    return pd.DataFrame(columns).rename_axis("strategy").reset_index()


def one_aa_test(name: str, seed: int) -> pd.DataFrame:
    """Return a row for the log with its rules, for one without, and for that with an A/A test."""
    world = UNCHANGED[name](np.random.default_rng(seed))
    runs = {"declared": evaluate(world.log, CONFIG)}
    if world.rules:
        runs["undeclared"] = evaluate(world.undeclared, CONFIG)
        runs["undeclared, with a copy"] = evaluate(world.undeclared, CONFIG | WITH_COPY)
    parts = [judged(run, world.right).assign(rules=rules) for rules, run in runs.items()]
    return pd.concat(parts).assign(world=name).drop(columns="strategy")


def one_repeat_test(effect: str, seed: int) -> pd.DataFrame:
    """Seeds take turns among the strengths, the spreads of activity and the conversion rates."""
    strength, spread, rate = _VARIANTS[seed % len(_VARIANTS)]
    world = repeat_exposures(np.random.default_rng(seed), effect, strength, spread, rate)
    run = with_both_challengers(world.log)
    most = run.table("frequency_curve").iloc[-1]
    finds_fatigue = most.conversions_high < most.wins
    return judged(run, world.right).assign(effect=effect, finds_fatigue=finds_fatigue)


def _decisions(runs: pd.DataFrame) -> str:
    """Count the decisions where the right lift is 0, so that any `ship` or `keep` is wrong."""
    kinds = np.select([runs["decided"], runs["invalid"]], ["**wrong**", "invalid"], "undecided")
    return ", ".join(f"{count} {kind}" for kind, count in Counter(sorted(kinds)).items())


def aa_tests(folder: Path, scale: float) -> Table:
    seeds, table = range(scaled(_SEEDS, scale)), []
    for name in UNCHANGED:
        rows = in_parallel(one_aa_test, [name] * len(seeds), seeds)
        runs = dict(list(rows.groupby("rules")))
        row = {
            "rule": _RULE_LABELS[name],
            "declared: largest lift": f"{runs['declared']['error'].abs().max():.1%}",
            "decisions": _decisions(runs["declared"]),
        }
        if "undeclared" in runs:
            row["undeclared: mean lift"] = signed(runs["undeclared"]["error"].mean())
            row["its decisions"] = _decisions(runs["undeclared"])
            row["caught"] = out_of(runs["undeclared, with a copy"]["invalid"])
        table.append(row)
    return table


def repeat_tests(folder: Path, scale: float) -> Table:
    seeds, table = range(_FIRST_STRONGEST, _FIRST_STRONGEST + scaled(4, scale)), []
    for effect in EFFECTS:
        rows = in_parallel(one_repeat_test, [effect] * len(seeds), seeds)
        pid = rows[rows["strategy"] == "pid"]
        table.append(
            {
                "effect": effect,
                **accuracy(pid),
                "mornings: holds": out_of(rows["held"][rows["strategy"] == "mornings"]),
                **counts(rows, "wrong"),
                "finds fatigue": out_of(pid["finds_fatigue"]),
            }
        )
    return table
