"""The bidder adapter: it gives the loops any bidder as two compiled functions and a state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np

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
from bidreplay.bidders.compiling import compiled
from bidreplay.bidders.mistakes import check_functions
from bidreplay.bidders.registry import BUILT_IN
from bidreplay.bidders.shading import SHADERS
from bidreplay.errors import BidderError
from bidreplay.method.jit import kernel

_TICK_BUFFER = np.dtype(
    [
        ("first", np.int64),  # in row 0: the number of the tick's first auction
        *((name, float) for name in ("offer", "bid", "paid", "price", "next_bid", "exposure")),
        *((name, bool) for name in ("clicked", "converted", "seen")),
        ("slot", np.int8),
    ],
    align=True,
)


@dataclass(frozen=True)
class BidderInputs:
    """What a bidder is shown of each auction, when its time comes."""

    values: np.ndarray
    rates: np.ndarray
    sigmas: np.ndarray | None
    click_rates: np.ndarray
    first_price: np.ndarray
    tick_bounds: list[int]  # each tick's first auction, and then their count
    tick_rows: list[int]  # the same in rows, which differ where a row has several copies
    copies: np.ndarray | None

    def of_tick(self, column: np.ndarray, tick: int) -> np.ndarray:
        """Return a copy, since a view would let a bidder change the market or read ahead."""
        rows = slice(*self.tick_rows[tick : tick + 2])
        return (
            column[rows].copy() if self.copies is None else column[rows].repeat(self.copies[rows])
        )


class Duals(NamedTuple):
    """The dual variables that a bidder keeps under these names, for the `traces` table."""

    ros_dual: float | None
    budget_dual: float | None


class Kernels(NamedTuple):
    """A bidder's compiled functions, and the feedback that `observe` is given."""

    bid: Callable[..., float]
    observe: Callable[..., None]
    feedback: tuple[str, ...]

    @property
    def key(self) -> tuple[str, ...] | None:
        """A lasting name to cache them under. None if they are a user's, or closures."""
        functions = self.bid, self.observe
        names = tuple(f"{function.__module__}.{function.__qualname__}" for function in functions)
        built_in = all(name.startswith("bidreplay.") and "<" not in name for name in names)
        return names if built_in else None


class BidderAdapter:
    """One started bidder, in the form that the compiled loops call.

    A tick bidder's bids are put in a buffer, from which the loop reads them and into which it
    writes the outcomes.
    """

    def __init__(
        self, bidder: Bidder, episode: Episode, inputs: BidderInputs, shade: str | None
    ) -> None:
        self.bidder, self.inputs, self.tick = bidder, inputs, 0
        self.bids_by_tick = isinstance(bidder, TickBidder)
        visible = episode if "history" in bidder.feedback else replace(episode, history=None)
        if isinstance(bidder, TickBidder):
            vars(bidder).setdefault("episode", visible)
            bidder.start(visible)
            _check(bidder, None)
            self.state: Any = np.zeros(np.diff(inputs.tick_bounds).max(), _TICK_BUFFER)
            self.kernels = Kernels(_read_offer, _write_accounts, ())
            if set(bidder.feedback) - {"payments", "history"}:
                self.kernels = Kernels(_read_offer, _write_all, ("prices", "clicks", "conversions"))
        else:
            assert isinstance(bidder, AuctionBidder)
            self.state = bidder.start(visible)
            _check(bidder, self.state)
            self.kernels = Kernels(
                compiled(bidder.bid), compiled(bidder.observe), tuple(bidder.feedback)
            )
        self._unshaded_state = self.state
        if shade and episode.first_price:
            shader = SHADERS[shade]
            self.state = (self.state, shader.start(episode))
            self.kernels = _shaded(
                self.kernels, shader.bid, shader.observe, "prices" in bidder.feedback
            )

    def duals(self) -> Duals:
        holder = self.bidder if self.bids_by_tick else self._unshaded_state
        found = (getattr(holder, name, None) for name in Duals._fields)
        return Duals(*(None if dual is None else float(dual) for dual in found))

    def open_tick(self, remaining: float) -> None:
        if not isinstance(self.bidder, TickBidder):
            return
        inputs, (start, stop) = self.inputs, self.inputs.tick_bounds[self.tick : self.tick + 2]
        of_tick = partial(inputs.of_tick, tick=self.tick)
        self._open_tick = Tick(
            number=self.tick,
            values=of_tick(inputs.values),
            rates=of_tick(inputs.rates),
            sigmas=np.zeros(stop - start) if inputs.sigmas is None else of_tick(inputs.sigmas),
            click_rates=of_tick(inputs.click_rates),
            first_price=of_tick(inputs.first_price),
            remaining=remaining,
        )
        if (returned := self.bidder.bid(self._open_tick)) is None:
            raise BidderError(
                f"in tick {self.tick} its bid reached no return statement, or returned None, "
                f"where an array of {stop - start} bids was expected"
            )
        bids = np.asarray(returned)
        if bids.shape != (stop - start,) or bids.dtype.kind not in "fiub":
            raise BidderError(
                f"in tick {self.tick} it returned {bids.dtype} of shape {bids.shape}, "
                f"where an array of {stop - start} bids was expected"
            )
        self._buffer = self._unshaded_state[: stop - start]
        self._buffer["offer"], self._buffer["first"][0] = bids, start

    def close_tick(self) -> None:
        if not isinstance(self.bidder, TickBidder):
            return
        buffer, feedback = self._buffer, self.bidder.feedback

        def shown(name: str, *needs_one_of: str) -> Any:
            return (
                buffer[name].copy()
                if not needs_one_of or set(needs_one_of) & set(feedback)
                else None
            )

        won, prices = buffer["slot"] > 0, shown("price", "prices")
        if prices is None and "win_prices" in feedback:
            prices = np.where(won, buffer["price"], np.nan)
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
        self.bidder.observe(self._open_tick, outcome)
        self.tick += 1


def _check(bidder: AuctionBidder | TickBidder, state: Any) -> None:
    if type(bidder) not in BUILT_IN.values() and (found := list(check_functions(bidder, state))):
        raise BidderError("; ".join(found))


@kernel
def _read_offer(buffer: np.ndarray, auction: Auction) -> float:
    return buffer[auction.number - buffer[0].first].offer


@kernel
def _write_accounts(buffer: np.ndarray, auction: Auction, outcome: Outcome) -> None:
    row = buffer[auction.number - buffer[0].first]
    row.bid, row.paid = outcome.bid, outcome.paid
    row.exposure, row.slot = outcome.exposure, outcome.slot


@kernel
def _write_all(buffer: np.ndarray, auction: Auction, outcome: Outcome) -> None:
    _write_accounts(buffer, auction, outcome)
    row = buffer[auction.number - buffer[0].first]
    row.price, row.next_bid, row.seen = outcome.price, outcome.next_bid, outcome.seen
    row.clicked, row.converted = outcome.clicked, outcome.converted


@lru_cache(maxsize=128)
def _shaded(inner: Kernels, shade: Any, learn: Any, sees_prices: bool) -> Kernels:
    """Wrap a bidder in a bid shader, for first-price auctions. It sees what its bidder may."""
    inner_bid, inner_observe = inner.bid, inner.observe

    @numba.njit(error_model="numpy")
    def bid(state: Any, auction: Auction) -> float:
        bidder_state, shader_state = state
        willing = float(inner_bid(bidder_state, auction))
        return shade(shader_state, auction.value, willing) if auction.first_price else willing

    @numba.njit(error_model="numpy")
    def observe(state: Any, auction: Auction, outcome: Outcome) -> None:
        bidder_state, shader_state = state
        inner_observe(bidder_state, auction, outcome)
        if auction.first_price:
            ladder = outcome.ladder if sees_prices else (np.nan,)
            learn(shader_state, auction.value, outcome.bid, outcome.won, ladder)

    return Kernels(bid, observe, inner.feedback)
