"""The read plan: how every source of one log becomes records. Workers are sent this."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from bidreplay.logs.columns import BIDDER_FEATURE, FEATURE, FIELD, IDENTITY, SEGMENT
from bidreplay.logs.conventions import Conventions
from bidreplay.logs.request import LogRequest
from bidreplay.logs.rows.clock import nanoseconds
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.method.delays.campaign_delays import DelayCurves
from bidreplay.settings.columns import LOG_COLUMNS, LOWER_PRICES, LogColumn
from bidreplay.settings.config import Config

# Auctions that tie are sorted by their other fields, in the order of the record, and then shuffled.
# Outcomes come last, so that the order gives none away. Any field that is not listed goes between.
_FIRST_FIELDS = (
    *("auction", "auction_rest", "pcvr", "price", *LOWER_PRICES, "auction_id", "outside_price"),
    *("step", "field", "pctr", "sigma", "bid", "true_cvr"),
)
_LAST_FIELDS = ("time", "won", "conversion", "conversion_value", "identity")


@dataclass(frozen=True)
class ReadPlan:
    """A request, with what schema inference found out about the log."""

    request: LogRequest  # its config has the defaults that depend on the columns filled in
    roles: frozenset[str]
    periods: frozenset[str] | None  # None keeps them all
    exact_auctions: bool  # every `auction` is known to be an integer or a timestamp
    categorical: frozenset[str]  # the roles of the features that are categories
    # The constraints that records hold, since they may vary within an episode. Most logs have none.
    varying: frozenset[str] = frozenset()
    prices_mark_wins: bool = False  # the log has no `won`, and only its wins have a price
    request_id_name: str | None = None  # if the log has that column, rows are joined by it
    # These two are known once the log has been scanned.
    delays: DelayCurves | None = None
    conventions: Conventions = field(default_factory=Conventions)
    # Hashes of segments, by role. If there are any, a scan notes their names and keeps no rows.
    sought_segments: dict[str, list[int]] = field(default_factory=dict)

    def after_scan(self, notes: ScanNotes) -> "ReadPlan":
        return replace(self, conventions=Conventions.of(notes, self.config))

    @property
    def config(self) -> Config:
        return self.request.config

    @property
    def has_delayed_feedback(self) -> bool:
        return "conversion_time" in self.roles or bool(self.config.labels.maturity)

    @property
    def as_of(self) -> int | None:
        """`labels.as_of`, in nanoseconds."""
        if (moment := self.config.labels.as_of) is None:
            return None
        return nanoseconds(moment, self.config.log.zone)

    @property
    def hours_zone(self) -> str:
        """The time zone of the hours in the price and outcome models."""
        return self.request.hours_zone or self.config.log.zone

    @property
    def ordered_by_file(self) -> bool:
        return not {"auction", "impression", "time"} & self.roles

    @cached_property
    def time_field(self) -> str | None:
        """The field of the records that holds each auction's time, if one does."""
        if self.has_delayed_feedback:
            return "time"
        if "time" not in self.roles:
            return None
        if not {"auction", "impression"} & self.roles:
            return "auction"
        return "time" if self.config.reads_times else None

    @property
    def slice_bits(self) -> int | None:
        return self.request.format.slice_bits(self.config)

    @cached_property
    def lower_prices(self) -> list[str]:
        """The request's lower prices, as far as the log has them or its format derives them."""
        if self.slice_bits is not None:
            return list(self.request.lower_prices)
        return list(takewhile(self.roles.__contains__, self.request.lower_prices))

    @property
    def identities(self) -> list[str]:
        return sorted(role for role in self.roles if role.startswith(IDENTITY))

    @cached_property
    def segments(self) -> list[str]:
        return [SEGMENT + name for name in self.config.log.segments]

    @cached_property
    def features(self) -> list[str]:
        return [BIDDER_FEATURE + name for name in self.config.log.features]

    @cached_property
    def layout(self) -> np.dtype:
        """The record that holds one row between validation and the replay."""
        types = {name: _stored_type(LOG_COLUMNS[name]) for name in self._stored_columns()}
        if "auction" in self.roles and not self.exact_auctions:
            types["auction_rest"] = "f8"  # see `cells.Order`
        if any(role.startswith(FIELD) for role in self.roles):
            types["field"] = "i8"
        if "auction_type" in self.roles:
            types["first_price"] = "?"
        types |= dict.fromkeys(self.segments, "i8")
        types |= {column.role: "f8" for column in self.request.bidders_columns}
        if self.identities:
            types["identity"] = "i8"
        for role in self.roles:
            if role.startswith(FEATURE):
                types[role] = "i8" if role in self.categorical else "f8"
        middle = sorted(set(types) - {*_FIRST_FIELDS, *_LAST_FIELDS})
        in_order = (*_FIRST_FIELDS, *middle, *_LAST_FIELDS)
        return np.dtype([(name, types[name]) for name in in_order if name in types])

    def _stored_columns(self) -> set[str]:
        request = self.request
        names = {role for role in self.roles if role in LOG_COLUMNS and LOG_COLUMNS[role].per_row}
        names = names - set(LOWER_PRICES) | {"auction", "pcvr", "price", *self.lower_prices}
        names.update(role for role in request.format.derived_roles if role in request.extra_columns)
        if self.roles & {"conversion_time", "conversion_value"}:
            names.add("conversion")
        if "sample_rate" in self.roles:
            names.add("weight")
        names |= self.varying
        if self.time_field != "time":
            names.discard("time")
        return names


def _stored_type(column: LogColumn) -> str:
    if column.type == "label":
        return "i1" if column.range and column.range.whole else "f4"
    if column.range is None:
        return "i8"  # an order, a time in nanoseconds, or an identifier's hash
    fits_int32 = column.range.whole and column.range.high < 2**31 and column.empty != "unknown"
    return "i4" if fits_int32 else "f8"
