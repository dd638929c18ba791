"""What workers report besides the rows: counts, problems with examples, and names."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bidreplay import limits
from bidreplay.errors import InputError, counted
from bidreplay.faults import FaultKind

EXAMPLES = 3
# Why a row may not be wanted.
LEFT_OUT = ("other_periods", "after_as_of", "unwinnable", "other_arms", "merged", "without_auction")
_MOST_OTHER_PERIODS = 50
_MOST_SEGMENT_NAMES = 200_000  # of one column; any other that is shown is looked up later


class Cause(NamedTuple):
    """Why some rows are bad."""

    text: str
    kind: FaultKind
    role: str = ""  # of the column at fault, unless the whole line is


@dataclass
class ScanNotes:
    """What a scan found, apart from the valid rows. Notes on several sources add up."""

    counts: Counter[str] = field(default_factory=Counter)  # of rows, by what became of them
    bad_rows: Counter[Cause] = field(default_factory=Counter)
    examples: dict[Cause, list[str]] = field(default_factory=dict)
    nulls: Counter[str] = field(default_factory=Counter)  # cells taken as empty unasked, by role
    null_examples: dict[str, str] = field(default_factory=dict)
    currencies: set[str] = field(default_factory=set)
    unreadable: set[str] = field(default_factory=set)
    warnings: set[str] = field(default_factory=set)
    other_periods: set[str] = field(default_factory=set)
    order_kinds: dict[str, str] = field(default_factory=dict)  # a source of each kind of `auction`
    names: dict[str, dict[str, str]] = field(default_factory=dict)  # by role, then by hash
    campaign_names: dict[str, str] = field(default_factory=dict)  # by id
    flights: set[tuple[str, ...]] = field(default_factory=set)  # campaign, period, column, value
    segment_names: dict[str, dict[str, str]] = field(default_factory=dict)  # by role, then by hash
    histograms: dict[str, Counter[str]] = field(default_factory=dict)
    events: set[tuple[str, ...]] = field(default_factory=set)  # an export or "log", and a value
    unmatched: dict[str, str] = field(default_factory=dict)  # an id that matches nothing, by export
    latest: int = 0  # of all times, in ns
    position: tuple[int, int] = (0, 0)  # the source's rank, and the byte at which the split starts

    @property
    def field_names(self) -> dict[str, str]:
        """The values of `calibration.fields`, by their hash."""
        return self.names.get("field", {})

    def events_in(self, export: str) -> list[str]:
        return sorted(value for where, value in self.events if where == export)

    @contextmanager
    def if_unreadable(self, source: str) -> Iterator[None]:
        """Note why a source can't be read to its end, so that the scan goes on with the others."""
        try:
            yield
        except InputError as error:
            self.unreadable.update(error.problems)
        except pa.ArrowInvalid as error:
            self.unreadable.add(f"{source}: {error}")

    def add_histogram(self, name: str, buckets: np.ndarray) -> None:
        if len(buckets) and np.ptp(buckets) < len(buckets):  # counting is quicker than sorting
            counts = np.bincount(buckets - buckets.min())
            values, counts = np.flatnonzero(counts) + buckets.min(), counts[counts > 0]
        else:
            values, counts = np.unique(buckets, return_counts=True)
        histogram = self.histograms.setdefault(name, Counter())
        histogram.update(dict(zip(map(str, values.tolist()), counts.tolist(), strict=True)))

    def histogram(self, name: str) -> dict[int, int]:
        return {int(bucket): count for bucket, count in self.histograms.get(name, {}).items()}

    def add_bad_rows(self, cause: Cause, count: int, examples: list[str]) -> None:
        self.bad_rows[cause] += count
        self.examples[cause] = (self.examples.get(cause, []) + examples)[:EXAMPLES]

    def add_other_periods(self, periods: list[str]) -> None:
        self.other_periods = set(sorted({*self.other_periods, *periods})[:_MOST_OTHER_PERIODS])

    def add_names(self, role: str, names: dict[str, str]) -> None:
        known = self.names.setdefault(role, {})
        limit = limits.FIELD_VALUES if role == "field" else limits.FEATURE_VALUES
        if len(known) <= limit:
            known.update(names)
        if len(known) > limit:
            what = "calibration.fields have" if role == "field" else f"{role} has"
            self.unreadable.add(f"{what} more distinct values than the limit of {limit:,}")
            self.names[role] = dict(list(known.items())[: limit + 1])

    def add_campaign_name(self, campaign: str, name: str) -> None:
        """Of two names for one campaign, the later in the alphabet stays."""
        self.campaign_names[campaign] = max(name, self.campaign_names.get(campaign, ""))

    def add_segment_names(self, role: str, names: dict[str, str]) -> None:
        known = self.segment_names.setdefault(role, {})
        if len(known) < _MOST_SEGMENT_NAMES:
            known.update(names)

    def to_json(self) -> dict[str, Any]:
        fields = {
            name: sorted(value) if isinstance(value, set) else value
            for name, value in vars(self).items()
            if name != "examples"
        }
        bad_rows = [(*cause, count, self.examples[cause]) for cause, count in self.bad_rows.items()]
        return fields | {"bad_rows": bad_rows}

    def merge(self, other: dict[str, Any]) -> None:
        self.counts.update(other["counts"])
        for text, kind, role, count, examples in other["bad_rows"]:
            self.add_bad_rows(Cause(text, FaultKind(kind), role), count, examples)
        for name in ("nulls", "currencies", "unreadable", "warnings", "order_kinds"):
            getattr(self, name).update(other[name])
        self.events.update(map(tuple, other["events"]))
        self.unmatched = other["unmatched"] | self.unmatched
        self.flights.update(map(tuple, other["flights"]))
        self.null_examples = other["null_examples"] | self.null_examples
        for name, counts in other["histograms"].items():
            self.histograms.setdefault(name, Counter()).update(counts)
        self.latest = max(self.latest, other["latest"])
        self.add_other_periods(other["other_periods"])
        for role, names in other["names"].items():
            self.add_names(role, names)
        for campaign, name in other["campaign_names"].items():
            self.add_campaign_name(campaign, name)
        for role, names in other["segment_names"].items():
            self.add_segment_names(role, names)

    def describe(self, cause: Cause) -> str:
        rows = counted(self.bad_rows[cause], "row")
        return f"{cause.text}: {rows}, such as {'; '.join(self.examples[cause])}"
