"""A live market: the campaigns that meet in one period, each on one of two strategies."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd

from bidreplay.bidders.auctionnet_agent import borrowed_globals
from bidreplay.bidders.lineup import Strategy
from bidreplay.errors import BidderError, InputError
from bidreplay.market.clearing import BUDGET_ROUNDING, Ledger, new_book
from bidreplay.market.live_loop import ACCOUNT, is_pair, live_loop, shape_of
from bidreplay.market.replay import Replay
from bidreplay.market.seat import Seat
from bidreplay.method.auctions import Auctions
from bidreplay.method.jit import kernel


class Schedule(NamedTuple):
    """Who bids in each auction, in the order in which they clear."""

    bounds: np.ndarray  # where each auction starts in `owners`, then the end
    owners: np.ndarray
    outside: np.ndarray
    places: list[np.ndarray]  # for each campaign, the auction of each of its rows


def schedule(campaigns: Mapping[str, Auctions]) -> tuple[Schedule, list[Auctions]]:
    """An auction clears at the earliest of its rows. Also returns the rows in that order."""
    episodes = list(campaigns.values())
    codes, ids = pd.factorize(np.concatenate([np.asarray(own.auction_id) for own in episodes]))
    own_codes = np.split(codes.astype(np.int32), np.cumsum(list(map(len, episodes)))[:-1])
    moment, position = np.full((2, len(ids)), np.iinfo(np.int64).max)
    outside = np.zeros(len(ids))
    for own, at in zip(episodes, own_codes, strict=True):
        moment[at] = np.minimum(moment[at], np.asarray(own.moment))
        position[at] = np.minimum(position[at], np.arange(len(at)))
        if own.outside_price is not None:
            outside[at] = np.fmax(outside[at], own.outside_price)
    order = np.lexsort((ids, position, moment))
    place = np.argsort(order).astype(np.int32)
    places = [place[at] for at in own_codes]
    for index, name in enumerate(campaigns):
        if (np.diff(places[index]) <= 0).any():
            rows = np.argsort(places[index])
            places[index], episodes[index] = places[index][rows], episodes[index].take(rows)
            if not np.diff(places[index]).all():
                raise InputError(
                    f"campaign {name} has more than one row with one auction_id, so it would bid "
                    "against itself; keep one, with log.drop_repeats or log.query"
                )
    bounds = np.append(0, np.cumsum(np.bincount(codes)[order]))
    owners, free = np.empty(len(codes), np.uint32), bounds[:-1].copy()
    for index, own_places in enumerate(places):
        _sit(owners, free, own_places, index)
    return Schedule(bounds, owners, outside[order], places), episodes


@kernel
def _sit(owners: np.ndarray, free: np.ndarray, places: np.ndarray, campaign: int) -> None:
    for place in places:
        owners[free[place]] = campaign
        free[place] += 1


class LiveMarket:
    """`replays` have each campaign's rates and draws, in the order that decides ties."""

    def __init__(self, plan: Schedule, replays: Sequence[Replay]) -> None:
        self.plan, self.replays = plan, replays
        self.rule = replays[0].logged.recipe.rule
        self.firsts = np.append(0, np.cumsum([len(own.auctions) for own in replays]))
        self.values = np.empty(self.firsts[-1])
        # Outside `ecpm` the loop never reads the first two.
        rows = slice(None if self.rule.kind == "ecpm" else 0)
        self.draws = [
            np.concatenate([getattr(own.market, name)[part] for own in replays])
            for name, part in (
                *(("click_rates", rows), ("clicked", rows)),
                *(("converted", slice(None)), ("seen_slots", slice(None))),
            )
        ]
        self.book = new_book(self.firsts[-1])
        self._held: list[str | None] = [None] * len(replays)  # the kind of each one's `values`

    def play(self, usual: Strategy, new: Strategy, adopted: Sequence[bool]) -> list[Ledger]:
        """The ledgers are good until the next play."""
        self._strategies = [new if own else usual for own in adopted]
        with borrowed_globals():
            seats = [self._seat(index) for index in range(len(adopted))]
            accounts = np.zeros(len(seats), ACCOUNT)
            accounts["remaining"] = [own.budget for own in self.replays]
            accounts["rounding"] = accounts["remaining"] * BUDGET_ROUNDING
            accounts["first"], accounts["adopted"] = self.firsts[:-1], adopted
            self._run(seats, accounts)
        ledgers = []
        for replay, account in zip(self.replays, accounts, strict=True):
            ledger = Ledger(0, replay.budget, self.rule.slots, record_bids=False)
            ledger.book = tuple(column[account["first"] :] for column in self.book)
            ledger.wins, ledger.remaining = int(account["wins"]), float(account["remaining"])
            ledgers.append(ledger)
        return ledgers

    def _seat(self, index: int) -> Seat:
        replay, strategy = self.replays[index], self._strategies[index]
        values = self.values[self.firsts[index] : self.firsts[index + 1]]
        if self._held[index] != strategy.values:
            values[:], self._held[index] = replay.values(strategy.values), strategy.values
        with replay.blaming(strategy):
            return replay.seat(strategy, values)

    def _run(self, seats: list[Seat], accounts: np.ndarray) -> None:
        plan, adopted = self.plan, accounts["adopted"]
        # A side that nobody is on borrows the other's bidder.
        examples = seats[int(adopted.argmin())], seats[int(adopted.argmax())]
        shapes = tuple(shape_of(seat.state) for seat in examples)
        loop = live_loop(examples[0].kernels, examples[1].kernels, shapes, self.rule)
        turns: dict[int, list[int]] = defaultdict(list)  # whose tick starts at each auction
        for index, seat in enumerate(seats):
            for place in plan.places[index][seat.feed.tick_bounds[:-1]] if seat.ticks else ():
                turns[int(place)].append(index)
        suspect = int(adopted.argmax())  # a compiled bidder that raises does not say whose it is
        with self.replays[suspect].blaming(self._strategies[suspect]):
            states = [
                _together(
                    [
                        (seat if own == side else example).state
                        for seat, own in zip(seats, adopted, strict=True)
                    ]
                )
                for side, example in enumerate(examples)
            ]
        fixed = (*states, accounts, plan.bounds, plan.owners, plan.outside, self.values)
        for start, stop in pairwise(sorted({0, *turns, len(plan.outside)})):
            for index in turns.get(start, ()):
                with self.replays[index].blaming(self._strategies[index]):
                    if accounts["number"][index]:
                        seats[index].close_tick()
                    seats[index].open_tick(float(accounts["remaining"][index]))
            with self.replays[suspect].blaming(self._strategies[suspect]):
                failed = loop(start, stop, *fixed, *self.draws, *self.book)
            if failed >= 0:
                with self.replays[failed].blaming(self._strategies[failed]):
                    raise BidderError(f"its bid in auction {accounts['number'][failed]} is NaN")
        for index, seat in enumerate(seats):
            with self.replays[index].blaming(self._strategies[index]):
                seat.close_tick()


def _together(states: list[Any]) -> Any:
    """Records go in one array, since a list of large ones takes ages to compile."""
    if is_pair(states[0]):
        return tuple(_together(list(parts)) for parts in zip(*states, strict=True))
    if isinstance(states[0], np.void):
        return np.array(states, states[0].dtype)
    return numba.typed.List([0 if state is None else state for state in states])
