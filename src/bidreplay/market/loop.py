"""The replay loop: one bidder against logged prices. It owns the budget and the accounts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from bidreplay.bidders.base import Auction
from bidreplay.errors import BidderError
from bidreplay.market.clearing import BUDGET_ROUNDING, Ledger, capped, charge, teller
from bidreplay.market.registers import borrow, give_back
from bidreplay.market.seat import Kernels, Seat
from bidreplay.method.auctions import Market
from bidreplay.method.jit import specialised


@dataclass(frozen=True)
class Played:
    ledger: Ledger
    duals: list[tuple[float | None, ...]]  # after each tick, if traced
    share_at_cap: float | None = None  # of its bids, for a bidder that says


def play(seat: Seat, market: Market, budget: float, trace: bool, keep_bids: bool) -> Played:
    values, duals = seat.feed.values, []
    ledger = Ledger(len(values), budget, market.slots, trace or keep_bids)
    loop = _loop_for(seat.kernels, market.slots)
    fixed = (
        *(values, market.ladder.ravel(), market.next_bids, market.click_rates, market.clicked),
        *(market.converted, market.seen_slots, market.first_price, budget * BUDGET_ROUNDING),
        *(*ledger.book, ledger.offers, ledger.bids),
    )
    # A call over no auctions compiles, if that is still to do, so timings can leave it out.
    before = perf_counter()
    loop(0, 0, seat.state, ledger.remaining, 0, *fixed)
    ledger.compile_seconds = perf_counter() - before
    for start, stop in pairwise(seat.feed.tick_bounds if trace or seat.ticks else (0, len(values))):
        seat.open_tick(ledger.remaining)
        reached, ledger.remaining, ledger.wins = loop(
            start, stop, seat.state, ledger.remaining, ledger.wins, *fixed
        )
        if reached < stop:
            raise BidderError(f"its bid in auction {reached} is NaN")
        seat.close_tick()
        if trace:
            duals.append(seat.duals())
    return Played(ledger, duals, getattr(seat.bidder, "share_at_cap", None))


@lru_cache(maxsize=128)
def _loop_for(kernels: Kernels, slots: tuple[float, ...]) -> Callable[..., tuple[int, float, int]]:
    """The loop with one bidder, and the number of slots, compiled into it."""
    tell = teller(kernels.feedback, slots)
    key = kernels.key and (kernels.key, kernels.feedback, slots)
    return specialised(
        _loop, key, _bid=kernels.bid, _observe=kernels.observe, _tell=tell, _slots=slots
    )


# Each copy of the loop has its own.
_bid: Any = None
_observe: Any = None
_tell: Any = None
_slots: Any = None


def _loop(
    start: int,
    stop: int,
    kept: Any,
    remaining: float,
    wins: int,
    values: np.ndarray,
    ladders: np.ndarray,
    next_bids: np.ndarray,
    click_rates: np.ndarray,
    clicked: np.ndarray,
    converted: np.ndarray,
    seen_slots: np.ndarray,
    first_price: bool,
    rounding: float,
    won_at: np.ndarray,
    payments: np.ndarray,
    taken: np.ndarray,
    offers: np.ndarray,
    bids: np.ndarray,
) -> tuple[int, float, int]:
    count = len(_slots)
    recording, state, ladder = len(bids) > 0, borrow(kept), _slots
    for number in range(start, stop):
        t = np.uint64(number)  # unsigned, so numba adds no test for a negative index
        auction = Auction(number, values[t], click_rates[t], remaining)
        offer = _bid(state, auction)
        if offer != offer:
            return number, remaining, wins
        made, reach = max(0.0, min(offer, remaining)), capped(offer, remaining, rounding)
        if recording:
            offers[t], bids[t] = offer, made
        slot, paid = count + 1, 0.0
        for rank in range(count):
            ladder = tuple_setitem(ladder, rank, ladders[np.uint64(number * count + rank)])
            slot -= reach >= ladder[rank]
        if slot <= count and clicked[t]:
            paid, remaining = charge(
                offer, ladder[slot - 1], _slots[slot - 1], first_price, remaining, rounding
            )
            won_at[wins], payments[wins], taken[wins] = number, paid, slot
            wins += 1
        else:
            slot = 0
        _observe(
            state,
            auction,
            _tell(slot, paid, made, ladder, next_bids[t], clicked[t], converted[t], seen_slots[t]),
        )
    give_back(kept, state)
    return stop, remaining, wins
