"""A campaign table that is a history of changes: what held in each episode, and from when."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.errors import abridge
from bidreplay.logs import guesses
from bidreplay.logs.campaign_table.guesses import names_a_day, words_of
from bidreplay.logs.campaign_table.keys import SERIAL_ORIGIN
from bidreplay.logs.campaign_table.remarks import Guess, Remarks, way_out
from bidreplay.logs.columns import loose_name
from bidreplay.logs.rows import cells, clock
from bidreplay.logs.rows.nulls import NullFinder
from bidreplay.method.times import DAY_SECONDS
from bidreplay.settings.columns import (
    AD_GROUP,
    CAPS,
    CONSTRAINTS,
    FLIGHT_COLUMNS,
    LOG_COLUMNS,
    TARGETS,
)
from bidreplay.settings.config import Config
from bidreplay.settings.table_columns import CHANGED_AT, VALID_TO

VALUES = (*FLIGHT_COLUMNS, *CONSTRAINTS, *CAPS)
FOR_EVERY_PERIOD = "for_every_period"  # a column: a row that names its period outranks such a one
_STARTS = re.compile(
    r"(.* )?(valid|effective) (from|since|start|at|date|time)( .*)?|fivetran start|start at"
    r"|change (date|time|date time|timestamp)"
)
# A table of the present state has such a column too, which then says nothing of earlier values.
_STAMPS = re.compile(
    r"(last |date )?(updated?|modified|changed|modify)( at| on| date| time| timestamp| ts)*"
    r"|time|timestamp|ts|as of( date)?"
)
_ENDS = re.compile(r"(.* )?(valid|effective) (to|until|through|end)( .*)?|fivetran end|end at")
_OF_THE_CHANGE = re.compile(r"change|event|version|revision|history|scd|audit|user|by|^id$|budget")


class Span(NamedTuple):
    """When an episode's auctions took place, in seconds since 1970."""

    start: float
    last: float
    has_times: bool  # so that each auction can be put before or after a change


class Changes(NamedTuple):
    """A value that changes within an episode."""

    first: float | None  # None if the table gives none until the first change
    later: tuple[tuple[float, float], ...]  # each with its time, in seconds since 1970


def find_change_times(
    rows: pd.DataFrame, others: pd.DataFrame, config: Config, remarks: Remarks
) -> dict[str, str]:
    """Return the columns that say when a row starts and ends, by role, if this is a history."""
    mapped, ignored = config.campaigns.columns, set(map(loose_name, config.log.ignore))

    def named(role: str, pattern: re.Pattern[str]) -> list[str]:
        if role in mapped:
            return [name for name in others if loose_name(name) == loose_name(mapped[role])]
        names = [name for name in others if loose_name(name) not in ignored]
        return [name for name in names if pattern.fullmatch(words_of(name))]

    starts = named(CHANGED_AT, _STARTS)
    if not starts and _has_versions(rows, others):
        starts = named(CHANGED_AT, _STAMPS)
    if len(starts) > 1:
        remarks.refuse(
            f"{' or '.join(starts)} could say when a row starts to hold; name one in "
            f"campaigns.columns.{CHANGED_AT}"
        )
    ends = named(VALID_TO, _ENDS) if starts else []
    return {role: names[0] for role, names in ((CHANGED_AT, starts), (VALID_TO, ends)) if names}


def _has_versions(rows: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Return whether rows repeat a campaign, and are not those of its days or its ad sets."""
    keys = rows.filter(["campaign", "period", AD_GROUP, "flight_start"]).fillna("")
    parts = [
        name
        for name in others
        if guesses.meaningful_role(name) in (AD_GROUP, "flight_start")
        or (names_a_day(name) and not _STAMPS.fullmatch(words_of(name)))
        or (guesses.looks_like_id(name) and not _OF_THE_CHANGE.search(words_of(name)))
    ]
    return bool(keys.join(others[parts].add_prefix("other:")).duplicated().any())


def warn_of_later_edits(
    rows: pd.DataFrame, others: pd.DataFrame, start: float, config: Config, remarks: Remarks
) -> None:
    """Warn if a table of the present state was edited after the log began."""
    if CHANGED_AT in config.campaigns.columns:
        return
    for name in others:
        if _STAMPS.fullmatch(words_of(name)) and name not in config.log.ignore:
            edited = seconds(others[name], name, config, Remarks()) > start
            if len(late := rows["campaign"][edited & (rows["period"] == "")].unique()):
                remarks.warn(
                    f"by column {name}, campaign {abridge(late)} was edited after the log began, "
                    "so it may have had other values then. Give a row for each change, or if the "
                    "values held, list that column in log.ignore"
                )


def seconds(texts: pd.Series, name: str, config: Config, remarks: Remarks) -> np.ndarray:
    """Return times in seconds since 1970, or NaN. A number may be a spreadsheet's serial date."""
    zone, stored = config.log.zone, pa.array(list(texts), pa.string())
    keys, faults = cells.times(stored, cells.NumberFormat(), config.log.date_order, zone)
    finder = NullFinder(LOG_COLUMNS["time"], (), may_be_empty=True)
    nulls = finder.among_times(stored, keys, faults, None)
    for fault in (fault for fault in nulls.without(faults) if fault.rows.any()):
        cell = texts.iloc[fault.rows.argmax()]
        remarks.refuse(f"column {name} {fault.cause}: {cell!r}. {way_out(CHANGED_AT)}")
    is_empty = (keys == clock.NO_TIME) | cells.faulty_rows(faults, len(keys))
    times = np.where(is_empty, np.nan, keys / 1e9)
    if (is_serial := (clock.SERIAL_DAYS[0] < times) & (times < clock.SERIAL_DAYS[1])).any():
        days = times[is_serial] - (clock.EPOCH.date() - SERIAL_ORIGIN).days
        local = np.round(days * DAY_SECONDS).astype(np.int64) * 10**9
        times[is_serial] = clock.from_local(local, zone) / 1e9
    return times


def ends(texts: pd.Series, name: str, config: Config) -> np.ndarray:
    """Return when rows end. A date is the last day that holds; what is no time is an open end."""
    is_date = ~texts.str.contains(r":|^\d{9}|^\d{5}\.\d*[1-9]").to_numpy(bool)
    return seconds(texts, name, config, Remarks()) + DAY_SECONDS * is_date


class History:
    """Turns a history into a row for each episode. A value that changes in one is `Changes`."""

    def __init__(self, columns: Mapping[str, str], config: Config, remarks: Remarks) -> None:
        self._column, self._end_column = columns[CHANGED_AT], columns.get(VALID_TO)
        self._config, self._remarks = config, remarks
        self._told: set[str] = set()
        self._first_periods: dict[str, str] = {}  # by campaign

    def by_episode(
        self, rows: pd.DataFrame, episodes: pd.DataFrame, spans: Mapping[tuple[str, str], Span]
    ) -> pd.DataFrame:
        names = [name for name in VALUES if name in rows and rows[name].notna().any()]
        logged: dict[str, list[dict[str, Any]]] = {}
        for episode in episodes.to_dict("records"):
            logged.setdefault(episode["campaign"], []).append(episode)
        for campaign, period in sorted(spans, key=spans.__getitem__):
            self._first_periods.setdefault(campaign, period)
        rows, made = rows.sort_values(CHANGED_AT, kind="stable"), []
        keys = ["campaign", "period", AD_GROUP]
        for (campaign, period, group), versions in rows.groupby(keys, sort=False):
            steps = {name: self._steps(versions, name) for name in names}
            for episode in logged.get(campaign, ()):
                if period not in ("", episode["period"]):
                    continue
                if (span := spans.get((campaign, episode["period"]))) is None:
                    self._refuse(
                        "no times",
                        f"column {self._column} says when each row starts to hold, but the log has "
                        f"neither times nor dates. Give the table a column period. "
                        f"{way_out(CHANGED_AT)}",
                    )
                    continue
                self._refuse_expired(versions, span, episode)
                row = {name: self._during(steps[name], name, span, episode) for name in names}
                row |= {"campaign": campaign, "period": episode["period"], AD_GROUP: group}
                made.append(row | {FOR_EVERY_PERIOD: not period})
        return pd.DataFrame(made, columns=[*keys, FOR_EVERY_PERIOD, *names])

    def _steps(self, versions: pd.DataFrame, name: str) -> list[tuple[float, Any]]:
        """An empty cell keeps the value before it. A row that has an end is a whole state."""
        steps = list(zip(versions[CHANGED_AT], versions[name], strict=True))
        steps = [(time, None if pd.isna(value) else value) for time, value in steps]
        return [step for step in steps if step[1] is not None or self._end_column]

    def _during(
        self, steps: list[tuple[float, Any]], name: str, span: Span, episode: Mapping[str, Any]
    ) -> Any:
        where = f"campaign {episode['campaign']}, period {episode['period']}"
        start = max((time for time, _ in steps if time <= span.start), default=-math.inf)
        held = [(time, value) for time, value in steps if start <= time <= span.last]
        if len(dict(held)) < len(set(held)):
            self._refuse(
                "ties",
                f"{where} has more than one {name} from the same {self._column}; keep one row",
            )
        held = [(time, None if _is_none(value) else value) for time, value in held]
        if not held:
            if steps and name in TARGETS and not _is_none(steps[0][1]):
                self._tell_of_late_start(name, episode, "after", "so it has none there")
            return None
        # Only the log can say what held before the history starts. Otherwise the campaign was new.
        if held[0][0] > span.start and (name in CAPS or pd.notna(episode.get(f"{name}_low"))):
            held.insert(0, (-math.inf, None))
        elif held[0][0] > span.start and name in CONSTRAINTS and held[0][1] is not None:
            self._tell_of_late_start(name, episode, "during", "and has it for that whole period")
        first, later = held[0][1], tuple(_distinct(held))[1:]
        if not later or self._config.campaigns.when_changed == "last" or name in FLIGHT_COLUMNS[1:]:
            return held[-1][1]
        if not self._config.campaigns.sets(name) or name in CAPS:
            self._refuse_change(name, span, where, [value for _, value in later])
        return held[-1][1] if name == "budget_type" else Changes(first, later)

    def _refuse_change(self, name: str, span: Span, where: str, values: list[Any]) -> None:
        change = f"by column {self._column}, {name} changes within {where}"
        last = 'To take the last value, set campaigns.when_changed = "last"'
        if name == "budget_type" or (name in CONSTRAINTS and None in values):
            self._refuse("kind", f"{change}, to another kind or to none. {last}")
        elif not span.has_times:
            self._refuse("time", f"{change}, but the log's times of day are not read. {last}")
        elif self._config.campaigns.when_changed == "refuse" and name in CONSTRAINTS:
            self._refuse(
                "refuse",
                f'{change}. To follow it, set campaigns.when_changed = "as_logged"',
            )
            reason = f"{name} changes within a period"
            self._remarks.guesses.append(Guess("campaigns.when_changed", "as_logged", reason))

    def _tell_of_late_start(
        self, name: str, episode: Mapping[str, Any], when: str, outcome: str
    ) -> None:
        is_known = pd.notna(episode[f"{name}_low"]) or self._config.campaigns.sets(name)
        if is_known or episode["period"] in self._config.periods.calibrate:
            return
        if name == "budget" and episode["period"] != self._first_periods[episode["campaign"]]:
            self._refuse(
                "late",
                f"by column {self._column}, campaign {episode['campaign']} got its first budget "
                f"during period {episode['period']}, but it ran before; add its earlier one",
            )
        else:
            self._once(
                when,
                self._remarks.warn,
                f"by column {self._column}, campaign {episode['campaign']} got its first {name} "
                f"{when} period {episode['period']}, {outcome}. Add any earlier row",
            )

    def _refuse_expired(
        self, versions: pd.DataFrame, span: Span, episode: Mapping[str, Any]
    ) -> None:
        if not self._end_column or (begun := versions[versions[CHANGED_AT] <= span.last]).empty:
            return
        if begun[VALID_TO].iloc[-1] < span.last:
            self._refuse(
                "expired",
                f"by column {self._end_column}, the latest row of campaign {episode['campaign']} "
                f"ended before period {episode['period']}; add a row for what held then. "
                f"{way_out(VALID_TO)}",
            )

    def _refuse(self, kind: str, text: str) -> None:
        self._once(kind, self._remarks.refuse, text)

    def _once(self, kind: str, tell: Callable[[str], None], text: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            tell(text)


def _is_none(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value < 0)


def _distinct(steps: list[tuple[float, Any]]) -> Iterator[tuple[float, Any]]:
    return (step for at, step in enumerate(steps) if not at or step[1] != steps[at - 1][1])
