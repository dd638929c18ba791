"""Values that mean "none": those of `log.nulls`, and those that can mean nothing else.

A value is taken for an empty cell unasked only where it is impossible, and where the column may be
empty: a price of −1, a target of 0, a conversion in 1970, or a macro that nobody replaced.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.identifiers import parse_moment
from bidreplay.logs.rows.cells import Fault, faulty_rows
from bidreplay.logs.rows.clock import NO_TIME, QUARTER_HOUR
from bidreplay.settings.columns import LogColumn

# Macros such as ${AUCTION_PRICE}, the word that OpenRTB sends to test an ad, and a report's dashes.
_PLACEHOLDER = re.compile(
    r"[$#]?\{.*\}|%%.+%%|%24%7b.+%7d|\[[a-z_]+\]|__\w+__|audit|[-–—]{1,2}", re.IGNORECASE
)
# The least and the greatest times of databases and languages.
_DEFAULT_TIME = re.compile(r"-1(\.0*)?|-62135596800\d*|(0000|0001|1753|1899|1900|1969|9999)-.*")
_WIDEST_ZONE = 56 * QUARTER_HOUR


class Nulls(NamedTuple):
    """The cells of a column that stand for an empty one, as masks."""

    declared: np.ndarray
    impossible: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.declared | self.impossible

    def without(self, faults: Iterable[Fault]) -> list[Fault]:
        return [fault._replace(rows=fault.rows & ~self.rows) for fault in faults]


@dataclass(frozen=True)
class NullFinder:
    """Finds them in one column, once it has been read and before it is scaled."""

    column: LogColumn
    declared: Sequence[object]
    may_be_empty: bool

    def among_numbers(self, stored: pa.Array, values: np.ndarray, faults: list[Fault]) -> Nulls:
        unreadable = faulty_rows(faults, len(values))
        nulls = self._by_text(stored, unreadable, _PLACEHOLDER)
        for number in filter(np.isfinite, map(_as_number, self.declared)):
            nulls.declared[(values == number) & ~unreadable] = True
        for number in self.column.none_values if self.may_be_empty else ():
            nulls.impossible[(values == number) & ~unreadable] = True
        return nulls

    def among_times(
        self, stored: pa.Array, keys: np.ndarray, faults: list[Fault], earliest: np.ndarray | None
    ) -> Nulls:
        """`earliest` has each row's first possible time."""
        unreadable = faulty_rows(faults, len(keys))
        suspects = unreadable | (keys != NO_TIME) if self.declared else unreadable
        nulls = self._by_text(stored, suspects, _PLACEHOLDER, _DEFAULT_TIME)
        if self.may_be_empty and earliest is not None:
            early = np.flatnonzero((keys > NO_TIME) & (keys <= np.minimum(earliest, _WIDEST_ZONE)))
            early = early[~unreadable[early]]
            # The start of 1970 in any time zone, or a time before it.
            nulls.impossible[early] = (keys[early] < 0) | (keys[early] % QUARTER_HOUR == 0)
        return nulls

    def _by_text(self, stored: pa.Array, suspects: np.ndarray, *patterns: re.Pattern[str]) -> Nulls:
        nulls = Nulls(np.zeros(len(suspects), bool), np.zeros(len(suspects), bool))
        if not suspects.any() or pa.types.is_nested(stored.type):
            return nulls
        cells = stored.filter(pa.array(suspects))
        if pa.types.is_timestamp(cells.type):  # a zone could take the year 1 out of the calendar
            cells = cells.cast(pa.timestamp(cells.type.unit))
        encoded = pc.dictionary_encode(cells.cast(pa.string()).fill_null(""))
        texts = [text.strip() for text in encoded.dictionary.to_pylist()]
        codes, declared = encoded.indices.to_numpy(), set(map(_comparable, self.declared))
        if declared:
            nulls.declared[suspects] = np.array([_comparable(t) in declared for t in texts])[codes]
        if self.may_be_empty:
            fits = [any(pattern.fullmatch(text) for pattern in patterns) for text in texts]
            nulls.impossible[suspects] = np.array(fits)[codes]
        return nulls


def _as_number(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return np.nan


def _comparable(value: object) -> object:
    """Return a cell in a form that does not depend on how its number or its time is spelled."""
    if np.isfinite(number := _as_number(value)):
        return number
    with suppress(ValueError):
        if moment := parse_moment(str(value), None):
            return moment.replace(tzinfo=None)
    return str(value).strip().casefold()
