"""What bidders may know of the market before an episode starts."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidreplay.method.auctions import (
    AuctionRule,
    Auctions,
    click_rates,
    cost_of_winning_all,
    least_winning_bids,
    rival_bids,
    tick_bounds,
)
from bidreplay.method.levels import day_to_day, levels_of

SAMPLE_ROWS = 32_768


@dataclass(frozen=True)
class History:
    """A campaign's calibration periods in brief: a few scales, and an even sample of rows."""

    median_price: float  # of the positive least winning bids, each times its click rate
    largest_bid: float  # logged, or else the largest least winning bid
    cost_per_conversion: float  # of winning every auction
    pcvr: np.ndarray
    true_rates: np.ndarray
    prices: np.ndarray
    click_rates: np.ndarray
    field: np.ndarray
    progress: np.ndarray  # the share of its period's auctions that came before each row
    clock: np.ndarray  # the share of its period's ticks that came before each row's tick
    weights: np.ndarray  # how many auctions of an average period each row stands for
    # The least bids that win the lower slots.
    lower: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))

    def spreads(self) -> tuple[float | None, float | None]:
        """Return how far the levels of values and of prices move between its periods, in logs."""
        found = levels_of(self.pcvr, self.prices, self.progress, self.clock)
        return day_to_day(found.values), day_to_day(found.prices)

    def ladder(self, slots: int) -> np.ndarray:
        lower = self.lower.reshape(len(self.prices), slots - 1)
        return np.column_stack([self.prices, lower])


def summarise_history(
    periods: Sequence[Auctions],
    pooled: Auctions,
    true_rates: np.ndarray,
    rule: AuctionRule,
    ticks: int,
    with_sample: bool,
) -> History:
    prices = least_winning_bids(pooled, rule)
    finite = prices
    if pooled.has_imputed_prices:
        finite = least_winning_bids(replace(pooled, price=pooled.finite_price), rule)
    pctr = click_rates(pooled, rule)
    size = min(len(pooled), SAMPLE_ROWS) if with_sample else 0
    rows = np.arange(size) * len(pooled) // max(size, 1)
    progress, clock = np.empty(size), np.empty(size)
    start = 0
    for period in periods if size else ():
        inside = (rows >= start) & (rows < start + len(period))
        bounds = tick_bounds(period, ticks)
        progress[inside] = (rows[inside] - start) / len(period)
        tick = np.searchsorted(bounds, rows[inside] - start, side="right") - 1
        clock[inside] = tick / (len(bounds) - 1)
        start += len(period)
    return History(
        *_scales(finite, pctr, pooled.bid),
        cost_per_conversion=cost_per_conversion(pooled, true_rates, rule),
        pcvr=pooled.pcvr[rows],
        true_rates=true_rates[rows],
        prices=prices[rows],
        click_rates=pctr[rows],
        field=np.zeros(size, np.int64) if pooled.field is None else pooled.field[rows],
        progress=progress,
        clock=clock,
        weights=np.full(size, len(pooled) / max(size, 1) / len(periods)),
        lower=rival_bids(pooled.take(rows), rule, len(rule.slots))[:, 1:],
    )


def without_history(auctions: Auctions, target_cpa: float, rule: AuctionRule) -> History:
    """Take the scales from the episode's predicted values, since its prices are still hidden."""
    empty, pctr = np.empty(0), click_rates(auctions, rule)
    scales = _scales(auctions.pcvr * target_cpa, pctr, auctions.bid)
    return History(
        *scales, np.nan, empty, empty, empty, empty, empty.astype(np.int64), empty, empty, empty
    )


def cost_per_conversion(auctions: Auctions, rates: np.ndarray, rule: AuctionRule) -> float:
    """Return the CPA of winning every auction. With no conversions, predicted ones are used."""
    pctr = click_rates(auctions, rule)
    conversions = float((rates * pctr).sum()) or float((auctions.pcvr * pctr).sum())
    return cost_of_winning_all(auctions, rule) / conversions if conversions else 0.0


def _scales(prices: np.ndarray, pctr: np.ndarray, bids: np.ndarray | None) -> tuple[float, float]:
    """Return the median price and the largest bid."""
    priced = (prices > 0) & (prices < np.inf) & (pctr > 0)
    largest_bid = 0.0 if bids is None else float(bids.max())
    if not priced.any():
        return 1.0, largest_bid or 1.0  # nothing costs anything, so any scale does
    # Duals move once an auction, so the scale is what an auction costs, not what a click does.
    paid = prices[priced]
    return float(np.median(paid * pctr[priced])), largest_bid or float(paid.max())
