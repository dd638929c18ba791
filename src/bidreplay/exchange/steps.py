"""From an offer to a bid, and from a report to the bidder. Every driver runs these steps."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from bidreplay.bidders.base import Auction
from bidreplay.compiling.kernels import inlined, lasting_key
from bidreplay.exchange.account import Account
from bidreplay.exchange.clearing import Bid, Report
from bidreplay.exchange.controls import Control, chained, hooks_of
from bidreplay.exchange.feedback import feedback_filter
from bidreplay.exchange.kernels import Kernels
from bidreplay.exchange.reports import ReportQueue, deliverer, hold
from bidreplay.exchange.terms import under_terms


class State(NamedTuple):
    """All that the steps read and change of one started bidder."""

    bidder: Any  # what its kernels take
    controls: Any
    account: Any
    reports: ReportQueue | None  # if a simulation holds them back


class Steps(NamedTuple):
    """The compiled steps of one kind of bidder. Each takes a `State` first."""

    catch_up: Callable[..., None]  # (due): delivers the reports of that many auctions
    bid: Callable[..., Bid]  # (auction)
    # These three take an auction and its report.
    settle: Callable[..., None]  # does both of the next two, now or once the report is due
    book: Callable[..., None]  # tells the controls and the account
    tell_bidder: Callable[..., None]
    key: object | None  # to cache compiled code under; None with a user's code


@lru_cache(maxsize=256)
def steps_of(
    kernels: Kernels,
    controls: tuple[type[Control], ...],
    account: type[Account],
    slots: tuple[float, ...],
    holds_reports: bool,
) -> Steps:
    make_offer, observe = kernels.bid, kernels.observe
    outcome_of = feedback_filter(kernels.feedback, slots)
    limit, controls_on_bid, controls_on_clearing, controls_on_report = chained(controls)
    _, account_on_bid, account_on_clearing, account_on_report = hooks_of(account)
    available = inlined(account.available)

    @inlined
    def bid(state: State, auction: Auction) -> Bid:
        # Unlike float(), this compiles for a bidder that may return None, and raises if it does.
        offer = 1.0 * make_offer(state.bidder, auction)
        if offer != offer:  # for the driver to refuse
            return Bid(offer, 0.0, 0.0)
        wanted = limit(state.controls, auction, under_terms(auction, offer))
        left = available(state.account)
        amount = max(0.0, min(wanted, left))
        controls_on_bid(state.controls, auction, amount)
        account_on_bid(state.account, auction, amount)
        return Bid(offer, amount, reach=min(wanted, left + state.account.rounding))

    @inlined
    def tell_bidder(state: State, auction: Auction, report: Report) -> None:
        observe(state.bidder, auction, outcome_of(report))

    @inlined
    def book(state: State, auction: Auction, report: Report) -> None:
        controls_on_clearing(state.controls, auction, report)
        account_on_clearing(state.account, auction, report)
        controls_on_report(state.controls, auction, report)
        account_on_report(state.account, auction, report)

    @inlined
    def settle_at_once(state: State, auction: Auction, report: Report) -> None:
        book(state, auction, report)
        tell_bidder(state, auction, report)

    @inlined
    def settle_later(state: Any, auction: Auction, report: Report) -> None:
        controls_on_clearing(state.controls, auction, report)
        account_on_clearing(state.account, auction, report)
        hold(state.reports, auction, report)

    @inlined
    def receive(state: State, auction: Auction, report: Report) -> None:
        controls_on_report(state.controls, auction, report)
        account_on_report(state.account, auction, report)
        tell_bidder(state, auction, report)

    deliver = deliverer(receive, slots)

    @inlined
    def catch_up(state: State, due: int) -> None:
        deliver(state.reports, due, state)

    rules_key = lasting_key(*controls, account)
    key = kernels.key and rules_key and (kernels.key, rules_key, slots, holds_reports)
    if holds_reports:
        return Steps(catch_up, bid, settle_later, book, tell_bidder, key)
    return Steps(_nothing_is_held, bid, settle_at_once, book, tell_bidder, key)


@inlined
def _nothing_is_held(state: State, due: int) -> None: ...
