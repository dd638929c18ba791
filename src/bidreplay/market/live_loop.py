"""The live loop: campaigns bid against each other, one auction at a time."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from bidreplay.bidders.base import Auction
from bidreplay.market.clearing import capped, charge, inlined, teller
from bidreplay.market.seat import Kernels
from bidreplay.method.auctions import Rule

# A campaign's rows lie together in the arrays of rows, from `first` on.
ACCOUNT = np.dtype(
    [
        *((name, float) for name in ("remaining", "rounding", "offer", "value")),
        *((name, np.int64) for name in ("first", "number", "wins", "rank", "adopted")),
    ]
)
_OUTSIDE = -1


def is_pair(state: Any) -> bool:
    return type(state) is tuple and len(state) == 2


def shape_of(state: Any) -> tuple[Any, ...]:
    return tuple(map(shape_of, state)) if is_pair(state) else ()


def _picker(shape: tuple[Any, ...]) -> Callable[[Any, int], Any]:
    """Takes one campaign's state out of all. Inlined, as numba can't return a pair of records."""
    if not shape:
        return inlined(lambda states, campaign: states[campaign])
    first, second = map(_picker, shape)
    return inlined(
        lambda states, campaign: (first(states[0], campaign), second(states[1], campaign))
    )


@inlined
def _enter(scores: np.ndarray, holders: np.ndarray, places: int, score: float, holder: int) -> None:
    """Into the ranking, after all that it ties with."""
    place = places - 1
    while place and scores[place - 1] < score:
        scores[place], holders[place] = scores[place - 1], holders[place - 1]
        place -= 1
    scores[place], holders[place] = score, holder


@lru_cache(maxsize=32)
def live_loop(
    usual: Kernels, adopted: Kernels, shapes: tuple[Any, ...], rule: Rule
) -> Callable[..., int]:
    """With both strategies compiled into it. It returns a campaign whose bid was NaN, or −1."""
    pick_usual, pick_new = map(_picker, shapes)
    slots, reserve, count = rule.slots, float(rule.reserve), len(rule.slots)
    first_price, ecpm, places = rule.kind == "first_price", rule.kind == "ecpm", count + 2
    usual_bid, usual_observe, tell_usual = usual.bid, usual.observe, teller(usual.feedback, slots)
    new_bid, new_observe, tell_new = adopted.bid, adopted.observe, teller(adopted.feedback, slots)

    @numba.njit(error_model="numpy")
    def loop(
        start: int,
        stop: int,
        usual_states: Any,
        new_states: Any,
        accounts: np.ndarray,
        bounds: np.ndarray,
        owners: np.ndarray,
        outside: np.ndarray,
        values: np.ndarray,
        click_rates: np.ndarray,
        clicked: np.ndarray,
        converted: np.ndarray,
        seen_slots: np.ndarray,
        won_at: np.ndarray,
        payments: np.ndarray,
        taken: np.ndarray,
    ) -> int:
        scores, holders, ladder = np.empty(places), np.empty(places, np.int64), slots
        for index in range(start, stop):
            for place in range(places):
                scores[place], holders[place] = 0.0, _OUTSIDE
            for row in range(bounds[index], bounds[index + 1]):
                campaign = owners[np.uint64(row)]
                own = accounts[campaign]
                t = np.uint64(own.first + own.number)
                own.value, own.rank = values[t], places
                auction = Auction(
                    own.number, own.value, click_rates[t] if ecpm else 1.0, own.remaining
                )
                if own.adopted:
                    own.offer = new_bid(pick_new(new_states, campaign), auction)
                else:
                    own.offer = usual_bid(pick_usual(usual_states, campaign), auction)
                if own.offer != own.offer:
                    return int(campaign)
                reach = capped(own.offer, own.remaining, own.rounding)
                score = reach * 1000 * auction.click_rate if ecpm else reach
                if score > scores[places - 1] and reach >= reserve:
                    _enter(scores, holders, places, score, campaign)
            if outside[index] > scores[places - 1]:
                _enter(scores, holders, places, outside[index], _OUTSIDE)
            for place in range(places):
                if holders[place] != _OUTSIDE:
                    accounts[holders[place]].rank = place

            for row in range(bounds[index], bounds[index + 1]):
                campaign = owners[np.uint64(row)]
                own = accounts[campaign]
                t, rank = np.uint64(own.first + own.number), own.rank
                auction = Auction(
                    own.number, own.value, click_rates[t] if ecpm else 1.0, own.remaining
                )
                per_bid = 1000 * max(auction.click_rate, 1e-300) if ecpm else 1.0
                for place in range(count):
                    rival = scores[place + (place >= rank)] / per_bid
                    ladder = tuple_setitem(ladder, place, max(rival, reserve))
                below = count if count > 1 else 0
                next_bid = max(scores[below + (below >= rank)] / per_bid, reserve)
                made, click = max(0.0, min(own.offer, own.remaining)), clicked[t] if ecpm else True
                slot, paid = 0, 0.0
                if rank < count and click:
                    slot, at = rank + 1, own.first + own.wins
                    paid, own.remaining = charge(
                        own.offer,
                        ladder[rank],
                        slots[rank],
                        first_price,
                        own.remaining,
                        own.rounding,
                    )
                    won_at[at], payments[at], taken[at] = own.number, paid, slot
                    own.wins += 1
                facts = (slot, paid, made, ladder, next_bid, click, converted[t], seen_slots[t])
                if own.adopted:
                    new_observe(pick_new(new_states, campaign), auction, tell_new(*facts))
                else:
                    usual_observe(pick_usual(usual_states, campaign), auction, tell_usual(*facts))
                own.number += 1
        return -1

    return loop
