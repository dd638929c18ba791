"""The replay loop: one bidder against logged prices. It owns the budget and the accounts."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from bidreplay.bidders.base import Auction
from bidreplay.errors import BidderError
from bidreplay.market.adapter import BidderAdapter, Duals, Kernels
from bidreplay.market.clearing import BUDGET_ROUNDING, Ledger, capped, charge, feedback_filter
from bidreplay.market.registers import copy_back, copy_to_stack
from bidreplay.method.auctions import Market
from bidreplay.method.jit import specialised


def run_auctions(
    bidder: BidderAdapter, market: Market, budget: float, *, trace: bool, record_bids: bool
) -> tuple[Ledger, list[Duals]]:
    """Run every auction. Returns the ledger and, if traced, the duals after each tick."""
    values, duals = bidder.inputs.values, []
    ledger = Ledger(len(values), budget, market.slots, record_bids)
    loop = _loop_for(bidder.kernels, market.slots)
    arguments = (
        values,
        market.ladder.ravel(),
        market.next_bids,
        market.click_rates,
        market.clicked,
        market.converted,
        market.seen_slots,
        market.first_price,
        budget * BUDGET_ROUNDING,
        *ledger.book,
        ledger.offers,
        ledger.bids,
    )
    # A call over no auctions compiles, if that is still to do, so timings can leave it out.
    started = perf_counter()
    loop(0, 0, bidder.state, ledger.remaining, 0, *arguments)
    ledger.compile_seconds = perf_counter() - started

    bounds = bidder.inputs.tick_bounds if trace or bidder.bids_by_tick else (0, len(values))
    for start, stop in pairwise(bounds):
        bidder.open_tick(ledger.remaining)
        reached, ledger.remaining, ledger.wins = loop(
            start, stop, bidder.state, ledger.remaining, ledger.wins, *arguments
        )
        if reached < stop:
            raise BidderError(f"its bid in auction {reached} is NaN")
        bidder.close_tick()
        if trace:
            duals.append(bidder.duals())
    return ledger, duals


@lru_cache(maxsize=128)
def _loop_for(kernels: Kernels, slots: tuple[float, ...]) -> Callable[..., tuple[int, float, int]]:
    """Return the loop with one bidder, and the number of slots, compiled into it."""
    outcome = feedback_filter(kernels.feedback, slots)
    key = kernels.key and (kernels.key, kernels.feedback, slots)
    return specialised(
        _loop, key, _bid=kernels.bid, _observe=kernels.observe, _outcome=outcome, _slots=slots
    )


# Placeholders: `specialised` gives each compiled copy of the loop its own values for them.
_bid: Any = None
_observe: Any = None
_outcome: Any = None
_slots: Any = None


def _loop(
    start: int,
    stop: int,
    stored_state: Any,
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
    slots_won: np.ndarray,
    offers: np.ndarray,
    bids: np.ndarray,
) -> tuple[int, float, int]:
    slot_count = len(_slots)
    recording, state, ladder = len(bids) > 0, copy_to_stack(stored_state), _slots
    for number in range(start, stop):
        row = np.uint64(number)  # unsigned, so numba adds no test for a negative index
        auction = Auction(number, values[row], click_rates[row], remaining)
        offer = _bid(state, auction)
        if offer != offer:
            return number, remaining, wins
        bid, reach = max(0.0, min(offer, remaining)), capped(offer, remaining, rounding)
        if recording:
            offers[row], bids[row] = offer, bid
        slot, paid = slot_count + 1, 0.0
        for rank in range(slot_count):
            ladder = tuple_setitem(ladder, rank, ladders[np.uint64(number * slot_count + rank)])
            slot -= reach >= ladder[rank]
        if slot <= slot_count and clicked[row]:
            paid, remaining = charge(
                offer, ladder[slot - 1], _slots[slot - 1], first_price, remaining, rounding
            )
            won_at[wins], payments[wins], slots_won[wins] = number, paid, slot
            wins += 1
        else:
            slot = 0
        _observe(
            state,
            auction,
            _outcome(
                slot,
                paid,
                bid,
                ladder,
                next_bids[row],
                clicked[row],
                converted[row],
                seen_slots[row],
            ),
        )
    copy_back(stored_state, state)
    return stop, remaining, wins
