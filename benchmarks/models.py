"""Whether the lift of a new prediction model is right.

The right lift comes from playing the new model in `simulator`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.known_answers import in_parallel
from benchmarks.pages import Table
from benchmarks.rules import CONFIG, TARGET_BINDS, World, judged
from benchmarks.simulator import Market, Pid
from benchmarks.tables import accuracy, counts, scaled, signed
from benchmarks.worlds import Random
from bidreplay import Run, evaluate

SHADOWED = CONFIG | {
    "log.predictions": {"v2": "pcvr_v2"},
    "evaluation.strategies": ["logged", "pid@v2"],
}
SWAPPED = {"log.columns.pcvr": "pcvr_v2", "log.predictions": {"v1": "pcvr"}}
STRENGTHS = (0.25, 0.5, 0.9)  # the SD of the log of what one model knows, and the other does not
_SEEDS = 3


def _noise(market: Market, strength: float, shape: Any = None) -> np.ndarray:
    return market.random.lognormal(-(strength**2) / 2, strength, shape or market.price.shape)


def _hidden(market: Market, factors: np.ndarray) -> np.ndarray:
    """Make the rates differ from pcvr, as rivals partly know. Returns the new rates."""
    market.rates, market.price = np.minimum(market.pcvr * factors, 0.8), market.price * factors**0.3
    return market.rates


def shadowed(market: Market, new: np.ndarray, explores: bool = True) -> World:
    factors = market.exploration() if explores else 1.0
    logged = market.play(Pid(), exploration=factors)
    new = np.minimum(new, 1)
    ours = market.play(Pid(), exploration=factors, pcvr=np.where(np.isnan(new), market.pcvr, new))
    right = {"pid@v2": market.value(ours) / market.value(logged) - 1}
    return World(market.log(logged, pcvr_v2=new, exploration=factors), right)


def better(random: Random, strength: float, explores: bool = True, **sizes: Any) -> World:
    """The new model is exact, but for being 15% too high."""
    market = Market.draw(random, **sizes)
    return shadowed(market, 1.15 * _hidden(market, _noise(market, strength)), explores)


def noisier(random: Random, strength: float, explores: bool = True, **sizes: Any) -> World:
    market = Market.draw(random, **sizes)
    return shadowed(market, market.pcvr * _noise(market, strength), explores)


def overfitted(random: Random, strength: float) -> World:
    """The noisier model half remembers the labels of the calibration day."""
    log, right, _ = noisier(random, strength)
    remembered = (log["conversion"] == 1) & (log["period"] == 0)
    return World(log.assign(pcvr_v2=(log["pcvr_v2"] * 4.5**remembered).clip(0, 1)), right)


def both_flawed(random: Random, strength: float) -> World:
    """The new model knows more, and has heavy-tailed noise of its own."""
    market = Market.draw(random)
    noise = np.exp(0.5 * strength * random.standard_t(3, market.price.shape).clip(-8, 8))
    return shadowed(market, _hidden(market, _noise(market, strength)) * noise / noise.mean())


def better_by_day(random: Random, strength: float) -> World:
    """The new model is right from noon on, and only noise before."""
    market = Market.draw(random)
    factors = _noise(market, strength)
    _hidden(market, np.where(market.clock > 0.5, factors, 1))
    return shadowed(market, market.pcvr * factors)


def better_on_phones(random: Random, strength: float) -> World:
    """The new model is right on a third of the auctions, and the log does not say which."""
    market = Market.draw(random)
    factors = _noise(market, strength)
    _hidden(market, np.where(market.chances(1 / 3), factors, 1))
    return shadowed(market, market.pcvr * factors)


def campaign_levels(random: Random, strength: float) -> World:
    """Only small campaigns' levels differ, and the new model has them right. Targets bind."""
    market = Market.draw(random, 80, 960, 0.03, **TARGET_BINDS)
    market.pcvr = np.minimum(market.pcvr * _noise(market, strength / 2, 80)[market.campaign], 1)
    return shadowed(market, market.rates)


def shadow_on_a_third(random: Random, strength: float) -> World:
    market = Market.draw(random)
    rates = _hidden(market, _noise(market, strength))
    return shadowed(market, np.where(market.chances(1 / 3), rates, np.nan))


def never_won(random: Random, strength: float, is_right: bool = True) -> World:
    """The models agree, but on dear auctions that the logged bidder never wins."""
    market = Market.draw(random)
    is_dear = market.chances(strength / 5)
    market.price = np.where(is_dear, 3 * market.pcvr * market.target_cpa, market.price)
    new = np.minimum(market.pcvr * np.where(is_dear, 8, 1), 1)
    market.rates = new if is_right else market.rates
    return shadowed(market, new, explores=False)


WORLDS: dict[str, Callable[[Random, float], World]] = {
    "better": better,
    "noisier": noisier,
    "overfitted": overfitted,
    "better, no exploration": lambda random, strength: better(random, strength, False),
    "noisier, no exploration": lambda random, strength: noisier(random, strength, False),
    "better, few conversions": lambda random, strength: better(random, strength, rate=0.005),
    "noisier, targets bind": lambda random, strength: noisier(random, strength, **TARGET_BINDS),
    "both flawed": both_flawed,
    "better by day": better_by_day,
    "better on phones": better_on_phones,
    "campaign levels": campaign_levels,
    "shadow on a third": shadow_on_a_third,
    "better where never won": never_won,
    "worse where never won": lambda random, strength: never_won(random, strength, False),
}


def swapped(log: pd.DataFrame) -> Run:
    """Return the run in which the new model is called pcvr."""
    return evaluate(log, SHADOWED | SWAPPED | {"evaluation.strategies": ["logged", "pid"]})


def one_run(name: str, seed: int) -> pd.DataFrame:
    """Seeds take turns among the strengths."""
    world = WORLDS[name](np.random.default_rng(seed), STRENGTHS[seed % len(STRENGTHS)])
    run = evaluate(world.log, SHADOWED)
    return judged(run, world.right).assign(
        world=name, right=world.right["pid@v2"], overfitted=run.models["overfitted"].any()
    )


def simulated(folder: Path, scale: float) -> Table:
    seeds, table = range(scaled(_SEEDS, scale)), []
    for name in WORLDS:
        rows = in_parallel(one_run, [name] * len(seeds), seeds)
        table.append(
            {
                "second model": name,
                "true lift": signed(rows["right"].mean(), ".0%"),
                **accuracy(rows),
                **counts(rows, "decided", "wrong"),
            }
        )
    return table
