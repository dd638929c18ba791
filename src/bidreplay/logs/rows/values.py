"""Reading one chunk's columns as numbers, times and names, and noting the cells that fail."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.errors import InputError
from bidreplay.faults import FaultKind
from bidreplay.identifiers import as_day, period_name
from bidreplay.logs.columns import SEGMENT, loose_name
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import cells, clock, ranges, signs
from bidreplay.logs.rows.blocks import Rows
from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.currencies import Currencies
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.logs.rows.nulls import NullFinder, Nulls
from bidreplay.logs.sources import Source
from bidreplay.logs.text.encoding import looks_western
from bidreplay.logs.text.parse import Chunk
from bidreplay.method.categories import category_name, hash_names, segment_prefix
from bidreplay.method.streams import stable_hash
from bidreplay.method.times import DAY, to_local
from bidreplay.method.users import NO_ID, NO_NAMES
from bidreplay.settings.columns import LOG_COLUMNS, LogColumn
from bidreplay.settings.flights import spell_flight

_NO_PRICE = "is empty (a log that lacks the prices of lost auctions needs the columns bid and won)"
_UNREADABLE = clock.NO_TIME + 1  # stands for a cell that is filled, but is no time
_MOST_CONVERSIONS = 10  # that one auction is likely to bring

_NAMED_SEGMENTS = 20_000  # of a column, in one chunk


class ValueReader:
    """Reads the columns of one chunk. `faults` gathers what is wrong with them, by role."""

    def __init__(self, chunk: Chunk, source: Source, plan: ReadPlan, notes: ScanNotes) -> None:
        self.chunk, self._source, self._plan, self._notes = chunk, source, plan, notes
        self._settings = plan.config.log
        self.zone = self._settings.zone
        self.faults: list[tuple[str, Fault]] = list(chunk.faults)

    def keep(self, rows: np.ndarray) -> None:
        lines = None if self.chunk.lines is None else self.chunk.lines[rows]
        self.chunk = self.chunk._replace(cells=self.chunk.cells.filter(rows), lines=lines)
        self.faults = [(role, fault._replace(rows=fault.rows[rows])) for role, fault in self.faults]

    def stored(self, role: str, as_names: bool = False) -> pa.Array:
        return self.chunk.column(role, self._source, as_names)

    def number_format(self, role: str) -> cells.NumberFormat:
        source, stated = self._source, self._settings.decimal
        stored_as_text = source.dialect or source.types.get(role) == pa.string()
        if not (stored_as_text and role in source.positions):
            return cells.NumberFormat()
        decimal = source.dialect.decimal if source.dialect else stated or "."
        return cells.NumberFormat(decimal, stated is not None)

    def add(self, role: str, faults: Iterable[Fault]) -> None:
        """Note a fault. A cell is counted once, under the first thing that is wrong with it."""
        taken = None
        for fault in faults:
            rows = fault.rows if taken is None else fault.rows & ~taken
            taken = rows if taken is None else taken | rows
            self.faults.append((role, fault._replace(rows=rows)))

    def times(self, role: str, earliest: np.ndarray | None = None) -> np.ndarray:
        """Return nanoseconds. A time before its row's `earliest` may be a default for none."""
        stored, column = self.stored(role), LOG_COLUMNS[role]
        keys, faults = cells.times(
            stored, self.number_format(role), self._settings.date_order, self.zone
        )
        if "period" in self._source.roles and pa.types.is_string(stored.type):
            keys = self._with_dates(stored, keys)
        nulls = self._null_finder(role, column).among_times(stored, keys, faults, earliest)
        if nulls.rows.any():
            self._note_nulls(role, stored, nulls)
            keys, faults = np.where(nulls.rows, clock.NO_TIME, keys), nulls.without(faults)
        keys = self._with_merged(role, keys)
        self.add(role, [*faults, *cells.rounded_epochs(keys)])
        if faults:
            keys = np.where(cells.faulty_rows(faults, len(keys)), _UNREADABLE, keys)
        if column.empty == "bad":
            self.add(role, [Fault.empty(keys == clock.NO_TIME)])
        return keys

    def numbers(self, role: str, column: LogColumn, currencies: Currencies | None) -> np.ndarray:
        stored = self.stored(role)
        values, faults = cells.numbers(
            stored, self.number_format(role), column.digits_by_pattern, column.takes_percentages
        )
        if faults and column.is_money and pa.types.is_string(stored.type):
            amounts, found = signs.without_signs(stored)
            values, faults = cells.numbers(amounts, self.number_format(role))
            if currencies:
                rows = signs.contradict(found, np.array(currencies.names, object)[currencies.codes])
                cause = "has the sign of another currency than its row's"
                faults.append(Fault(rows, cause, FaultKind.AMBIGUOUS))
            else:
                self._notes.counts.update(signs.SIGN_COUNT + sign for sign in {*found} - {""})
        if faults or column.none_values or column.name in self._settings.nulls:
            nulls = self._null_finder(role, column).among_numbers(stored, values, faults)
            if nulls.rows.any():
                self._note_nulls(role, stored, nulls)
                values, faults = np.where(nulls.rows, np.nan, values), nulls.without(faults)
        if (factor := self._settings.scale_of(column)) != 1:
            values = ranges.scaled(values, factor)
        values = self._with_merged(role, values)
        if currencies and column.is_money:
            values = currencies.convert(values)
        if role == "conversion":
            values = self._labels(values)
        for fault in ranges.range_faults(values, column):
            if role != "price" or fault.kind is not FaultKind.EMPTY:
                faults.append(fault)
            elif "won" not in self._plan.roles:  # with it, an empty price is a censored one
                faults.append(Fault(fault.rows, _NO_PRICE, FaultKind.NO_PRICE))
        if self._is_another_column(role, column, faults):
            return np.full(len(values), np.nan)
        self.add(role, faults)
        return np.nan_to_num(values) if column.empty == "zero" else values

    def currencies(self) -> Currencies:
        stored, name = self.stored("currency", as_names=True), self._source.column_name("currency")
        return Currencies.of(stored, self._settings.currency_rates, name)

    def spare_rates(self, role: str) -> np.ndarray:
        """Return the rates of a column that the run does not need, with NaN for all else."""
        rates, faults = cells.numbers(self.stored(role), self.number_format(role), percentages=True)
        is_rate = (rates >= 0) & (rates <= 1) & ~cells.faulty_rows(faults, len(rates))
        return np.where(is_rate, rates, np.nan)

    def names(self, role: str, spell: Callable[[Any], str]) -> tuple[np.ndarray, list[str]]:
        codes, names, faults = cells.names(self.stored(role, as_names=True), spell)
        self.add(role, faults)
        if self.chunk.guessed_encoding:
            self._check_encoding(role, [name for name in names if not name.isascii()])
        return codes, names

    def hashes(self, kind: str, roles: list[str]) -> np.ndarray:
        """Return a hash of each combination of the roles' values. An empty cell is a value too."""
        codes = np.zeros(len(self.chunk.cells), np.int64)
        labels: list[list[str]] = [[]]
        for role in roles:
            role_codes, names = self.names(role, category_name)
            codes, pairs = pd.factorize(codes * len(names) + role_codes)
            labels = [[*labels[pair // len(names)], names[pair % len(names)]] for pair in pairs]
        hashes = [stable_hash(*label) for label in labels]
        self._notes.add_names(
            kind, {str(key): " / ".join(label) for key, label in zip(hashes, labels, strict=True)}
        )
        return np.array(hashes, np.int64)[codes]

    def unnamed_hashes(self, role: str) -> np.ndarray:
        """Return a hash of each cell, for a column whose values no table has to spell."""
        codes, names, _ = cells.names(self.stored(role, as_names=True), category_name)
        return hash_names(names)[codes]

    def users(self) -> np.ndarray:
        """Return a hash of each user's id, or `NO_ID` where the user is not known."""
        hashes, faults = cells.hashed_ids(self.stored("user", as_names=True))
        self.add("user", [fault for fault in faults if fault.kind is not FaultKind.EMPTY])
        nobody = hash_names([*NO_NAMES, *map(category_name, self._settings.nulls.get("user", ()))])
        is_unknown = cells.faulty_rows(faults, len(hashes)) | np.isin(hashes, nobody)
        return np.where(is_unknown, NO_ID, hashes)

    def segment_codes(self, role: str) -> np.ndarray:
        """Return a hash of each cell, and note how some of the values are spelled.

        Those are the commonest, unless the plan seeks certain ones.
        """
        codes, names, _ = cells.names(self.stored(role, as_names=True), category_name)
        hashes = hash_names(names, segment_prefix(role.removeprefix(SEGMENT)))
        if sought := self._plan.sought_segments.get(role):
            noted = np.flatnonzero(np.isin(hashes, sought))
        else:
            noted = np.argsort(-np.bincount(codes, minlength=len(names)))[:_NAMED_SEGMENTS]
        self._notes.add_segment_names(role, {str(hashes[code]): names[code] for code in noted})
        return hashes[codes]

    def note_campaign_names(self, campaigns: np.ndarray, ids: list[str]) -> None:
        codes, names, _ = cells.names(self.stored("campaign_name", as_names=True), category_name)
        for pair in pd.unique(campaigns.astype(np.int64) * len(names) + codes):
            if name := names[pair % len(names)]:
                self._notes.add_campaign_name(ids[pair // len(names)], name)

    def note_flights(self, role: str, rows: Rows) -> None:
        """Note the values that each episode has in one of a flight's columns."""
        spell = partial(
            spell_flight, column=role, date_order=self._settings.date_order, zone=self.zone
        )
        codes, values = self.names(role, spell)
        names = rows.campaign_names, rows.period_names, values
        sizes = list(map(len, names))
        found = pd.unique(np.ravel_multi_index((rows.campaigns, rows.periods, codes), sizes))
        for campaign, period, code in zip(*np.unravel_index(found, sizes), strict=True):
            if values[code]:
                self._notes.flights.add((names[0][campaign], names[1][period], role, values[code]))

    def _with_merged(self, role: str, values: np.ndarray) -> np.ndarray:
        if (merged := self.chunk.merged(role)) is None:
            return values
        is_stored = merged.is_null().to_numpy(zero_copy_only=False)
        return np.where(is_stored, values, merged.fill_null(0).to_numpy())

    def _with_dates(self, text: pa.Array, keys: np.ndarray) -> np.ndarray:
        """Return the times, with the period's date where a cell is only a time of day."""
        rows = np.flatnonzero((keys > -DAY) & (keys < 2 * DAY))  # such cells are read as in 1970
        is_clock = pc.match_substring_regex(text.take(rows), r"^\s*\d\d?:\d\d").fill_null(False)
        if not len(rows := rows[is_clock.to_numpy(zero_copy_only=False)]):
            return keys
        spell = partial(period_name, date_order=self._settings.date_order, zone=self.zone)
        codes, names, _ = cells.names(self.stored("period").take(rows), spell)
        days = [((as_day(name) or clock.EPOCH.date()) - clock.EPOCH.date()).days for name in names]
        keys, local = keys.copy(), to_local(keys[rows], self.zone)
        keys[rows] = clock.from_local(local + DAY * np.array(days, np.int64)[codes], self.zone)
        return keys

    def _null_finder(self, role: str, column: LogColumn) -> NullFinder:
        may_be_empty = column.empty != "bad" or (role == "price" and "won" in self._plan.roles)
        return NullFinder(column, self._settings.nulls.get(column.name, ()), may_be_empty)

    def _note_nulls(self, role: str, stored: pa.Array, nulls: Nulls) -> None:
        if len(unasked := np.flatnonzero(nulls.impossible & ~nulls.declared)):
            self._notes.nulls[role] += len(unasked)
            self._notes.null_examples.setdefault(role, cells.texts(stored, unasked[:1])[0])

    def _is_another_column(self, role: str, column: LogColumn, faults: list[Fault]) -> bool:
        """Return whether a column was found under an alias, and none of its cells fits."""
        name = self._source.column_name(role)
        if loose_name(name) not in column.also_read_as or role in self._settings.columns:
            return False
        if not (faults and cells.faulty_rows(faults, len(self.chunk.cells)).all()):
            return False
        self._notes.warnings.add(
            f"column {name} was left unread: as {role}, each of its cells "
            f'{column.range and column.range.complaint}. Set log.columns.{role} = "" to confirm it'
        )
        return True

    def _labels(self, values: np.ndarray) -> np.ndarray:
        if self._settings.empty_label == 0:
            values = np.where(np.isnan(values), 0, values)
        if (counts := values > 1).any():
            counts &= np.isfinite(values)
            self._notes.counts["counts_as_one"] += int(counts.sum())
            self._notes.counts["labels_like_money"] += int(
                (values[counts] > _MOST_CONVERSIONS).sum()
            )
            values = np.where(counts, 1, values)
        return values

    def _check_encoding(self, role: str, accented: list[str]) -> None:
        source = self._source
        if odd := [name for name in accented if not looks_western(name)]:
            raise InputError(
                f"{source.name} is not UTF-8, and {odd[0]!r} in column "
                f"{source.column_name(role)} is not Windows-1252 either; "
                'set log.encoding, such as "cp1251" or "shift_jis"'
            )
        if accented:
            self._notes.warnings.add(
                f"{source.name} is not UTF-8, so it was read as Windows-1252; "
                "if its names look wrong, set log.encoding"
            )
