"""From stored cells to valid rows. Every format and every engine's rows pass through here."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bidreplay.episodes.parameters import auction_rule
from bidreplay.faults import FaultKind
from bidreplay.identifiers import campaign_name, period_name, wanted_spelling
from bidreplay.logs.columns import (
    FIELD,
    SEGMENT,
    SPARE_PCTR,
    SPARE_TIME,
    UNWINNABLE,
    column_of,
    is_conversion_rate,
    loose_name,
)
from bidreplay.logs.control_rows import ControlRows
from bidreplay.logs.joins import gaps
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import blocks, cells, clock, delays, leaks, origins, outcomes, tallies
from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.currencies import Currencies
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.logs.rows.rejects import Rejects
from bidreplay.logs.rows.values import ValueReader
from bidreplay.logs.sources import Source
from bidreplay.logs.text.parse import Chunk
from bidreplay.method.categories import category_name
from bidreplay.settings.columns import AD_GROUP, ARM, FLIGHT_COLUMNS, LOG_COLUMNS

_SERIAL_DAYS = [days * 10**9 for days in clock.SERIAL_DAYS]  # if read as seconds
_TIME_NAMES = ("time", *LOG_COLUMNS["time"].other_names)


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
    with notes.if_unreadable(source.name):
        for chunk in chunks:
            notes.position = (source.rank, chunk.split_start)
            if plan.sought_segments:
                for role in plan.sought_segments:
                    ValueReader(chunk, source, plan, notes).segment_codes(role)
                continue
            rows, rejected = validate_chunk(chunk, source, plan, notes)
            if rejected:
                yield blocks.json_blocks(blocks.Kind.REJECTED, rejected, source.rank)
            if len(rows.periods):
                yield blocks.pack(rows, plan.layout, block_bytes, source.rank, plan.slice_bits)
    yield blocks.json_blocks(blocks.Kind.NOTES, [notes.to_json()], source.rank)


class _Validation:
    """The validation of one chunk."""

    def __init__(self, chunk: Chunk, source: Source, plan: ReadPlan, notes: ScanNotes) -> None:
        self.source, self.plan, self.notes = source, plan, notes
        self.settings, self.rule = plan.config.log, auction_rule(plan.config)
        self.reader = ValueReader(chunk, source, plan, notes)
        self.times: dict[str, np.ndarray] = {}

    def run(self) -> ValidatedChunk:
        reader, counts = self.reader, self.notes.counts
        malformed = len(reader.chunk.malformed)
        counts["read"] += len(reader.chunk.cells) + malformed
        if reader.chunk.totals:
            self.notes.warnings.add(f"passed over rows of totals in {self.source.name}")
        if self.source.rows is not None:
            counts["read_where_counted"] += len(reader.chunk.cells)
        self._read_times()
        periods, period_names = self._wanted_periods()
        if self.settings.unwinnable:
            periods = periods[self._drop_unwinnable()]

        campaigns, campaign_names = reader.names("campaign", campaign_name)
        if "campaign_name" in self.plan.roles:
            reader.note_campaign_names(campaigns, campaign_names)
        currencies = reader.currencies() if "currency" in self.plan.roles else None
        columns = self._columns(currencies)
        rows = blocks.Rows(campaigns, campaign_names, periods, period_names, columns)
        self.plan.request.format.derive(rows.columns)
        self._resolve_outcomes(rows.columns)
        if currencies:
            self._note_currencies(currencies, rows)
        self._note_times(rows)
        for role in sorted(self.plan.roles.intersection(FLIGHT_COLUMNS)) if len(periods) else ():
            reader.note_flights(role, rows)

        rejects = Rejects(reader.chunk, self.source, self.plan, self.notes)
        bad, rejected = rejects.report(reader.faults)
        counts["rejected"] += int(bad.sum()) + malformed
        counts.update(tallies.of_values(rows.columns, bad, self.rule))
        if SPARE_PCTR in self.plan.roles:
            rows.columns[SPARE_PCTR] = reader.spare_rates(SPARE_PCTR)
        counts.update(tallies.of_clicks(rows.columns))
        if bad.any():
            rows.keep(~bad)
        if self.settings.exports:
            counts.update(gaps.tally(rows))
        if of_bidders := self.plan.request.bidders_columns:
            counts.update(leaks.tally(rows, of_bidders, self.rule))
        if control := self.plan.request.control_rows:
            self._keep_control_rows(rows, control)
        if {"weight", "conversion", "pcvr"} <= rows.columns.keys():
            tallies.note_label_weights(self.notes, rows)
        return ValidatedChunk(rows, rejected)

    def _keep_control_rows(self, rows: blocks.Rows, control: ControlRows) -> None:
        in_control = np.array([name in control.campaigns for name in rows.campaign_names], bool)
        unsplit = np.array([name in control.unsplit_periods for name in rows.period_names], bool)
        keep = in_control[rows.campaigns] & control.mask(rows.columns, unsplit[rows.periods])
        self.notes.counts["other_arms"] += int((~keep).sum())
        rows.keep(keep)

    def _read_times(self) -> None:
        plan, reader = self.plan, self.reader
        if "time" in plan.roles:
            self.times["time"] = reader.times("time")
        time = self.times.get("time")
        for role in sorted(plan.roles & LOG_COLUMNS.keys() - {"time"}):
            if LOG_COLUMNS[role].type == "time":
                self.times[role] = reader.times(role, earliest=time)
        if time is None:
            return
        if len(time) and _SERIAL_DAYS[0] < time.min() and time.max() < _SERIAL_DAYS[1]:
            cause = "looks like a spreadsheet's count of days; export it as a date and time"
            rows = np.full(len(time), "period" not in plan.roles)
            reader.add("time", [Fault(rows, cause, FaultKind.AMBIGUOUS)])
        if plan.has_delayed_feedback:
            arrival = self.times.get("conversion_time", np.full(len(time), clock.NO_TIME))
            delays.note_delays(self.notes, time, arrival, plan.as_of, self._campaigns_of)
        if plan.as_of is not None:
            self._keep(time <= plan.as_of, "after_as_of")

    def _campaigns_of(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        campaigns = self.reader.stored("campaign", as_names=True).filter(pa.array(rows))
        return cells.names(campaigns, campaign_name)[:2]

    def _wanted_periods(self) -> tuple[np.ndarray, list[str]]:
        """Drop other periods' rows, whose faults do not matter. Returns each kept row's period."""
        wanted, reader = self.plan.periods, self.reader
        if "period" in self.plan.roles:
            codes, names = reader.names("period", self._period)
        else:
            of_time = [fault for role, fault in reader.faults if role == "time"]
            bad = cells.faulty_rows(of_time, len(reader.chunk.cells))
            codes, days = clock.days(np.where(bad, clock.NO_TIME, self.times["time"]), reader.zone)
            names = [wanted_spelling(day, wanted) for day in days]
        others = [code for code, name in enumerate(names) if name and wanted and name not in wanted]
        if others and not (keep := ~np.isin(codes, others)).all():
            self.notes.add_other_periods([names[code] for code in np.unique(codes[~keep])])
            self._keep(keep, "other_periods")
            codes = codes[keep]
        return codes, names

    def _drop_unwinnable(self) -> np.ndarray:
        """Drop the auctions that no bid could win, and return a mask of the other rows."""
        reader, won = self.reader, np.zeros(len(self.reader.chunk.cells), bool)
        if "won" in self.plan.roles:
            stated = reader.stored("won")
            words = LOG_COLUMNS["won"].digits_by_pattern
            won = cells.numbers(stated, reader.number_format("won"), words)[0] == 1
        marked = np.zeros(len(won), bool)
        for name, values in self.settings.unwinnable.items():
            codes, names = reader.names(UNWINNABLE + name, category_name)
            marks = {category_name(value).casefold() for value in values}
            by_this = np.array([cell.casefold() in marks for cell in names], bool)[codes]
            cause = "marks an auction that was won as one that no bid could win"
            reader.add(UNWINNABLE + name, [Fault(by_this & won, cause)])
            marked |= by_this
        self._keep(keep := ~marked | won, "unwinnable")
        return keep

    def _keep(self, keep: np.ndarray, reason: str) -> None:
        self.notes.counts[reason] += int((~keep).sum())
        self.reader.keep(keep)
        self.times = {role: times[keep] for role, times in self.times.items()}

    def _period(self, value: Any) -> str:
        name = period_name(value, self.settings.date_order, self.settings.time_zone)
        return wanted_spelling(name, self.plan.periods)

    def _columns(self, currencies: Currencies | None) -> dict[str, np.ndarray]:
        reader, columns = self.reader, self._order()
        for role in sorted(self.plan.roles):
            column = column_of(role)
            if role in self.plan.categorical:
                columns[role] = reader.hashes(role, [role])
            elif role.startswith(SEGMENT) or role in (AD_GROUP, ARM):
                columns[role] = reader.segment_codes(role)
            elif role == "user":
                columns[role] = reader.users()
            elif column and column.range:
                columns[role] = reader.numbers(role, column, currencies)
            elif column and column.type == "identifier" and column.per_row:
                columns[role], faults = cells.hashed_ids(reader.stored(role, as_names=True))
                reader.add(role, faults)
        reader.faults += outcomes.check_ladder(columns)

        if (rates := columns.pop("sample_rate", None)) is not None:
            columns["weight"] = 1 / np.where(rates > 0, rates, 1)  # the others are marked bad
        if (types := columns.pop("auction_type", None)) is not None:
            by_default = self.rule.kind == "first_price"
            columns["first_price"] = np.where(np.isnan(types), by_default, types == 1)
            columns["fixed_price"] = types == 3
        if self.settings.pcvr_given_click:
            for role in filter(is_conversion_rate, self.plan.roles):
                columns[role] = columns[role] * columns["pctr"]
        if fields := [FIELD + name for name in self.plan.config.calibration.fields]:
            columns["field"] = reader.hashes("field", fields)
        for role in self.plan.identities:
            columns["identity"] = columns.get("identity", 0) * 31 + reader.unnamed_hashes(role)
        return columns

    def _note_currencies(self, currencies: Currencies, rows: blocks.Rows) -> None:
        """A lost row may have no currency only because it had no win notice."""
        self.reader.add("currency", currencies.faults())
        is_unknown = currencies.is_empty & np.logical_not(rows.columns.get("won", True))
        self.notes.currencies.update(currencies.used_in(~is_unknown))
        self.notes.counts["no_currency"] += int(currencies.is_empty.sum())
        if currencies.rates and "" not in currencies.names and currencies.is_empty.any():
            self.reader.add("currency", [currencies.doubtful_defaults(rows.campaigns)])

    def _order(self) -> dict[str, np.ndarray]:
        reader = self.reader
        if self.plan.ordered_by_file:
            return {"auction": origins.places(reader.chunk, self.source)}
        if "auction" not in self.plan.roles:
            return {"auction": self.times["time"]} if "time" in self.plan.roles else {}

        column = reader.stored("auction")
        if self.plan.exact_auctions:
            keys, faults = cells.exact_order(column)
            columns, timestamps = {"auction": keys}, pa.types.is_temporal(column.type)
        else:
            number_format = reader.number_format("auction")
            order, faults = cells.order(column, number_format, self.settings.date_order)
            columns = {"auction": order.whole, "auction_rest": order.rest}
            keys, timestamps = order.whole << 2, order.timestamps
        reader.add("auction", faults)
        if len(column) > column.null_count:
            self.notes.order_kinds["timestamps" if timestamps else "numbers"] = self.source.name
        return columns | ({"known_time": keys} if timestamps else {})

    def _resolve_outcomes(self, columns: dict[str, np.ndarray]) -> None:
        columns |= self.times
        if self.plan.prices_mark_wins:
            columns["won"] = (columns["price"] > 0).astype(float)
        if "eligible" in columns:
            self.reader.faults += outcomes.resolve_eligibility(columns)
        if "conversion_value" in columns:
            self.reader.faults += outcomes.resolve_orders(columns, self.settings.empty_label)
        if (arrival := columns.pop("conversion_time", None)) is not None:
            self.reader.faults += outcomes.resolve_conversions(columns, arrival, self.plan.as_of)
        if "won" in columns:
            columns.setdefault("price", np.full(len(columns["won"]), np.nan))
            self.notes.counts.update(outcomes.fill_in_defaults(columns, self.rule))
            self.reader.faults += outcomes.resolve_wins(
                columns, self.rule, losses_show_price=self.settings.loss_price != "lower_bound"
            )

    def _note_times(self, rows: blocks.Rows) -> None:
        """Note when the rows fall, from the best column that tells, read by the run or not."""
        if "time" in self.times:
            rows.columns["known_time"] = self.times["time"]
        if SPARE_TIME in self.plan.roles:
            stored = self.reader.stored(SPARE_TIME)
            is_ours = loose_name(self.source.column_name(SPARE_TIME)) in _TIME_NAMES
            whole = is_ours and cells.is_quick_to_read_as_times(stored)
            time, faults = cells.times(
                stored if whole else stored[: tallies.ORDER_SAMPLE],
                self.reader.number_format(SPARE_TIME),
                self.settings.date_order,
                self.reader.zone,
            )
            if not any(fault.rows.any() for fault in faults):
                self.notes.counts.update(tallies.of_order(rows, time[: tallies.ORDER_SAMPLE]))
                if whole:
                    rows.columns.setdefault("known_time", time)
        if "known_time" in rows.columns:
            tallies.note_times(self.notes, rows, rows.columns["known_time"])
