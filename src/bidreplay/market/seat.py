"""A bidder of any form, as the loops take it: two compiled functions and their state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import is_jitted

from bidreplay.bidders.base import (
    Auction,
    AuctionBidder,
    Bidder,
    Episode,
    Outcome,
    Tick,
    TickBidder,
    TickOutcome,
)
from bidreplay.bidders.shading import SHADERS
from bidreplay.errors import BidderError
from bidreplay.method.jit import kernel

DUALS = ("ros_dual", "budget_dual")
_SCRIPT = np.dtype(
    [
        ("first", np.int64),  # in row 0: the number of the tick's first auction
        *((name, float) for name in ("offer", "bid", "paid", "price", "next_bid", "exposure")),
        *((name, bool) for name in ("clicked", "converted", "seen")),
        ("slot", np.int8),
    ],
    align=True,
)


@dataclass(frozen=True)
class Feed:
    """What a bidder is shown of each auction, when its time comes."""

    values: np.ndarray
    rates: np.ndarray
    sigmas: np.ndarray | None
    click_rates: np.ndarray
    tick_bounds: list[int]


class Kernels(NamedTuple):
    bid: Callable[..., float]
    observe: Callable[..., None]
    feedback: tuple[str, ...]

    @property
    def key(self) -> tuple[str, ...] | None:
        """What names them for good, if they are ours and hold nothing of a user's."""
        names = tuple(f"{own.__module__}.{own.__qualname__}" for own in (self.bid, self.observe))
        return names if all(n.startswith("bidreplay.") and "<" not in n for n in names) else None


class Seat:
    """A tick bidder's bids reach the loop as a script, into which the outcomes are written."""

    def __init__(self, bidder: Bidder, episode: Episode, feed: Feed, shade: str | None) -> None:
        self.bidder, self.feed, self.tick = bidder, feed, 0
        self.ticks = isinstance(bidder, TickBidder)
        own = episode if "history" in bidder.feedback else replace(episode, history=None)
        if isinstance(bidder, TickBidder):
            vars(bidder).setdefault("episode", own)
            bidder.start(own)
            self.state: Any = np.zeros(np.diff(feed.tick_bounds).max(), _SCRIPT)
            self.kernels = Kernels(_read_script, _write_accounts, ())
            if set(bidder.feedback) - {"payments", "history"}:
                self.kernels = Kernels(
                    _read_script, _write_all, ("prices", "clicks", "conversions")
                )
        else:
            assert isinstance(bidder, AuctionBidder)
            self.state = bidder.start(own)
            self.kernels = Kernels(
                _compiled(bidder.bid), _compiled(bidder.observe), tuple(bidder.feedback)
            )
        self._own_state = self.state
        if shade and episode.first_price:
            shader = SHADERS[shade]
            self.state = (self.state, shader.start(episode))
            self.kernels = _shaded(
                self.kernels, shader.bid, shader.observe, "prices" in bidder.feedback
            )

    def duals(self) -> tuple[float | None, ...]:
        holder = self.bidder if self.ticks else self._own_state
        return tuple(float(getattr(holder, n)) if hasattr(holder, n) else None for n in DUALS)

    def open_tick(self, remaining: float) -> None:
        if not isinstance(self.bidder, TickBidder):
            return
        feed, (start, stop) = self.feed, self.feed.tick_bounds[self.tick : self.tick + 2]
        # Copies, because a view would let a bidder change the market or read later auctions.
        rows = slice(start, stop)
        self._open = Tick(
            number=self.tick,
            values=feed.values[rows].copy(),
            rates=feed.rates[rows].copy(),
            sigmas=np.zeros(stop - start) if feed.sigmas is None else feed.sigmas[rows].copy(),
            click_rates=feed.click_rates[rows].copy(),
            remaining=remaining,
        )
        bids = np.asarray(self.bidder.bid(self._open))
        if bids.shape != (stop - start,) or bids.dtype.kind not in "fiub":
            raise BidderError(
                f"in tick {self.tick} it returned {bids.dtype} of shape {bids.shape}, "
                f"where an array of {stop - start} bids was expected"
            )
        self._script = self._own_state[: stop - start]
        self._script["offer"], self._script["first"][0] = bids, start

    def close_tick(self) -> None:
        if not isinstance(self.bidder, TickBidder):
            return
        script, feedback = self._script, self.bidder.feedback

        def shown(name: str, *words: str) -> Any:
            return script[name].copy() if not words or set(words) & set(feedback) else None

        won, prices = script["slot"] > 0, shown("price", "prices")
        if prices is None and "win_prices" in feedback:
            prices = np.where(won, script["price"], np.nan)
        outcome = TickOutcome(
            bids=shown("bid"),
            won=won,
            paid=shown("paid"),
            prices=prices,
            clicked=shown("clicked", "clicks"),
            converted=shown("converted", "conversions"),
            exposures=shown("exposure"),
            slots=shown("slot"),
            next_bids=shown("next_bid", "prices"),
            seen=shown("seen", "exposures", "conversions"),
        )
        self.bidder.observe(self._open, outcome)
        self.tick += 1


@kernel
def _read_script(script: np.ndarray, auction: Auction) -> float:
    return script[auction.number - script[0].first].offer


@kernel
def _write_accounts(script: np.ndarray, auction: Auction, outcome: Outcome) -> None:
    row = script[auction.number - script[0].first]
    row.bid, row.paid, row.exposure, row.slot = (
        outcome.bid,
        outcome.paid,
        outcome.exposure,
        outcome.slot,
    )


@kernel
def _write_all(script: np.ndarray, auction: Auction, outcome: Outcome) -> None:
    _write_accounts(script, auction, outcome)
    row = script[auction.number - script[0].first]
    row.price, row.next_bid, row.seen = outcome.price, outcome.next_bid, outcome.seen
    row.clicked, row.converted = outcome.clicked, outcome.converted


@lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    if is_jitted(function):
        return function
    return numba.njit(function, error_model="numpy", boundscheck=True)


@lru_cache(maxsize=128)
def _shaded(inner: Kernels, shade: Any, learn: Any, sees_prices: bool) -> Kernels:
    """The shader learns prices only if its bidder may."""
    inner_bid, inner_observe = inner.bid, inner.observe

    @numba.njit(error_model="numpy")
    def bid(state: Any, auction: Auction) -> float:
        return shade(state[1], auction.value, float(inner_bid(state[0], auction)))

    @numba.njit(error_model="numpy")
    def observe(state: Any, auction: Auction, outcome: Outcome) -> None:
        inner_observe(state[0], auction, outcome)
        learn(
            state[1],
            auction.value,
            outcome.bid,
            outcome.won,
            outcome.ladder if sees_prices else (np.nan,),
        )

    return Kernels(bid, observe, inner.feedback)
