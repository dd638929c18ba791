"""The planner: it forecasts the rest of the episode, and bids what keeps both constraints.

At first price it plans on virtual prices, on which the auction is truthful, and then shades.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bidreplay.bidders import forecast, shading, volume
from bidreplay.bidders.base import Auction, AuctionBidder, Episode, Outcome, WithKernels, keeping
from bidreplay.compiling.kernels import kernel
from bidreplay.compiling.registers import tuple_setitem
from bidreplay.method.interpolation import interpolated

_auctions_to_come = kernel(volume.auctions_to_come)
_SLICE_STARTS = np.linspace(0, 1, forecast.SLICES + 1)


@dataclass
class Planner(AuctionBidder):
    """A model predictive bidder. It has nothing to tune, and needs no unit of money.

    When it sees every price of a second-price auction, its state is the plan alone. Otherwise its
    state is the plan and a bid landscape that it learns, and it starts with kernels that take both.
    """

    goal: Literal["target", "score"] = "target"  # keep the target CPA, or break it where that pays
    learns: Literal["prices", "wins"] = "prices"

    shades = True
    paces_window = True

    def __post_init__(self) -> None:
        lost_prices = ("prices",) if self.learns == "prices" else ()
        vars(self)["feedback"] = ("payments", *lost_prices, "history")

    def start(self, episode: Episode) -> Any:
        past, keeps_target = episode.history, self.goal == "target"
        assert past is not None
        if not episode.first_price and self.learns == "prices":
            return forecast.start_plan(episode, past.ladder, keeps_target)
        landscape, ladder = shading.start_learning(episode), past.ladder
        if episode.first_price:
            bands = np.searchsorted(landscape.edges, past.values)[:, None]
            virtual = landscape.virtual[bands, np.searchsorted(landscape.grid, ladder)]
            ladder = np.where(past.first_price[:, None], virtual, ladder)
        state = forecast.start_plan(episode, ladder, keeps_target), landscape
        if not episode.first_price:
            return WithKernels(state, _plain_bid, _observe_second_price_wins)
        if self.learns == "prices":
            return WithKernels(state, _shaded_bid, _observe_virtual)
        return WithKernels(state, _shaded_bid, _observe_wins)

    def next_period(self, state: Any, episode: Episode) -> WithKernels:
        """Keep how far levels move between days, and the bid landscape."""
        started = self.start(episode)
        if not isinstance(started, WithKernels):
            started = WithKernels(started, self.bid, self.observe)
        (plan, *landscape), (old_plan, *old_landscape) = map(_parts, (started.state, state))
        keeping(plan, old_plan, "odds")
        if landscape and old_landscape:
            return started._replace(state=(plan, *old_landscape))
        return started

    @staticmethod
    @kernel
    def bid(state: Any, auction: Auction) -> float:
        return _willingness_to_pay(state, auction)

    @staticmethod
    @kernel
    def observe(state: Any, auction: Auction, outcome: Outcome) -> None:
        _account(state, auction, outcome, outcome.ladder)


def _parts(state: Any) -> tuple[Any, ...]:
    return state if isinstance(state, tuple) else (state,)


@kernel
def _willingness_to_pay(plan: Any, auction: Auction) -> float:
    if auction.number >= plan.next_plan or auction.tick >= plan.next_slice_tick:
        if plan.corrects_volume:
            expected = interpolated(auction.clock, _SLICE_STARTS, plan.expected_by_slice)
            to_come = _auctions_to_come(auction.number, expected, plan.expected_by_slice[-1])
            plan.auctions = auction.number + round(to_come)
        forecast.replan(plan, auction.number, auction.tick, auction.remaining)
    forecast.note_value(plan, auction.value)
    return plan.multiplier * auction.value


@kernel
def _account(plan: Any, auction: Auction, outcome: Outcome, ladder: Any) -> None:
    plan.gained += auction.value * outcome.exposure
    plan.spent += outcome.paid
    plan.reported += 1
    if plan.reported == plan.next_record:
        forecast.record(plan, auction.value, auction.click_rate, ladder)


@kernel
def _plain_bid(state: Any, auction: Auction) -> float:
    plan, _ = state
    return _willingness_to_pay(plan, auction)


@kernel
def _shaded_bid(state: Any, auction: Auction) -> float:
    plan, landscape = state
    willing = _willingness_to_pay(plan, auction)
    return shading.best_bid(landscape, auction.value, willing) if auction.first_price else willing


@kernel
def _observe_virtual(state: Any, auction: Auction, outcome: Outcome) -> None:
    plan, landscape = state
    ladder = outcome.ladder
    if auction.first_price:
        shading.learn_prices(landscape, auction.value, outcome.bid, outcome.won, ladder)
        virtual = landscape.virtual[shading.band_of(landscape, auction.value)]
        for slot in range(len(ladder)):
            point = np.searchsorted(landscape.grid, ladder[slot])
            ladder = tuple_setitem(ladder, slot, virtual[point])
    _account(plan, auction, outcome, ladder)


@kernel
def _observe_first_price_wins(state: Any, auction: Auction, outcome: Outcome) -> None:
    plan, landscape = state
    point = shading.learn_prices(landscape, auction.value, outcome.bid, outcome.won, (np.nan,))
    virtual_price = landscape.virtual[shading.band_of(landscape, auction.value), point]
    _account(plan, auction, outcome, (virtual_price,))


@kernel
def _observe_second_price_wins(state: Any, auction: Auction, outcome: Outcome) -> None:
    plan, landscape = state
    price = outcome.paid / outcome.exposure if outcome.won else np.nan
    # Under ecpm a bid that wins with no click looks lost, so nothing is learnt from losing.
    beaten = outcome.bid if auction.click_rate == 1 else 0.0
    if outcome.won and auction.click_rate < 1:
        price = np.nan
    point = shading.learn_prices(landscape, auction.value, beaten, False, (price,))
    if np.isnan(price):
        price = landscape.grid[point] if point < shading.GRID else np.inf
    _account(plan, auction, outcome, (price,))


@kernel
def _observe_wins(state: Any, auction: Auction, outcome: Outcome) -> None:
    if auction.first_price:
        _observe_first_price_wins(state, auction, outcome)
    else:
        _observe_second_price_wins(state, auction, outcome)
