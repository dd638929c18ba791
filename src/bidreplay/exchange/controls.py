"""Controls: the rules that stand between a bidder's offer and its bid, for every strategy.

To add one, write a subclass of `Control` and list it in `CONTROLS`. The replay, the live market,
the training environment and serving then all obey it. They come after the auction's `terms`, and
before the account.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bidreplay.bidders.base import Auction, Episode, new_state
from bidreplay.compiling.kernels import inlined
from bidreplay.exchange.clearing import Report
from bidreplay.method.users import NO_USER


class Setting(NamedTuple):
    """What a driver tells the controls, beyond what a bidder may know."""

    budget_stop: str
    users: int | None = None  # how many there is room for; None if no auction has a frequency cap


class Control:
    """A rule on bids. All but `start` is compiled into the drivers, and may keep its default."""

    @staticmethod
    def start(episode: Episode, setting: Setting) -> Any:
        """Return the rule's state, from `new_state`, or None if this episode has no such rule."""

    @staticmethod
    def limit(state: Any, auction: Auction, bid: float) -> float:
        """Return what the rule makes of a bid."""
        return bid

    @staticmethod
    def on_bid(state: Any, auction: Auction, bid: float) -> None:
        """Note the bid that was made, after every rule."""

    @staticmethod
    def on_clearing(state: Any, auction: Auction, report: Report) -> None:
        """Note an outcome as it happens. In serving, that is not before it is reported."""

    @staticmethod
    def on_report(state: Any, auction: Auction, report: Report) -> None:
        """Note an outcome when it is reported.

        Serving writes off a bid that has waited very long, as a loss. If its outcome then comes
        after all, that is a second report, whose `bid` is 0.
        """


class FrequencyCap(Control):
    """Makes no bid for a user who has been won as often as the auction's cap allows.

    While reports are late, it counts wins as `budget_stop` counts spend: the true ones, the
    reported ones, or those and every bid in flight.
    """

    @staticmethod
    def start(episode: Episode, setting: Setting) -> Any:
        if setting.users is None:
            return None
        counts = new_state(
            true_wins=setting.budget_stop == "exact",
            bids_in_flight=setting.budget_stop in ("reserved", "expected"),
        )
        return counts, np.zeros(setting.users, [("wins", np.int32)])

    @staticmethod
    def limit(state: Any, auction: Auction, bid: float) -> float:
        _, users = state
        is_capped = auction.user != NO_USER and users[auction.user].wins >= auction.frequency_cap
        return 0.0 if is_capped else bid

    @staticmethod
    def on_bid(state: Any, auction: Auction, bid: float) -> None:
        counts, users = state
        if counts.bids_in_flight and auction.user != NO_USER:
            users[auction.user].wins += bid > 0

    @staticmethod
    def on_clearing(state: Any, auction: Auction, report: Report) -> None:
        counts, users = state
        if counts.true_wins and auction.user != NO_USER:
            users[auction.user].wins += _was_shown(auction, report)

    @staticmethod
    def on_report(state: Any, auction: Auction, report: Report) -> None:
        counts, users = state
        if not counts.true_wins and auction.user != NO_USER:
            users[auction.user].wins += _was_shown(auction, report)
            users[auction.user].wins -= counts.bids_in_flight and report.bid > 0


@inlined
def _was_shown(auction: Auction, report: Report) -> bool:
    """Under `ecpm`, an impression with no click is reported as a loss, at a price under the bid."""
    return report.slot > 0 or (
        auction.click_rate < 1 and report.bid > 0 and report.bid >= report.ladder[-1]
    )


CONTROLS: list[type[Control]] = [FrequencyCap]  # in the order in which they apply


class Hooks(NamedTuple):
    """The compiled functions of one control, or of several in a row."""

    limit: Callable[..., float]
    on_bid: Callable[..., None]
    on_clearing: Callable[..., None]
    on_report: Callable[..., None]


def _compiled_hooks(control: type[Control]) -> Hooks:
    return Hooks(*(inlined(getattr(control, name)) for name in Hooks._fields))


# Cached, so that bidders share what is compiled.
hooks_of: Callable[[Any], Hooks] = cache(_compiled_hooks)


def start_controls(episode: Episode, setting: Setting) -> dict[type[Control], Any]:
    """Return the controls that apply to an episode, with their states."""
    states = {control: control.start(episode, setting) for control in CONTROLS}
    return {control: state for control, state in states.items() if state is not None}


def chained_states(states: Sequence[Any]) -> Any:
    """Return the state that `chained` takes: the first control's, and then that of the rest."""
    return (states[0], chained_states(states[1:])) if states else None


def chained(controls: Sequence[type[Control]]) -> Hooks:
    """Return hooks that run these controls in order."""
    if not controls:
        return hooks_of(Control)
    first, rest = hooks_of(controls[0]), chained(controls[1:])
    limit_first, limit_rest = first.limit, rest.limit

    @inlined
    def limit(states: Any, auction: Auction, bid: float) -> float:
        return limit_rest(states[1], auction, limit_first(states[0], auction, bid))

    return Hooks(
        limit,
        _both(first.on_bid, rest.on_bid),
        _both(first.on_clearing, rest.on_clearing),
        _both(first.on_report, rest.on_report),
    )


def _both(first: Callable[..., None], rest: Callable[..., None]) -> Callable[..., None]:
    @inlined
    def hook(states: Any, auction: Auction, event: Any) -> None:
        first(states[0], auction, event)
        rest(states[1], auction, event)

    return hook
