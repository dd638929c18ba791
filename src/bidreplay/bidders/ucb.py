"""A reconstruction of the UCB bidder of Vijayan et al. 2025, from Han et al.'s account of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidreplay.bidders.base import Auction, AuctionBidder, Episode, Outcome, new_state
from bidreplay.method.jit import kernel
from bidreplay.method.streams import LEHMER_MODULUS, LEHMER_MULTIPLIER

GRID = 50


@kernel
def best_mixture(
    costs: np.ndarray, gains: np.ndarray, pace: float, hull: np.ndarray
) -> tuple[int, int, float]:
    """Maximise the mixture's gain, with its cost at most `pace` and at most its gain.

    Both arrays start at 0 and never fall. The optimum lies on the upper concave hull of the
    points, so it mixes two: returns them, and the weight of the second. Of equal points the
    first is taken. `hull` is scratch space.
    """
    top = 0
    hull[0] = 0
    for point in range(1, len(costs)):
        if gains[point] <= gains[point - 1]:
            continue
        if costs[point] == 0:
            hull[0] = point
            continue
        while top:
            a, b = np.uint64(hull[top - 1]), np.uint64(hull[top])
            rise, run = gains[b] - gains[a], costs[b] - costs[a]
            if rise * (costs[point] - costs[a]) > (gains[point] - gains[a]) * run:
                break
            top -= 1
        top += 1
        hull[top] = point

    for edge in range(top):
        low, high = hull[edge], hull[edge + 1]
        weight = 1.0
        if costs[high] > pace:
            weight = (pace - costs[low]) / (costs[high] - costs[low])
        if costs[high] > gains[high]:
            slack = gains[low] - costs[low]
            weight = min(weight, slack / (slack + costs[high] - gains[high]))
        if weight < 1:
            return low, high, weight
    return hull[top], hull[top], 0.0


@dataclass
class Ucb(AuctionBidder):
    """Bids on optimistic estimates of win rates, payments and its conversion rate. Ignores pcvr."""

    feedback = ("payments", "prices", "clicks", "conversions")
    uses_values = False
    shades = True

    def start(self, episode: Episode) -> Any:
        return new_state(
            grid=np.linspace(0, episode.largest_bid, GRID),
            grid_wins=np.zeros(GRID),
            grid_payments=np.zeros(GRID),
            costs=np.zeros(GRID),
            gains=np.zeros(GRID),
            hull=np.zeros(GRID, np.int64),
            slots=np.array(episode.slots),
            reported=0,  # auctions whose outcomes are in
            wins=0,
            conversions=0,
            value=float(episode.target_cpa),
            target_cpa=float(episode.target_cpa),
            pace=episode.budget / episode.auctions,
            market_confidence=math.log(100 * episode.auctions) / 2,
            value_confidence=math.log(2 * episode.auctions) / 2,
            random=int(episode.random.integers(1, LEHMER_MODULUS)),
        )

    @staticmethod
    @kernel
    def bid(state: Any, auction: Auction) -> float:
        largest = state.grid[GRID - 1]
        if not state.reported:
            return largest
        per_auction = 1 / state.reported
        radius = math.sqrt(state.market_confidence * per_auction)
        costs, gains, value = state.costs, state.gains, state.value
        for point in range(1, GRID):
            gains[point] = value * min(1.0, state.grid_wins[point] * per_auction + radius)
            costs[point] = max(0.0, state.grid_payments[point] * per_auction - radius * largest)
        low, high, weight = best_mixture(costs, gains, state.pace, state.hull)
        state.random = state.random * LEHMER_MULTIPLIER % LEHMER_MODULUS
        return state.grid[high if state.random < weight * LEHMER_MODULUS else low]

    @staticmethod
    @kernel
    def observe(state: Any, auction: Auction, outcome: Outcome) -> None:
        state.reported += 1
        if outcome.clicked:
            first_price = auction.first_price
            exposure = payment = 0.0
            for slot in range(len(outcome.ladder) - 1, -1, -1):
                price, slot_exposure = outcome.ladder[slot], state.slots[slot]
                more_seen, more_paid = slot_exposure - exposure, slot_exposure * price - payment
                exposure, payment = slot_exposure, slot_exposure * price
                for point in range(1, GRID):
                    bid = state.grid[point]
                    wins = bid >= price
                    state.grid_wins[point] += more_seen if wins else 0.0
                    paid = more_seen * bid if first_price else more_paid
                    state.grid_payments[point] += paid if wins else 0.0
        if outcome.seen:
            state.wins += 1
            state.conversions += outcome.converted
            rate = state.conversions / state.wins + math.sqrt(state.value_confidence / state.wins)
            state.value = state.target_cpa * min(1.0, rate)
