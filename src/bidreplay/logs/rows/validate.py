"""From stored cells to valid rows. Every format and every engine's rows pass through here."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.errors import InputError
from bidreplay.identifiers import campaign_name, identifier, period_name, wanted_spelling
from bidreplay.logs.columns import FEATURE, FIELD, SPARE_TIME
from bidreplay.logs.rows import blocks, cells, clock, delays, outcomes, ranges, tallies
from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.notes import Notes
from bidreplay.logs.rows.rejects import Rejects
from bidreplay.logs.sources import Reading, Source
from bidreplay.logs.text.encoding import looks_western
from bidreplay.logs.text.parse import Chunk
from bidreplay.method.auctions import AuctionRule
from bidreplay.method.streams import stable_hash
from bidreplay.settings.config import LOWER_PRICES

_SERIAL_DAYS = (36_000 * 10**9, 55_000 * 10**9)  # the years 1998 to 2050, if read as seconds
_UNREADABLE = clock.NO_TIME + 1  # a time that is there, and is no time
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
        self.zone = self.settings.time_zone or "UTC"
        self.faults: list[tuple[str, Fault]] = []
        self.times: dict[str, np.ndarray] = {}

    def run(self) -> Iterator[pa.RecordBatch]:
        self.notes.counts["read"] += len(self.chunk.cells) + len(self.chunk.malformed)
        self._read_times()
        periods, period_names = self._wanted_periods()
        rows = blocks.Rows(
            *self._names("campaign", campaign_name), periods, period_names, self._columns()
        )
        self.reading.format.derive(rows.columns)
        self._settle_outcomes(rows)
        if "conversion" in rows.columns:
            labels = np.nan_to_num(rows.columns["conversion"], nan=-1)
            rows.columns["conversion"] = labels.clip(-1, 1)

        rejects = Rejects(self.chunk, self.source, self.reading, self.notes, self._stored)
        bad, rejected = rejects.report(self.faults)
        self.notes.counts.update(tallies.of_values(rows.columns, bad))
        if SPARE_TIME in self.reading.roles:
            sample = self._stored(SPARE_TIME)[: tallies.ORDER_SAMPLE]
            time, faults = cells.times(sample, self.marks, self.settings.date_order, self.zone)
            if not any(fault.rows.any() for fault in faults):
                self.notes.counts.update(tallies.of_order(rows, time))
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

    def _read_times(self) -> None:
        reading = self.reading
        for role in sorted({"time", "conversion_time"} & reading.roles):
            self.times[role] = self._times(role)
        if (time := self.times.get("time")) is None:
            return
        self._add("time", [Fault(time == clock.NO_TIME, "is empty")])
        if len(time) and _SERIAL_DAYS[0] < time.min() and time.max() < _SERIAL_DAYS[1]:
            cause = "looks like a spreadsheet's count of days; export it as a date and time"
            self._add(
                "time", [Fault(np.full(len(time), "period" not in reading.roles), cause, True)]
            )
        if reading.late_labels:
            arrival = self.times.get("conversion_time", np.full(len(time), clock.NO_TIME))
            delays.note_delays(self.notes, time, arrival, reading.as_of)
        if reading.as_of is not None:
            self._keep(time <= reading.as_of, "after_as_of")

    def _settle_outcomes(self, rows: blocks.Rows) -> None:
        columns, auction = rows.columns, self.reading.config.auction
        columns |= self.times
        if (arrival := columns.pop("conversion_time", None)) is not None:
            self.faults += outcomes.settle_conversions(columns, arrival, self.reading.as_of)
        if "won" in columns:
            columns.setdefault("price", np.full(len(rows.periods), np.nan))
            self.faults += outcomes.settle_wins(
                columns, AuctionRule(auction.rule, auction.reserve, tuple(auction.slots))
            )
        for code, name in enumerate(rows.period_names) if self.reading.late_labels else ():
            if name in self.reading.config.periods.test:
                delays.note_ages(self.notes, name, columns["time"][rows.periods == code])

    def _wanted_periods(self) -> tuple[np.ndarray, list[str]]:
        """Drops the rows of other periods, whose faults are no concern of this run."""
        wanted = self.reading.periods
        if "period" in self.reading.roles:
            codes, names = self._names("period", self._period)
        else:
            time = self.times["time"]
            bad = np.any([fault.rows for role, fault in self.faults if role == "time"], axis=0)
            codes, days = clock.days(np.where(bad, clock.NO_TIME, time), self.zone)
            names = [wanted_spelling(day, wanted) for day in days]
        others = [code for code, name in enumerate(names) if name and wanted and name not in wanted]
        if others and not (keep := ~np.isin(codes, others)).all():
            self.notes.add_other_periods([names[code] for code in np.unique(codes[~keep])])
            self._keep(keep, "other_periods")
            codes = codes[keep]
        return codes, names

    def _keep(self, keep: np.ndarray, fate_of_others: str) -> None:
        self.notes.counts[fate_of_others] += int((~keep).sum())
        lines = None if self.chunk.lines is None else self.chunk.lines[keep]
        self.chunk = self.chunk._replace(cells=self.chunk.cells.filter(keep), lines=lines)
        self.faults = [(role, f._replace(rows=f.rows[keep])) for role, f in self.faults]
        self.times = {role: times[keep] for role, times in self.times.items()}

    def _period(self, value: Any) -> str:
        name = period_name(value, self.settings.date_order, self.settings.time_zone)
        return wanted_spelling(name, self.reading.periods)

    def _times(self, role: str) -> np.ndarray:
        column, marks = self._stored(role), self._marks(role)
        keys, faults = cells.times(column, marks, self.settings.date_order, self.zone)
        self._add(role, faults)
        return (
            np.where(np.any([f.rows for f in faults], axis=0), _UNREADABLE, keys)
            if faults
            else keys
        )

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._order()
        for role in sorted(self.reading.roles):
            if role in self.reading.categorical:
                columns[role] = self._hashes(role, [role])
            elif role in ranges.RANGES or role.startswith(FEATURE):
                columns[role] = self._numbers(role)
        for role in {"bid", "outside_price", *LOWER_PRICES}.intersection(columns):
            columns[role] = np.nan_to_num(columns[role])  # an empty bid is no bid
        self.faults += outcomes.check_ladder(columns)
        if "auction_id" in self.reading.roles:
            columns["auction_id"], faults = cells.hashed_ids(
                self._stored("auction_id", as_names=True)
            )
            self._add("auction_id", faults)
        if fields := [FIELD + name for name in self.reading.config.calibration.fields]:
            columns["field"] = self._hashes("field", fields)
        for role in self.reading.identities:
            codes, names, _ = cells.names(self._stored(role, as_names=True), _field_value)
            hashes = pd.util.hash_array(np.array(names, object)).view(np.int64)[codes]
            columns["identity"] = columns.get("identity", 0) * 31 + hashes
        return columns

    def _order(self) -> dict[str, np.ndarray]:
        if self.reading.ordered_by_file:
            assert self.chunk.lines is not None
            # A line takes at least a byte, so this rises through a file however it is split.
            start = (self.source.rank << _POSITION_BITS) + self.chunk.split_start
            return {"auction": start + self.chunk.lines}
        if "auction" not in self.reading.roles:
            return {"auction": self.times["time"]} if "time" in self.reading.roles else {}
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
        label = role in ("conversion", "exposed", "won")
        values, faults = cells.numbers(self._stored(role), self._marks(role), label)
        if (factor := self.settings.scale_of(role)) != 1:
            values = ranges.scaled(values, factor)
        if role == "conversion":
            values = self._labels(values)
        found = [Fault(*fault) for fault in allowed.faults(values)]
        if role == "price" and "won" in self.reading.roles:
            found = [fault for fault in found if fault.cause != "is empty"]
        elif role == "price":
            found = [
                f._replace(cause=outcomes.NO_PRICE) if f.cause == "is empty" else f for f in found
            ]
        self._add(role, [*faults, *found])
        return values

    def _labels(self, values: np.ndarray) -> np.ndarray:
        if self.settings.empty_label == 0:
            values = np.where(np.isnan(values), 0, values)
        if (counts := values > 1).any():
            counts &= (np.floor(values) == values) & np.isfinite(values)
            self.notes.counts["counts_as_one"] += int(counts.sum())
            values = np.where(counts, 1, values)
        return values

    def _marks(self, role: str) -> cells.Marks:
        stored_as_text = self.source.dialect or self.source.types.get(role) == pa.string()
        return self.marks if stored_as_text and role in self.source.positions else cells.Marks()

    def _names(self, role: str, spell: Callable[[Any], str]) -> tuple[np.ndarray, list[str]]:
        codes, names, faults = cells.names(self._stored(role, as_names=True), spell)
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

    def _stored(self, role: str, as_names: bool = False) -> pa.Array:
        return self.chunk.column(role, self.source, as_names)

    def _add(self, role: str, faults: Iterable[Fault]) -> None:
        """A cell is counted once, under the first thing that is wrong with it."""
        taken = None
        for fault in faults:
            rows = fault.rows if taken is None else fault.rows & ~taken
            taken = rows if taken is None else taken | rows
            self.faults.append((role, fault._replace(rows=rows)))


def _field_value(value: Any) -> str:
    try:
        return str(value).lower() if isinstance(value, bool) else identifier(value)
    except ValueError:
        return "" if pd.isna(value) else str(value).strip()
