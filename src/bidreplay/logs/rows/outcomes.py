"""What a row says of its own outcome: whether it won, and whether and when it converted."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from bidreplay.episodes.logged_wins import ROUNDING, bid_wins
from bidreplay.faults import FaultKind
from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.clock import NO_TIME
from bidreplay.method.auctions import AuctionRule
from bidreplay.settings.columns import LOWER_PRICES

_OUTBID = (
    "is below the bid that lost (leave it empty if it is not known; if no bid could have won, as "
    "against a deal, mark such rows with log.unwinnable = { COLUMN = [VALUES] })"
)
_NO_CONVERSION = (
    "is above 0, and the label is 0 (if it is what a conversion would bring, name it in "
    "log.columns.predicted_value)"
)
_SAME_AMOUNT = 1e-5
_CENT, _MOST_ROUNDED = 0.01, 0.05  # the coarsest rounding, and the share of a bid that it may take


def fill_in_defaults(columns: dict[str, np.ndarray], rule: AuctionRule) -> dict[str, int]:
    """Undo what writers do to lost rows: they leave `won` out, and put 0 for the price.

    Returns the counts of both, by which the whole log is judged later.
    """
    stated, price = columns["won"], columns["price"]
    if (bid := columns.get("bid")) is None:
        return {}
    counts = {"stated_wins": int((stated == 1).sum()), "stated_losses": int((stated == 0).sum())}
    if not counts["stated_losses"]:
        # With a price, an empty `won` is a loss only in a log that does mark its wins.
        beaten = (price > rule.bids_to_prices(bid, columns.get("pctr"))) | (price == 0)
        absent = np.isnan(stated) & (np.isnan(price) | (beaten & (counts["stated_wins"] > 0)))
        counts["absent_false"] = int(np.count_nonzero(absent & np.isnan(price) & (bid > 0)))
        columns["won"] = stated = np.where(absent, 0, stated)
    free_yet_lost = (stated == 0) & (price == 0) & (bid > 0) & (bid >= rule.reserve)
    counts["zero_for_lost"] = int(np.count_nonzero(free_yet_lost))
    if counts["zero_for_lost"]:
        columns["price"] = np.where((stated == 0) & (price == 0), np.nan, price)
    return counts


def resolve_wins(
    columns: dict[str, np.ndarray], rule: AuctionRule, losses_show_price: bool
) -> Iterator[tuple[str, Fault]]:
    """Make `won` a boolean and remove the labels of lost rows. Yield the contradictions."""
    stated, price = columns["won"], columns["price"]
    bid = columns.get("bid", np.full(len(price), np.nan))
    reach = rule.bids_to_prices(bid, columns.get("pctr"))
    won, lost, unknown = stated == 1, stated == 0, np.isnan(price)
    undecided = ~won & ~lost & unknown & (bid > 0)
    yield "won", Fault(undecided, "is empty, and so is the price", FaultKind.EMPTY)
    yield (
        "won",
        Fault(
            won & ((bid == 0) | (unknown & np.isnan(bid))),
            "is 1 with no bid",
            FaultKind.CONTRADICTION,
        ),
    )
    if len(rule.slots) > 1:
        yield (
            "price",
            Fault(unknown, "is empty, and several slots need every price", FaultKind.EMPTY),
        )
        price = columns.get(LOWER_PRICES[len(rule.slots) - 2], price)
    overpaid = won & (price > reach * (1 + ROUNDING))
    if overpaid.any() and len(rule.slots) == 1:
        rounded_up = overpaid & is_rounded_from(price, reach)
        columns["price"], overpaid = np.where(rounded_up, reach, price), overpaid & ~rounded_up
    yield "price", Fault(overpaid, "is above the bid that won", FaultKind.CONTRADICTION)
    outbid = lost & (price < reach * (1 - ROUNDING)) & (bid >= rule.reserve) & losses_show_price
    yield "price", Fault(outbid, _OUTBID, FaultKind.MISREAD)
    columns["won"] = won | (~lost & bid_wins(reach, price))
    if "conversion" in columns:
        columns["conversion"] = np.where(lost, np.nan, columns["conversion"])


def resolve_eligibility(columns: dict[str, np.ndarray]) -> Iterator[tuple[str, Fault]]:
    """Remove the bids that never reached their auction, as after a timeout. Yield any such win."""
    closed = columns["eligible"] == 0
    if "won" in columns:
        yield "eligible", Fault(closed & (columns["won"] == 1), "is 0 on a win", FaultKind.MISREAD)
    if "bid" in columns:
        columns["bid"] = np.where(closed & (columns.get("won", 0) != 1), 0.0, columns["bid"])


def check_ladder(columns: dict[str, np.ndarray]) -> Iterator[tuple[str, Fault]]:
    for higher, lower in pairwise(name for name in ("price", *LOWER_PRICES) if name in columns):
        yield lower, Fault(columns[lower] > columns[higher], f"is above {higher}")


def resolve_orders(
    columns: dict[str, np.ndarray], empty_label: int | None
) -> Iterator[tuple[str, Fault]]:
    """Yield the orders that contradict their labels. With no labels, the orders give them."""
    values = columns["conversion_value"]
    if "conversion" in columns:
        was_won = columns["won"] != 0 if "won" in columns else True
        unconverted = (values > 0) & (columns["conversion"] == 0) & was_won
        yield "conversion_value", Fault(unconverted, _NO_CONVERSION, FaultKind.MISREAD)
    elif "conversion_time" not in columns:
        empty = np.nan if empty_label is None else empty_label
        columns["conversion"] = np.where(np.isnan(values), empty, values > 0)


def resolve_conversions(
    columns: dict[str, np.ndarray], arrival: np.ndarray, as_of: int | None
) -> Iterator[tuple[str, Fault]]:
    """Set the labels from the conversion times, and yield the contradictions.

    A conversion time fills in an empty label with 1. After `as_of`, it makes the label 0.
    """
    came = arrival > NO_TIME + 1
    labels = columns.get("conversion", came.astype(float))
    yield "conversion_time", Fault(came & (arrival < columns["time"]), "is before its auction")
    yield "conversion_time", Fault(came & (labels == 0), "is set, and the label is 0")
    in_time = True if as_of is None else arrival <= as_of
    columns["conversion"] = np.where(came, in_time * np.nan_to_num(labels, nan=1), labels)


def price_is_bid(columns: Mapping[str, np.ndarray], rule: AuctionRule) -> np.ndarray:
    """Return the rows whose price is their own bid, as a payment at first price is."""
    return is_rounded_from(
        columns["price"], rule.bids_to_prices(columns["bid"], columns.get("pctr"))
    )


def is_rounded_from(price: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Return where the price is the bid, as it stands or rounded to a cent or a finer digit.

    >>> is_rounded_from(np.array([3.33, 3.34, 3.32, 0.00333]), np.array([3.3393] * 3 + [0.0033393]))
    array([ True,  True, False,  True])
    """
    gaps = np.abs(price - offered)
    same = (offered > 0) & (gaps <= _SAME_AMOUNT * offered)
    near = np.flatnonzero((gaps < np.minimum(_MOST_ROUNDED * offered, 0.999 * _CENT)) & ~same)
    digits = price[near] / 10 ** np.ceil(np.log10(gaps[near] * 1.001))
    same[near] = np.abs(digits - np.rint(digits)) < ROUNDING * digits
    return same


def logged_wins(columns: Mapping[str, np.ndarray], rule: AuctionRule) -> np.ndarray:
    """Return the rows that the logged bid won, from `won` or else from the price."""
    if "won" in columns:
        return columns["won"]
    return bid_wins(rule.bids_to_prices(columns["bid"], columns.get("pctr")), columns["price"])
