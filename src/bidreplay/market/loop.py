"""The one replay loop. It owns the auction, the budget and the accounts."""

from collections.abc import Callable
from functools import lru_cache
from time import perf_counter
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from bidreplay.bidders.base import Auction, AuctionBidder, Outcome
from bidreplay.errors import BidderError
from bidreplay.market.registers import borrow, give_back
from bidreplay.method.auctions import Market

# Rounding in the running budget must not decide the last wins, or the currency would.
_BUDGET_ROUNDING = 1e-12


class Ledger:
    """One strategy's accounts over one episode."""

    def __init__(self, market: Market, budget: float, record_bids: bool) -> None:
        rows = len(market.prices)
        self.market = market
        self.budget = self.remaining = float(budget)
        self.wins = 0
        self.compile_seconds = 0.0
        self.offers = np.empty(rows if record_bids else 0)  # bids before the cap ...
        self.bids = np.empty(rows if record_bids else 0)  # ... and after
        self._won = np.empty(rows, np.int64)
        self._payments = np.empty(rows)

    @property
    def won(self) -> np.ndarray:
        """The positions of the auctions that were won."""
        return self._won[: self.wins]

    @property
    def payments(self) -> np.ndarray:
        return self._payments[: self.wins]

    @property
    def spend(self) -> float:
        return min(float(self.payments.sum()), self.budget)

    def run(
        self, bidder: type[AuctionBidder], state: Any, values: np.ndarray, start: int, stop: int
    ) -> None:
        """Replay the auctions from `start` up to `stop`."""
        loop = _loop_for(bidder.bid, bidder.observe, tuple(bidder.feedback))
        market = self.market
        accounts = (self.budget * _BUDGET_ROUNDING, self.remaining, self.wins)
        arguments = (
            *(state, start, values, market.prices, market.click_rates, market.clicked),
            *(market.converted, market.first_price, *accounts),
            *(self._won, self._payments, self.offers, self.bids),
        )
        # A call over no auctions compiles, if that is still to do, so timings can leave it out.
        if start == 0:
            before = perf_counter()
            loop(start, *arguments)
            self.compile_seconds = perf_counter() - before
        reached, self.remaining, self.wins = loop(stop, *arguments)
        if reached < stop:
            raise BidderError(f"its bid in auction {reached} is NaN")


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    if is_jitted(function):
        return function
    return numba.njit(function, error_model="numpy", boundscheck=True)


@lru_cache(maxsize=128)
def _loop_for(
    bid_function: Callable[..., Any],
    observe_function: Callable[..., Any],
    feedback: tuple[str, ...],
) -> Callable[..., tuple[int, float, int]]:
    """The loop with one bidder compiled into it."""
    bid, observe = _compiled(bid_function), _compiled(observe_function)
    sees_prices, sees_clicks = "prices" in feedback, "clicks" in feedback
    told_prices = sees_prices or "win_prices" in feedback
    sees_conversions = "conversions" in feedback

    @numba.njit(error_model="numpy")
    def loop(
        stop: int,
        kept: Any,
        start: int,
        values: np.ndarray,
        prices: np.ndarray,
        click_rates: np.ndarray,
        clicked: np.ndarray,
        converted: np.ndarray,
        first_price: bool,
        rounding: float,
        remaining: float,
        wins: int,
        won_at: np.ndarray,
        payments: np.ndarray,
        offers: np.ndarray,
        bids: np.ndarray,
    ) -> tuple[int, float, int]:
        recording, state = len(bids) > 0, borrow(kept)
        for number in range(start, stop):
            t = np.uint64(number)  # unsigned, so numba adds no test for a negative index
            price = prices[t]
            auction = Auction(number, values[t], click_rates[t], remaining)
            offer = bid(state, auction)
            if offer != offer:
                return number, remaining, wins
            if recording:
                offers[t] = offer
                bids[t] = max(0.0, min(offer, remaining))
            paid = 0.0
            won = (
                offer >= price
                and clicked[t]
                and price <= remaining + rounding
                and min(offer, remaining) > 0
            )
            if won:
                paid = min(offer if first_price else price, remaining)
                remaining = remaining - paid if remaining - paid > rounding else 0.0
                won_at[wins], payments[wins] = number, paid
                wins += 1
            outcome = Outcome(
                won,
                paid,
                (price if sees_prices or won else np.nan) if told_prices else None,
                clicked[t] if sees_clicks else None,
                (won and converted[t]) if sees_conversions else None,
            )
            observe(state, auction, outcome)
        give_back(kept, state)
        return stop, remaining, wins

    return loop
