"""What a row says of its own outcome: whether it won, and whether and when it converted."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.clock import NO_TIME
from bidreplay.method.auctions import AuctionRule
from bidreplay.settings.columns import LOWER_PRICES

NO_PRICE = "is empty (a log that lacks the prices of lost auctions needs the columns bid and won)"
_ROUNDING = 1e-6  # float32 columns, and prices in another unit than bids


def resolve_wins(columns: dict[str, np.ndarray], rule: AuctionRule) -> Iterator[tuple[str, Fault]]:
    """Make `won` a boolean and remove the labels of lost rows. Yield the contradictions."""
    stated, price = columns["won"], columns["price"]
    bid = columns.get("bid", np.full(len(price), np.nan))
    reach = rule.bids_to_prices(bid, columns.get("pctr"))
    won, lost, unknown = stated == 1, stated == 0, np.isnan(price)
    yield "won", Fault(~won & ~lost & unknown & (bid > 0), "is empty, and so is the price")
    yield "won", Fault(won & ((bid == 0) | (unknown & np.isnan(bid))), "is 1 with no bid")
    if len(rule.slots) > 1:
        yield "price", Fault(unknown, "is empty, and several slots need every price")
        price = columns.get(LOWER_PRICES[len(rule.slots) - 2], price)
    yield "price", Fault(won & (price > reach * (1 + _ROUNDING)), "is above the bid that won")
    outbid = lost & (price < reach * (1 - _ROUNDING)) & (bid >= rule.reserve)
    yield "price", Fault(outbid, "is below the bid that lost (leave it empty if it is not known)")
    columns["won"] = won | (~lost & (bid > 0) & (price <= reach))
    if "conversion" in columns:
        columns["conversion"] = np.where(lost, np.nan, columns["conversion"])


def check_ladder(columns: dict[str, np.ndarray]) -> Iterator[tuple[str, Fault]]:
    for higher, lower in pairwise(name for name in ("price", *LOWER_PRICES) if name in columns):
        yield lower, Fault(columns[lower] > columns[higher], f"is above {higher}")


def resolve_conversions(
    columns: dict[str, np.ndarray], arrival: np.ndarray, as_of: int | None
) -> Iterator[tuple[str, Fault]]:
    """Set the labels from the conversion times, and yield the contradictions.

    A conversion time counts as a label of 1, unless it is after `as_of`.
    """
    came = arrival > NO_TIME + 1
    labels = columns.get("conversion", came.astype(float))
    yield "conversion_time", Fault(came & (arrival < columns["time"]), "is before its auction")
    yield "conversion_time", Fault(came & (labels == 0), "is set, and the label is 0")
    in_time = True if as_of is None else arrival <= as_of
    columns["conversion"] = np.where(came, in_time, labels)
