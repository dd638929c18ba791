"""Taking a bidder of either form through one episode."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bidreplay.bidders.base import (
    Auction,
    AuctionBidder,
    Bidder,
    Episode,
    Tick,
    TickBidder,
    TickOutcome,
)
from bidreplay.errors import BidderError
from bidreplay.market.loop import Ledger
from bidreplay.method.auctions import Market
from bidreplay.method.jit import kernel

DUALS = ("ros_dual", "budget_dual")


@dataclass(frozen=True)
class Feed:
    """What a bidder is shown of each auction, when its time comes."""

    values: np.ndarray
    rates: np.ndarray
    sigmas: np.ndarray | None
    tick_bounds: list[int]


@dataclass(frozen=True)
class Played:
    ledger: Ledger
    duals: list[tuple[float | None, ...]]  # after each tick, if traced


def play(
    bidder: Bidder,
    episode: Episode,
    feed: Feed,
    market: Market,
    trace: bool,
    keep_bids: bool = False,
) -> Played:
    if isinstance(bidder, TickBidder):
        return _play_ticks(bidder, episode, feed, market)
    assert isinstance(bidder, AuctionBidder)
    ledger, duals = Ledger(market, episode.budget, record_bids=trace or keep_bids), []
    state = bidder.start(episode)
    for start, stop in pairwise(feed.tick_bounds if trace else (0, episode.auctions)):
        ledger.run(type(bidder), state, feed.values, start, stop)
        if trace:
            duals.append(_duals(state))
    return Played(ledger, duals)


class _Scripted(AuctionBidder):
    """Passes a tick bidder's bids to the loop, in the place of the values."""

    def start(self, episode: Episode) -> None: ...

    @staticmethod
    @kernel
    def bid(state: Any, auction: Auction) -> float:
        return auction.value


def _play_ticks(bidder: TickBidder, episode: Episode, feed: Feed, market: Market) -> Played:
    ledger, duals = Ledger(market, episode.budget, record_bids=True), []
    script = np.empty(episode.auctions)
    vars(bidder).setdefault("episode", episode)
    bidder.start(episode)
    for number, (start, stop) in enumerate(pairwise(feed.tick_bounds)):
        # Copies, because a view would let a bidder change the market or read later auctions.
        rows = slice(start, stop)
        tick = Tick(
            number=number,
            values=feed.values[rows].copy(),
            rates=feed.rates[rows].copy(),
            sigmas=np.zeros(stop - start) if feed.sigmas is None else feed.sigmas[rows].copy(),
            click_rates=market.click_rates[rows].copy(),
            remaining=ledger.remaining,
        )
        bids = np.asarray(bidder.bid(tick))
        if bids.shape != (stop - start,) or bids.dtype.kind not in "fiub":
            raise BidderError(
                f"in tick {number} it returned {bids.dtype} of shape {bids.shape}, "
                f"where an array of {stop - start} bids was expected"
            )
        script[rows] = bids
        earlier = ledger.wins
        ledger.run(_Scripted, 0, script, start, stop)

        won, paid = np.zeros(stop - start, bool), np.zeros(stop - start)
        won[ledger.won[earlier:] - start] = True
        paid[won] = ledger.payments[earlier:]
        outcome = TickOutcome(
            bids=ledger.bids[rows].copy(),
            won=won,
            paid=paid,
            prices=_shown(market.prices[rows], won, bidder.feedback),
            clicked=market.clicked[rows].copy() if "clicks" in bidder.feedback else None,
            converted=market.converted[rows] & won if "conversions" in bidder.feedback else None,
        )
        bidder.observe(tick, outcome)
        duals.append(_duals(bidder))
    return Played(ledger, duals)


def _shown(prices: np.ndarray, won: np.ndarray, feedback: tuple[str, ...]) -> np.ndarray | None:
    if "prices" in feedback:
        return prices.copy()
    return np.where(won, prices, np.nan) if "win_prices" in feedback else None


def _duals(holder: Any) -> tuple[float | None, ...]:
    return tuple(float(getattr(holder, name)) if hasattr(holder, name) else None for name in DUALS)
