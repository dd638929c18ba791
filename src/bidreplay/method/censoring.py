"""The distribution of prices, from auctions that show one, or only its side of a bid."""

from typing import NamedTuple

import numpy as np

from bidreplay.method.jit import kernel

_TURNBULL_POINTS = 1024
_TURNBULL_STEPS = 3000


class Distribution(NamedTuple):
    """F is linear between its points; a repeated price is an atom. It may end below 1."""

    prices: np.ndarray
    chances: np.ndarray
    lowest: float  # below it, F is a guess

    def chance(self, bids: np.ndarray) -> np.ndarray:
        """That a bid wins."""
        return np.interp(bids, self.prices, self.chances, left=0)

    def draw(self, low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """A price in (low, high] for each row; infinite where it is above all that was seen."""
        below = self.chance(low)
        above, bounded = np.ones(len(high)), np.isfinite(high)
        above[bounded] = self.chance(high[bounded])
        prices = np.interp(
            below + (above - below) * uniform, self.chances, self.prices, right=np.inf
        )
        return np.clip(prices, np.nextafter(low, np.inf).clip(0), high)


def estimate(low: np.ndarray, high: np.ndarray) -> Distribution:
    """Each price lies in (low, high], or is low where that equals high. −1 is no lower limit."""
    exact, won = low == high, low < 0
    lost = ~exact & ~won
    if not len(low):
        return Distribution(np.zeros(1), np.zeros(1), 0.0)
    if not won.any():
        return _kaplan_meier(low[exact], low[lost])
    seen = np.where(won, high, low)
    return _turnbull(seen, exact, won) if exact.any() else _isotonic(seen, won)


def _steps(points: np.ndarray, chances: np.ndarray, lowest: float = 0.0) -> Distribution:
    return Distribution(np.repeat(points, 2), np.append(0, np.repeat(chances, 2)[:-1]), lowest)


def _kaplan_meier(prices: np.ndarray, lost_bids: np.ndarray) -> Distribution:
    from scipy import stats  # slow to import

    cdf = stats.ecdf(stats.CensoredData(prices, right=lost_bids)).cdf
    rises = np.diff(cdf.probabilities, prepend=0) > 0
    rises[-1] = True
    return _steps(cdf.quantiles[rises], cdf.probabilities[rises])


def _isotonic(bids: np.ndarray, won: np.ndarray) -> Distribution:
    """Each level stands at the mean of its bids, which removes the steps' bias (Oron, 2017)."""
    from scipy.optimize import isotonic_regression

    # Left alone, the ends follow the one lowest and highest bid, and claim a chance of 0 or 1.
    ordered, pooled = np.sort(bids), min(int(2 * len(bids) ** 0.5), (len(bids) - 1) // 2)
    inner = bids.clip(ordered[pooled], ordered[-1 - pooled])
    _, group, counts = np.unique(inner, return_inverse=True, return_counts=True)
    fit = isotonic_regression(np.bincount(group, won) / counts, weights=counts)
    starts = fit.blocks[:-1]
    centres = np.add.reduceat(np.bincount(group, bids), starts) / fit.weights
    centres = np.maximum.accumulate(centres).clip(ordered[0], ordered[-1])
    chances = np.concatenate([[0], fit.x[starts], fit.x[-1:]])
    return Distribution(np.concatenate([[0], centres, ordered[-1:]]), chances, float(ordered[0]))


def _turnbull(seen: np.ndarray, exact: np.ndarray, won: np.ndarray) -> Distribution:
    points = np.unique(seen)
    if len(points) > _TURNBULL_POINTS:
        ranks = np.linspace(0, len(seen) - 1, _TURNBULL_POINTS).astype(int)
        points = np.unique(np.sort(seen)[ranks])
    at = np.searchsorted(points, seen)
    exactly, at_most, above = (
        np.bincount(at[rows], minlength=len(points)).astype(float)
        for rows in (exact, won, ~exact & ~won)
    )
    return _steps(points, self_consistent(exactly, at_most, above), float(points[0]))


@kernel
def self_consistent(exactly: np.ndarray, at_most: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Turnbull's F at each point, by EM, from the counts of each kind of row there."""
    size, total = len(exactly), exactly.sum() + at_most.sum() + above.sum()
    mass, factors = np.ones(size + 1) / (size + 1), np.empty(size + 1)
    chances = np.cumsum(mass)
    for _ in range(_TURNBULL_STEPS):
        from_lost = from_won = 0.0
        for point in range(size):
            factors[point] = from_lost
            from_lost += above[point] / max(1 - chances[point], 1e-15)
        factors[size] = from_lost
        mass[size] *= from_lost / total
        for point in range(size - 1, -1, -1):
            from_won += at_most[point] / max(chances[point], 1e-15)
            mass[point] = (exactly[point] + mass[point] * (factors[point] + from_won)) / total
            mass[point] *= mass[point] > 1e-200  # denormal numbers are slow
        before, chances = chances, np.cumsum(mass)
        if np.abs(chances - before).max() < 1e-7:
            break
    return np.minimum(chances[:size], 1)
