"""From stored cells to valid rows. Every format and every engine's rows pass through here."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.errors import InputError
from bidreplay.identifiers import identifier, period_name, wanted_spelling
from bidreplay.logs.columns import FEATURE, FIELD
from bidreplay.logs.rows import blocks, cells, ranges
from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.notes import EXAMPLES, Notes
from bidreplay.logs.sources import Reading, Source
from bidreplay.logs.text.encoding import looks_western
from bidreplay.logs.text.parse import Chunk
from bidreplay.method.streams import stable_hash

_POSITION_BITS = 42  # a row's place in file order: the file's rank, then its place in the file


def to_blocks(
    chunks: Iterable[Chunk], source: Source, reading: Reading
) -> Iterator[pa.RecordBatch]:
    """The blocks of one source, then a note on it."""
    notes = Notes()
    try:
        for chunk in chunks:
            yield from _Validation(chunk, source, reading, notes).run()
    except InputError as error:
        notes.unreadable.update(error.problems)
    except pa.ArrowInvalid as error:
        notes.unreadable.add(f"{source.name}: {error}")
    yield blocks.messages(blocks.NOTE, [notes.to_json()])


class _Validation:
    def __init__(self, chunk: Chunk, source: Source, reading: Reading, notes: Notes) -> None:
        self.chunk, self.source, self.reading, self.notes = chunk, source, reading, notes
        self.settings = reading.config.log
        decimal = source.dialect.decimal if source.dialect else self.settings.decimal or "."
        self.marks = cells.Marks(decimal, stated=self.settings.decimal is not None)
        self.faults: list[tuple[str, Fault]] = []

    def run(self) -> Iterator[pa.RecordBatch]:
        self.notes.counts["read"] += len(self.chunk.cells) + len(self.chunk.malformed)
        periods, period_names = self._wanted_periods()
        rows = blocks.Rows(
            *self._names("campaign", identifier), periods, period_names, self._columns()
        )
        self.reading.format.derive(rows.columns)
        if "conversion" in rows.columns:
            labels = np.nan_to_num(rows.columns["conversion"], nan=-1)
            rows.columns["conversion"] = labels.clip(-1, 1)

        bad, rejected = self._report()
        self.notes.counts["rejected"] += int(bad.sum()) + len(self.chunk.malformed)
        if rejected:
            yield blocks.messages(blocks.REJECTED, rejected)
        if bad.any():
            rows.keep(~bad)
        if len(rows.periods):
            reading = self.reading
            yield blocks.pack(
                rows,
                reading.layout,
                reading.block_bytes,
                self.source.rank,
                reading.format.slice_bits(reading.config),
            )

    def _wanted_periods(self) -> tuple[np.ndarray, list[str]]:
        """Drops the rows of other periods, whose faults are no concern of this run."""
        codes, names = self._names("period", self._period)
        wanted = self.reading.periods
        others = [code for code, name in enumerate(names) if name and wanted and name not in wanted]
        if others:
            keep = ~np.isin(codes, others)
            self.notes.counts["other_periods"] += int((~keep).sum())
            self.notes.add_other_periods([names[code] for code in others])
            lines = None if self.chunk.lines is None else self.chunk.lines[keep]
            self.chunk = self.chunk._replace(cells=self.chunk.cells.filter(keep), lines=lines)
            self.faults = [(role, f._replace(rows=f.rows[keep])) for role, f in self.faults]
            codes = codes[keep]
        return codes, names

    def _period(self, value: Any) -> str:
        return wanted_spelling(period_name(value, self.settings.date_order), self.reading.periods)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._order()
        for role in sorted(self.reading.roles):
            if role in self.reading.categorical:
                columns[role] = self._hashes(role, [role])
            elif role in ranges.RANGES or role.startswith(FEATURE):
                columns[role] = self._numbers(role)
        if "bid" in columns:
            columns["bid"] = np.nan_to_num(columns["bid"])  # an empty bid is no bid
        if fields := [FIELD + name for name in self.reading.config.calibration.fields]:
            columns["field"] = self._hashes("field", fields)
        return columns

    def _order(self) -> dict[str, np.ndarray]:
        if self.reading.ordered_by_file:
            assert self.chunk.lines is not None
            # A line takes at least a byte, so this rises through a file however it is split.
            start = (self.source.rank << _POSITION_BITS) + self.chunk.split_start
            return {"auction": start + self.chunk.lines}
        if "auction" not in self.reading.roles:
            return {}
        column = self._stored("auction")
        if self.reading.exact_auctions:
            keys, faults = cells.exact_order(column)
            columns, timestamps = {"auction": keys}, pa.types.is_temporal(column.type)
        else:
            order, faults = cells.order(column, self._marks("auction"), self.settings.date_order)
            columns, timestamps = (
                {"auction": order.whole, "auction_rest": order.rest},
                order.timestamps,
            )
        self._add("auction", faults)
        if len(column) > column.null_count:
            self.notes.order_kinds["timestamps" if timestamps else "numbers"] = self.source.name
        return columns

    def _numbers(self, role: str) -> np.ndarray:
        allowed = ranges.RANGES.get(role, ranges.FEATURE)
        label = role in ("conversion", "exposed")
        values, faults = cells.numbers(self._stored(role), self._marks(role), label)
        self._add(role, [*faults, *(Fault(*fault) for fault in allowed.faults(values))])
        return values

    def _marks(self, role: str) -> cells.Marks:
        stored_as_text = self.source.dialect or self.source.types.get(role) == pa.string()
        return self.marks if stored_as_text and role in self.source.positions else cells.Marks()

    def _names(self, role: str, spell: Callable[[Any], str]) -> tuple[np.ndarray, list[str]]:
        codes, names, faults = cells.names(self._stored(role), spell)
        self._add(role, faults)
        if self.chunk.guessed_encoding and (accented := [n for n in names if not n.isascii()]):
            if odd := [name for name in accented if not looks_western(name)]:
                raise InputError(
                    f"{self.source.name} is not UTF-8, and {odd[0]!r} in column "
                    f"{self.source.column_name(role)} is not Windows-1252 either; "
                    'set log.encoding, such as "cp1251" or "shift_jis"'
                )
            self.notes.warnings.add(
                f"{self.source.name} is not UTF-8, so it was read as Windows-1252; "
                "if its names look wrong, set log.encoding"
            )
        return codes, names

    def _hashes(self, kind: str, roles: list[str]) -> np.ndarray:
        """A number for each combination of the roles' values. An empty cell is a value too."""
        codes = np.zeros(len(self.chunk.cells), np.int64)
        labels: list[list[str]] = [[]]
        for role in roles:
            own, names = self._names(role, _field_value)
            codes, pairs = pd.factorize(codes * len(names) + own)
            labels = [[*labels[pair // len(names)], names[pair % len(names)]] for pair in pairs]
        hashes = [stable_hash(*label) for label in labels]
        self.notes.add_names(
            kind, {str(h): " / ".join(n) for h, n in zip(hashes, labels, strict=True)}
        )
        return np.array(hashes, np.int64)[codes]

    def _stored(self, role: str) -> pa.Array:
        if role not in self.source.positions:
            return pa.repeat(self.source.constants[role], len(self.chunk.cells))
        return cells.plain_array(self.chunk.cells[role])

    def _add(self, role: str, faults: Iterable[Fault]) -> None:
        """A cell is counted once, under the first thing that is wrong with it."""
        taken = None
        for fault in faults:
            rows = fault.rows if taken is None else fault.rows & ~taken
            taken = rows if taken is None else taken | rows
            self.faults.append((role, fault._replace(rows=rows)))

    def _report(self) -> tuple[np.ndarray, list[dict[str, Any]]]:
        """Note every fault. Returns the bad rows, and their entries in `rejected` if wanted."""
        keep_all = self.settings.max_bad_share > 0
        bad, rejected = np.zeros(len(self.chunk.cells), bool), []
        for role, fault in self.faults:
            if not len(rows := np.flatnonzero(fault.rows)):
                continue
            column = self.source.column_name(role)
            cause = f"column {column} {fault.cause}"
            examples = self._entries(role, rows[:EXAMPLES], fault.cause)
            self.notes.add_bad_rows(cause, len(rows), [_example(entry) for entry in examples])
            if fault.ambiguous:
                self.notes.ambiguous.add(cause)
            if keep_all:
                rejected += self._entries(role, rows[~bad[rows]], fault.cause)
            bad[rows] = True
        if self.chunk.malformed:
            cause = f"a row does not have {len(self.source.header)} cells"
            lines = self.chunk.malformed if keep_all else self.chunk.malformed[:EXAMPLES]
            entries = [self._entry(line, None, text, cause, text) for line, text in lines]
            self.notes.add_bad_rows(
                cause, len(self.chunk.malformed), [_example(e) for e in entries[:EXAMPLES]]
            )
            rejected += entries if keep_all else []
        return bad, rejected

    def _entries(self, role: str, rows: np.ndarray, cause: str) -> list[dict[str, Any]]:
        stored = {
            self.source.column_name(name): [
                "" if value is None else str(value)
                for value in self._stored(name).take(rows).to_pylist()
            ]
            for name in sorted(self.source.roles & self.reading.roles)
        }
        column = self.source.column_name(role)
        return [
            self._entry(
                None if self.chunk.lines is None else int(self.chunk.lines[row]),
                column,
                stored[column][index],
                cause,
                json.dumps(
                    {name: values[index] for name, values in stored.items()}, ensure_ascii=False
                ),
            )
            for index, row in enumerate(rows)
        ]

    def _entry(
        self, line: int | None, column: str | None, value: str, cause: str, row: str
    ) -> dict[str, Any]:
        line = None if self.chunk.split_start else line
        return {
            "file": self.source.name,
            "line": line,
            "column": column,
            "value": value,
            "cause": cause,
            "row": row,
        }


def _field_value(value: Any) -> str:
    try:
        return str(value).lower() if isinstance(value, bool) else identifier(value)
    except ValueError:
        return "" if pd.isna(value) else str(value).strip()


def _example(entry: dict[str, Any]) -> str:
    line = f", line {entry['line']}" if entry["line"] else ""
    return f"{entry['value'][:60]!r} in {entry['file']}{line}"
