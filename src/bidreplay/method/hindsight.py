"""The hindsight oracle: the best that a bidder could do if it knew every price and rate."""

from typing import NamedTuple

import numpy as np

from bidreplay.method.jit import kernel
from bidreplay.method.objective import ZETA


class Hindsight(NamedTuple):
    """What the hindsight oracle achieves."""

    optimum: float  # the most gain within both the budget and the target
    ceiling: float  # the highest score within the budget


def hindsight(
    rates: np.ndarray, prices: np.ndarray, budget: float, cost_limit: float | None
) -> Hindsight:
    """Buy auctions by rising price per unit of gain, the last one fractionally.

    >>> hindsight(np.array([0.5, 0.5]), np.array([1.0, 9.0]), budget=20, cost_limit=6)
    Hindsight(optimum=0.6666666666666666, ceiling=0.6666666666666666)
    """
    rates, prices = _cheapest_first(rates, prices, budget)
    cost = np.concatenate([[0.0], np.cumsum(prices)])
    gain = np.concatenate([[0.0], np.cumsum(rates)])
    ends = int(np.searchsorted(cost, budget, side="right"))
    if ends < len(cost):
        gain[ends] = gain[ends - 1] + rates[ends - 1] * (budget - cost[ends - 1]) / prices[ends - 1]
        cost[ends] = budget
        cost, gain = cost[: ends + 1], gain[: ends + 1]

    if cost_limit is None or cost_limit * gain[-1] >= cost[-1]:
        return Hindsight(float(gain[-1]), float(gain[-1]))
    # That price only rises along the prefixes, so it crosses the target once at most.
    slack = cost_limit * gain - cost
    last = int(np.flatnonzero(slack >= 0)[-1])
    share = slack[last] / (slack[last] - slack[last + 1])
    optimum = float(gain[last] + share * (gain[last + 1] - gain[last]))
    gain, cost = gain[last + 1 :], cost[last + 1 :]
    return Hindsight(
        optimum, max(optimum, float(np.max(gain * (cost_limit * gain / cost) ** ZETA)))
    )


@kernel
def hull_steps(
    rates: np.ndarray, ladder: np.ndarray, slots: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains and costs along the upper concave hull of each auction's slots."""
    gains, costs, steps = np.empty(ladder.size), np.empty(ladder.size), 0
    for row in range(len(rates)):
        exposure = cost = 0.0
        while exposure < slots[0]:
            best, least = -1, np.inf
            for slot in range(len(slots)):
                if slots[slot] > exposure:
                    slope = (slots[slot] * ladder[row, slot] - cost) / (slots[slot] - exposure)
                    if slope < least:
                        best, least = slot, slope
            if best < 0:
                break
            gains[steps] = (slots[best] - exposure) * rates[row]
            costs[steps] = slots[best] * ladder[row, best] - cost
            exposure, cost, steps = slots[best], slots[best] * ladder[row, best], steps + 1
    return gains[:steps], costs[:steps]


def _cheapest_first(
    rates: np.ndarray, prices: np.ndarray, budget: float
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = prices / rates
    candidates = _enough_to_spend(ratios, prices, budget)
    order = candidates[np.argsort(ratios[candidates])]
    return rates[order], prices[order]


def _enough_to_spend(ratios: np.ndarray, prices: np.ndarray, budget: float) -> np.ndarray:
    """Return the rows worth sorting. A budget buys only the cheap part of a long episode."""
    stride = len(ratios) // 4096
    if stride > 1:
        order = np.argsort(ratios[::stride])
        reach = np.searchsorted(np.cumsum(prices[::stride][order]) * stride, 1.5 * budget) + 16
        if reach < len(order) and np.isfinite(limit := ratios[::stride][order[reach]]):
            cheap = np.flatnonzero(ratios <= limit)
            if prices[cheap].sum() > budget:
                return cheap
    return np.flatnonzero(np.isfinite(ratios))
