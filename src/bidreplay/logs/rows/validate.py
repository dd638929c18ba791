"""From stored cells to valid rows. Every format and every engine's rows pass through here."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.errors import InputError
from bidreplay.identifiers import campaign_name, identifier, period_name, wanted_spelling
from bidreplay.logs.columns import FEATURE, FIELD, SPARE_TIME
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import blocks, cells, clock, delays, outcomes, ranges, tallies
from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.logs.rows.rejects import Rejects
from bidreplay.logs.sources import Source
from bidreplay.logs.text.encoding import looks_western
from bidreplay.logs.text.parse import Chunk
from bidreplay.market.parameters import auction_rule
from bidreplay.method.streams import stable_hash
from bidreplay.settings.columns import FEATURE_COLUMN, LOG_COLUMNS, LogColumn

_SERIAL_DAYS = (36_000 * 10**9, 55_000 * 10**9)  # the years 1998 to 2050, if read as seconds
_UNREADABLE = clock.NO_TIME + 1  # stands for a cell that is filled, but is no time
_POSITION_BITS = 42  # a row's place in file order: the file's rank, then its place in the file


class ValidatedChunk(NamedTuple):
    """The valid rows of a chunk, and the rejected ones."""

    rows: blocks.Rows
    rejected: list[dict[str, Any]]  # rows of the `rejected` table, if the run keeps one


def validate_chunk(
    chunk: Chunk, source: Source, plan: ReadPlan, notes: ScanNotes
) -> ValidatedChunk:
    """Return the chunk's valid rows of the wanted periods. `notes` accounts for all the others."""
    return _Validation(chunk, source, plan, notes).run()


def validate_to_blocks(
    chunks: Iterable[Chunk], source: Source, plan: ReadPlan, block_bytes: int
) -> Iterator[pa.RecordBatch]:
    """Yield the blocks of one source: its valid rows, its bad rows, and last its notes."""
    notes = ScanNotes()
    try:
        for chunk in chunks:
            notes.position = (source.rank, chunk.split_start)
            rows, rejected = validate_chunk(chunk, source, plan, notes)
            if rejected:
                yield blocks.json_blocks(blocks.Kind.REJECTED, rejected, source.rank)
            if len(rows.periods):
                yield blocks.pack(rows, plan.layout, block_bytes, source.rank, plan.slice_bits)
    except InputError as error:
        notes.unreadable.update(error.problems)
    except pa.ArrowInvalid as error:
        notes.unreadable.add(f"{source.name}: {error}")
    yield blocks.json_blocks(blocks.Kind.NOTES, [notes.to_json()], source.rank)


class _Validation:
    """The validation of one chunk."""

    def __init__(self, chunk: Chunk, source: Source, plan: ReadPlan, notes: ScanNotes) -> None:
        self.chunk, self.source, self.plan, self.notes = chunk, source, plan, notes
        self.settings = plan.config.log
        decimal = source.dialect.decimal if source.dialect else self.settings.decimal or "."
        self.number_format = cells.NumberFormat(decimal, stated=self.settings.decimal is not None)
        self.zone = self.settings.time_zone or "UTC"
        self.faults: list[tuple[str, Fault]] = []
        self.times: dict[str, np.ndarray] = {}

    def run(self) -> ValidatedChunk:
        counts = self.notes.counts
        counts["read"] += len(self.chunk.cells) + len(self.chunk.malformed)
        if self.source.rows is not None:
            counts["read_where_counted"] += len(self.chunk.cells)
        self._read_times()
        periods, period_names = self._wanted_periods()
        campaigns, campaign_names = self._names("campaign", campaign_name)
        rows = blocks.Rows(campaigns, campaign_names, periods, period_names, self._columns())
        self.plan.request.format.derive(rows.columns)
        self._resolve_outcomes(rows)

        rejects = Rejects(self.chunk, self.source, self.plan, self.notes, self._stored)
        bad, rejected = rejects.report(self.faults)
        counts["rejected"] += int(bad.sum()) + len(self.chunk.malformed)
        counts.update(tallies.of_values(rows.columns, bad))
        if SPARE_TIME in self.plan.roles:
            sample = self._stored(SPARE_TIME)[: tallies.ORDER_SAMPLE]
            time, faults = cells.times(
                sample, self.number_format, self.settings.date_order, self.zone
            )
            if not any(fault.rows.any() for fault in faults):
                counts.update(tallies.of_order(rows, time))
        if bad.any():
            rows.keep(~bad)
        return ValidatedChunk(rows, rejected)

    def _read_times(self) -> None:
        plan = self.plan
        for role in sorted(plan.roles & LOG_COLUMNS.keys()):
            if LOG_COLUMNS[role].type == "time":
                self.times[role] = self._times(role)
        if (time := self.times.get("time")) is None:
            return
        if len(time) and _SERIAL_DAYS[0] < time.min() and time.max() < _SERIAL_DAYS[1]:
            cause = "looks like a spreadsheet's count of days; export it as a date and time"
            self._add("time", [Fault(np.full(len(time), "period" not in plan.roles), cause, True)])
        if plan.has_delayed_feedback:
            arrival = self.times.get("conversion_time", np.full(len(time), clock.NO_TIME))
            delays.note_delays(self.notes, time, arrival, plan.as_of, self._campaigns_of)
        if plan.as_of is not None:
            self._keep(time <= plan.as_of, "after_as_of")

    def _campaigns_of(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        campaigns = self._stored("campaign", as_names=True).filter(pa.array(rows))
        return cells.names(campaigns, campaign_name)[:2]

    def _resolve_outcomes(self, rows: blocks.Rows) -> None:
        columns = rows.columns
        columns |= self.times
        if (arrival := columns.pop("conversion_time", None)) is not None:
            self.faults += outcomes.resolve_conversions(columns, arrival, self.plan.as_of)
        if "won" in columns:
            columns.setdefault("price", np.full(len(rows.periods), np.nan))
            self.faults += outcomes.resolve_wins(columns, auction_rule(self.plan.config))
        for code, name in enumerate(rows.period_names) if self.plan.has_delayed_feedback else ():
            if name in self.plan.config.periods.test:
                delays.note_ages(self.notes, name, columns["time"][rows.periods == code])

    def _wanted_periods(self) -> tuple[np.ndarray, list[str]]:
        """Drop other periods' rows, whose faults do not matter. Returns each kept row's period."""
        wanted = self.plan.periods
        if "period" in self.plan.roles:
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

    def _keep(self, keep: np.ndarray, reason: str) -> None:
        self.notes.counts[reason] += int((~keep).sum())
        lines = None if self.chunk.lines is None else self.chunk.lines[keep]
        self.chunk = self.chunk._replace(cells=self.chunk.cells.filter(keep), lines=lines)
        self.faults = [(role, fault._replace(rows=fault.rows[keep])) for role, fault in self.faults]
        self.times = {role: times[keep] for role, times in self.times.items()}

    def _period(self, value: Any) -> str:
        name = period_name(value, self.settings.date_order, self.settings.time_zone)
        return wanted_spelling(name, self.plan.periods)

    def _times(self, role: str) -> np.ndarray:
        column, number_format = self._stored(role), self._number_format(role)
        keys, faults = cells.times(column, number_format, self.settings.date_order, self.zone)
        self._add(role, faults)
        if faults:
            keys = np.where(np.any([fault.rows for fault in faults], axis=0), _UNREADABLE, keys)
        if LOG_COLUMNS[role].empty == "bad":
            self._add(role, [Fault(keys == clock.NO_TIME, ranges.EMPTY)])
        return keys

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._order()
        for role in sorted(self.plan.roles):
            column = FEATURE_COLUMN if role.startswith(FEATURE) else LOG_COLUMNS.get(role)
            if role in self.plan.categorical:
                columns[role] = self._hashes(role, [role])
            elif column and column.range:
                columns[role] = self._numbers(role, column)
            elif column and column.type == "identifier" and column.per_row:
                columns[role], faults = cells.hashed_ids(self._stored(role, as_names=True))
                self._add(role, faults)
        self.faults += outcomes.check_ladder(columns)
        if fields := [FIELD + name for name in self.plan.config.calibration.fields]:
            columns["field"] = self._hashes("field", fields)
        for role in self.plan.identities:
            codes, names, _ = cells.names(self._stored(role, as_names=True), _field_value)
            hashes = pd.util.hash_array(np.array(names, object)).view(np.int64)[codes]
            columns["identity"] = columns.get("identity", 0) * 31 + hashes
        return columns

    def _order(self) -> dict[str, np.ndarray]:
        if self.plan.ordered_by_file:
            assert self.chunk.lines is not None
            # A line takes at least a byte, so this rises through a file however it is split.
            start = (self.source.rank << _POSITION_BITS) + self.chunk.split_start
            return {"auction": start + self.chunk.lines}
        if "auction" not in self.plan.roles:
            return {"auction": self.times["time"]} if "time" in self.plan.roles else {}
        column = self._stored("auction")
        if self.plan.exact_auctions:
            keys, faults = cells.exact_order(column)
            columns, timestamps = {"auction": keys}, pa.types.is_temporal(column.type)
        else:
            order, faults = cells.order(
                column, self._number_format("auction"), self.settings.date_order
            )
            columns, timestamps = (
                {"auction": order.whole, "auction_rest": order.rest},
                order.timestamps,
            )
        self._add("auction", faults)
        if len(column) > column.null_count:
            self.notes.order_kinds["timestamps" if timestamps else "numbers"] = self.source.name
        return columns

    def _numbers(self, role: str, column: LogColumn) -> np.ndarray:
        is_label = column.type == "label"
        values, faults = cells.numbers(self._stored(role), self._number_format(role), is_label)
        if (factor := self.settings.scale_of(column)) != 1:
            values = ranges.scaled(values, factor)
        if role == "conversion":
            values = self._labels(values)
        for fault in ranges.range_faults(values, column):
            if role != "price" or fault.cause != ranges.EMPTY:
                faults.append(fault)
            elif "won" not in self.plan.roles:  # with it, an empty price is a censored one
                faults.append(fault._replace(cause=outcomes.NO_PRICE))
        self._add(role, faults)
        return np.nan_to_num(values) if column.empty == "zero" else values

    def _labels(self, values: np.ndarray) -> np.ndarray:
        if self.settings.empty_label == 0:
            values = np.where(np.isnan(values), 0, values)
        if (counts := values > 1).any():
            counts &= (np.floor(values) == values) & np.isfinite(values)
            self.notes.counts["counts_as_one"] += int(counts.sum())
            values = np.where(counts, 1, values)
        return values

    def _number_format(self, role: str) -> cells.NumberFormat:
        stored_as_text = self.source.dialect or self.source.types.get(role) == pa.string()
        return (
            self.number_format
            if stored_as_text and role in self.source.positions
            else cells.NumberFormat()
        )

    def _names(self, role: str, spell: Callable[[Any], str]) -> tuple[np.ndarray, list[str]]:
        codes, names, faults = cells.names(self._stored(role, as_names=True), spell)
        self._add(role, faults)
        if self.chunk.guessed_encoding and (
            accented := [name for name in names if not name.isascii()]
        ):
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
        """Return a hash of each combination of the roles' values. An empty cell is a value too."""
        codes = np.zeros(len(self.chunk.cells), np.int64)
        labels: list[list[str]] = [[]]
        for role in roles:
            role_codes, names = self._names(role, _field_value)
            codes, pairs = pd.factorize(codes * len(names) + role_codes)
            labels = [[*labels[pair // len(names)], names[pair % len(names)]] for pair in pairs]
        hashes = [stable_hash(*label) for label in labels]
        self.notes.add_names(
            kind, {str(key): " / ".join(label) for key, label in zip(hashes, labels, strict=True)}
        )
        return np.array(hashes, np.int64)[codes]

    def _stored(self, role: str, as_names: bool = False) -> pa.Array:
        return self.chunk.column(role, self.source, as_names)

    def _add(self, role: str, faults: Iterable[Fault]) -> None:
        """Note a fault. A cell is counted once, under the first thing that is wrong with it."""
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
