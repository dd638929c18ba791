"""A synthetic market in AuctionNet's layout: 48 advertisers that pace, three slots, 48 ticks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, ClassVar

import numpy as np
import pyarrow as pa
from pydantic import Field

from bidreplay.bidders.pacer import pacing_factor
from bidreplay.logs.synthetic.base import Scenario
from bidreplay.method.streams import stream
from bidreplay.settings.config import Distinct

ADVERTISERS, CATEGORIES, TICKS = 48, 6, 48
FULL_SIZE = 500_000
_CATEGORY = np.arange(ADVERTISERS) // (ADVERTISERS // CATEGORIES)
_EXPOSURE = np.array([1.0, 0.8, 0.5])  # of each slot
_RESERVE = 1e-4
_CHUNK = 2_000  # auctions drawn at a time, so that no row depends on how the work is divided


class AuctionNetScenario(Scenario):
    """The settings of `generate --scenario auctionnet`."""

    auctions: Annotated[int, Field(ge=TICKS, lt=2**32)] = 10_000  # in each period
    periods: Annotated[Distinct[Annotated[int, Field(ge=0)]], Field(min_length=1)] = Field(
        [7, 8, 9]
    )
    seed: int = 0

    columns: ClassVar[pa.Schema] = pa.schema(
        {
            "deliveryPeriodIndex": pa.int64(),
            "advertiserNumber": pa.int64(),
            "advertiserCategoryIndex": pa.int64(),
            "budget": pa.float64(),
            "CPAConstraint": pa.float64(),
            "timeStepIndex": pa.int64(),
            "remainingBudget": pa.float64(),
            "pvIndex": pa.int64(),
            "pValue": pa.float64(),
            "pValueSigma": pa.float64(),
            "bid": pa.float64(),
            "xi": pa.int64(),
            "adSlot": pa.int64(),
            "cost": pa.float64(),
            "isExposed": pa.int64(),
            "conversionAction": pa.int64(),
            "leastWinningCost": pa.float64(),
            "isEnd": pa.int64(),
        }
    )

    @property
    def row_count(self) -> int:
        return self.auctions * ADVERTISERS * len(self.periods)

    @property
    def parts(self) -> int:
        return len(self.periods) * TICKS

    def draw(self, part: int) -> Iterator[dict[str, np.ndarray]]:
        """Yield the rows of one tick of one period."""
        period, tick = self.periods[part // TICKS], part % TICKS
        day = _plan_day(self.seed, period, self.auctions)
        first = int(day.traffic[:tick].sum())
        for done in range(0, day.traffic[tick], _CHUNK):
            count = min(_CHUNK, day.traffic[tick] - done)
            drawn = _auctions(day, tick, count, _tick_stream(self.seed, period, tick, done))
            fixed = {
                "deliveryPeriodIndex": period,
                "advertiserNumber": np.arange(ADVERTISERS),
                "advertiserCategoryIndex": _CATEGORY,
                "budget": day.budgets,
                "CPAConstraint": day.targets,
                "timeStepIndex": tick,
                "remainingBudget": day.remaining[tick],
                "pvIndex": (first + done + np.arange(count))[:, None],
                "isEnd": ((day.multipliers[tick] == 0) | (tick == TICKS - 1)).astype(np.int64),
            }
            columns = fixed | drawn
            yield {
                name: np.broadcast_to(columns[name], (count, ADVERTISERS)).ravel()
                for name in self.columns.names
            }


@dataclass(frozen=True)
class _Day:
    budgets: np.ndarray
    targets: np.ndarray
    traffic: np.ndarray  # auctions in each tick
    mean_rates: np.ndarray  # this and the rest: by tick and advertiser
    multipliers: np.ndarray
    remaining: np.ndarray


def _tick_stream(seed: int, period: int, tick: int, done: int) -> np.random.Generator:
    return stream(seed, "", str(period), f"generate tick {tick}", done)


@lru_cache(maxsize=4)
def _plan_day(seed: int, period: int, auctions: int) -> _Day:
    """Pace the rivals on each tick's first chunk, so that ticks can then be drawn in parallel."""
    market = stream(seed, "", "", "generate advertisers")
    budgets = market.integers(40, 98, ADVERTISERS) * 50 * auctions / FULL_SIZE
    targets = market.integers(6, 14, ADVERTISERS) * 10.0

    random = stream(seed, "", str(period), "generate day")
    hours = np.arange(TICKS) / 2
    daily = 1.25 + 0.75 * np.cos((hours - 15) * np.pi / 12)
    shares = daily * np.repeat(random.lognormal(0, 0.3, 12), 4) * random.lognormal(0, 0.15, TICKS)
    bounds = np.round(np.cumsum(shares) / shares.sum() * (auctions - TICKS)).astype(np.int64)
    traffic = np.diff(bounds, prepend=0) + 1
    # Rates drift: they hold for four hours, then jump, mostly together within a category.
    regimes = random.lognormal(-0.06, 0.3, (6, CATEGORIES))[:, _CATEGORY]
    regimes = regimes * random.lognormal(0, 0.15, (6, ADVERTISERS))
    shape = (TICKS, ADVERTISERS)
    day = _Day(
        budgets, targets, traffic, 5e-4 * np.repeat(regimes, 8, 0), np.empty(shape), np.empty(shape)
    )

    multipliers, remaining = np.ones(ADVERTISERS), budgets
    for tick in range(TICKS):
        day.multipliers[tick], day.remaining[tick] = multipliers * (remaining > 0), remaining
        count = min(_CHUNK, traffic[tick])
        drawn = _auctions(day, tick, count, _tick_stream(seed, period, tick, 0))
        spend = (drawn["cost"] * drawn["isExposed"]).sum(axis=0) * traffic[tick] / count
        remaining = np.maximum(remaining - spend, 0)
        factors = [
            pacing_factor(s, TICKS - tick - 1, r) for s, r in zip(spend, remaining, strict=True)
        ]
        multipliers = multipliers * factors
    return day


def _auctions(
    day: _Day, tick: int, count: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return arrays with a row for each auction and a column for each advertiser.

    Each winner pays the next bid.
    """
    shape = (count, ADVERTISERS)
    interest = random.normal(0, 0.2, (count, CATEGORIES))[:, _CATEGORY]
    rates = day.mean_rates[tick] * np.maximum(1 + interest + random.normal(0, 0.4, shape), 0)
    sigmas = rates * random.uniform(0.02, 0.28, shape)
    bids = rates * day.targets * day.multipliers[tick]

    rows = np.arange(count)[:, None]
    ranking = np.argsort(-bids, axis=1, kind="stable")[:, :4]
    ranked, winners = bids[rows, ranking], ranking[:, :3]
    filled = ranked[:, :3] >= _RESERVE
    slots, costs, exposed = np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape, np.int64)
    slots[rows, winners] = filled * np.arange(1, 4)
    costs[rows, winners] = filled * np.maximum(ranked[:, 1:], _RESERVE)
    exposed[rows, winners] = filled & (random.random((count, 3)) < _EXPOSURE)
    chances = rates[rows, winners] + sigmas[rows, winners] * random.standard_normal((count, 3))
    converted = np.zeros(shape, np.int64)
    converted[rows, winners] = random.random((count, 3)) < chances
    return {
        "pValue": rates,
        "pValueSigma": sigmas,
        "bid": bids,
        "xi": (slots > 0).astype(np.int64),
        "adSlot": slots,
        "cost": costs,
        "isExposed": exposed,
        "conversionAction": converted * exposed,
        "leastWinningCost": np.maximum(ranked[:, 3:], _RESERVE),
    }
