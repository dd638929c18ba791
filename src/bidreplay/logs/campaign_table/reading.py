"""Reading a campaign table's cells, with the log's own reader of values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.identifiers import period_name
from bidreplay.logs.campaign_table.columns import OTHER, table_settings
from bidreplay.logs.campaign_table.remarks import Remarks, way_out
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.request import LogRequest
from bidreplay.logs.rows import cells
from bidreplay.logs.rows.cells import Fault
from bidreplay.logs.rows.currencies import Currencies
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.logs.rows.signs import CURRENCY_CODES, SIGN_COUNT
from bidreplay.logs.rows.values import ValueReader
from bidreplay.logs.sources import Source
from bidreplay.logs.text.parse import Chunk
from bidreplay.method.categories import category_name
from bidreplay.settings.columns import FLIGHT_COLUMNS, LOG_COLUMNS, RULES
from bidreplay.settings.config import Config
from bidreplay.settings.flights import is_blank, spell_budget_type, spell_flight
from bidreplay.settings.table_columns import TABLE_AMOUNTS, TOTAL_BUDGET

NO_VALUE = -1.0  # a target or a cap that is stated to be none, where an empty cell says nothing
_NO_LIMIT = re.compile(r"(?i)unlimited|uncapped|no (limit|cap)|inf(inite|inity)?|∞|-1([.,]0+)?")
_MIDNIGHT = re.compile(r"\d[T ]00:00(?!:(?!00))")
_FRACTION_OR_THOUSANDS = re.compile(r"\D*[1-9]\d{0,2}[.,]\d{3}\D*")


@dataclass(frozen=True)
class TablePart:
    """One file, sheet or catalog table."""

    source: Source
    rows: pd.DataFrame  # a column for each role; a budget with no limit is infinite
    others: pd.DataFrame  # every other column, as text under its own name

    def describe(self, role: str) -> str:
        return f"column {self.source.column_name(role)} of {self.source.name}"


def read_part(
    source: Source, chunks: Iterable[Chunk], config: Config, notes: ScanNotes, remarks: Remarks
) -> TablePart:
    roles, frames = sorted(source.roles), []
    for chunk in chunks:
        for number, line in chunk.malformed[:1]:
            remarks.refuse(f"can't read line {number} of {source.name}: {line!r}")
        reader = _ChunkReader(chunk, source, config, notes, remarks)
        frames.append(pd.DataFrame({role: reader.read(role) for role in roles}))
    table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=roles)
    others = table[[role for role in roles if role.startswith(OTHER)]]
    rows = table.drop(columns=others.columns)
    return TablePart(source, rows, others.rename(columns=lambda role: role.removeprefix(OTHER)))


class _ChunkReader:
    """Reads the columns of one chunk, and refuses the first bad cell of each."""

    def __init__(
        self, chunk: Chunk, source: Source, config: Config, notes: ScanNotes, remarks: Remarks
    ) -> None:
        self._chunk, self._source, self._config = chunk, source, config
        self._notes, self._remarks = notes, remarks
        self._currencies, self._decimal = None, self._decimal_mark()
        if "currency" in source.roles:
            self._currencies = Currencies.of(
                chunk.column("currency", source),
                config.log.currency_rates,
                source.column_name("currency"),
            )

    def read(self, role: str) -> np.ndarray:
        settings = table_settings(self._config, role).model_copy(update={"decimal": self._decimal})
        config = self._config.model_copy(update={"log": settings})
        request, roles = LogRequest(config, FORMATS["auto"]), frozenset(self._source.roles)
        plan = ReadPlan(request, roles, periods=None, exact_auctions=False, categorical=frozenset())
        reader = ValueReader(self._chunk, self._source, plan, self._notes)
        if role in TABLE_AMOUNTS:
            values = self._amounts(reader, role)
        elif role == "currency" and self._currencies:
            values = np.array(self._currencies.names, object)[self._currencies.codes]
            self._notes.currencies.update(self._currencies.used_in())
            reader.add(role, self._currencies.faults())
        elif role in ("period", *FLIGHT_COLUMNS):
            codes, names = reader.names(role, partial(self._spell, role))
            values = np.array([name or None for name in names], object)[codes]
        elif role.startswith(OTHER):
            values = self._texts(role)
        else:
            codes, names = reader.names(role, category_name)
            values = np.array(names, object)[codes]
        for _, fault in reader.faults:
            self._refuse(role, fault)
        return values

    def _texts(self, role: str) -> np.ndarray:
        stored = self._chunk.column(role, self._source, as_names=True)
        if pa.types.is_timestamp(stored.type):  # an open end may be beyond Python's calendar
            stored = stored.cast(pa.string())
        codes, names, _ = cells.names(stored, category_name)
        return np.array(names, object)[codes]

    def _spell(self, role: str, value: Any) -> str:
        settings = self._config.log
        if role == "period":
            return period_name(value, settings.date_order, settings.time_zone)
        if role == "budget_type":
            return spell_budget_type(value)
        value = re.sub(r"^(\d{5})\.\d+$", r"\1", str(value))  # a serial date with its time of day
        day = spell_flight(value, role, settings.date_order, settings.zone)
        self._doubt_day(role, value, day)
        return day

    def _doubt_day(self, role: str, text: str, day: str) -> None:
        """A day more or less changes a total's share for every day."""
        column = f"column {self._source.column_name(role)} of {self._source.name}"
        if role == "flight_end" and self._source.dialect and _MIDNIGHT.search(text):
            self._remarks.warn(
                f"{column} has times of midnight, and the day that starts then was taken for the "
                "flight's last. If the flight ends then, give the day before. A plain date says so"
            )
        elif not self._config.log.time_zone and day != spell_flight(
            text, role, self._config.log.date_order
        ):
            self._remarks.warn(
                f"{column} has times that fall on another day in UTC. If the campaigns' days are "
                "those of another zone, set log.time_zone"
            )

    def _amounts(self, reader: ValueReader, role: str) -> np.ndarray:
        is_budget, texts = role in ("budget", TOTAL_BUDGET), self._texts(role)
        column = replace(LOG_COLUMNS["budget" if is_budget else role], empty="unknown")
        values = reader.numbers(role, column, self._currencies)
        if column.is_money and not self._currencies:
            in_name = CURRENCY_CODES.intersection(re.split(r"\W", self._source.column_name(role)))
            self._notes.counts.update(SIGN_COUNT + code for code in in_name)
        if is_budget:
            is_unlimited = np.array([bool(_NO_LIMIT.fullmatch(text)) for text in texts], bool)
            is_unlimited &= ~np.isin(
                texts, list(map(category_name, self._config.log.nulls.get("budget", ())))
            )
            reader.faults = [
                (role, fault._replace(rows=fault.rows & ~is_unlimited))
                for _, fault in reader.faults
            ]
            reader.add(role, self._unclear_thousands(role))
            return np.where(is_unlimited, np.inf, values)
        is_stated = np.array([not is_blank(text) for text in texts], bool)
        return np.where(np.isnan(values) & is_stated, NO_VALUE, values)

    def _decimal_mark(self) -> str | None:
        """Return the mark if the config or any amount shows it, which settles what 1,200 means."""
        source, stated = self._source, self._config.log.decimal
        if stated or not source.dialect:
            return stated
        mark = source.dialect.decimal
        shown = (
            mark in text and not _FRACTION_OR_THOUSANDS.fullmatch(text)
            for role in source.roles.intersection(TABLE_AMOUNTS)
            for text in self._stored_texts(role)
        )
        return mark if any(shown) else None

    def _unclear_thousands(self, role: str) -> list[Fault]:
        """Budgets are often round, so that nothing in the file says what 1.200 means."""
        if self._decimal or not self._source.dialect:
            return []
        unclear = [
            bool(_FRACTION_OR_THOUSANDS.fullmatch(text)) for text in self._stored_texts(role)
        ]
        cause = 'could be a fraction or thousands; set log.decimal to "." or ","'
        return [Fault(np.array(unclear, bool), cause)]

    def _stored_texts(self, role: str) -> list[str]:
        stored = self._chunk.column(role, self._source).to_pylist()
        return [cell if isinstance(cell, str) else "" for cell in stored]  # JSON has numbers too

    def _refuse(self, role: str, fault: Fault) -> None:
        if not fault.rows.any():
            return
        first, source = np.flatnonzero(fault.rows)[:1], self._source
        [cell] = cells.texts(self._chunk.column(role, source), first)
        lines = self._chunk.lines if source.dialect else None
        line = "" if lines is None else f" in line {lines[first[0]]}"
        self._remarks.refuse(
            f"column {source.column_name(role)} of {source.name} {fault.cause}: {cell!r}{line}"
            + (f". {way_out(role)}" if role in (*RULES, "currency") else "")
        )
