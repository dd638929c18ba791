"""Giving the columns of one source their roles."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from bidreplay.logs import guesses
from bidreplay.logs.columns import (
    FEATURE,
    IDENTITY,
    SPARE_PCTR,
    SPARE_TIME,
    WATCHED,
    WantedColumn,
    column_of,
    loose_name,
    match_columns,
    plain_name,
)
from bidreplay.logs.schema.files import LogFile, folder_day
from bidreplay.logs.schema.headers import InspectedSource
from bidreplay.logs.sources import Source
from bidreplay.logs.text import dialect
from bidreplay.settings.columns import (
    IMPRESSION_ID,
    JOIN_COLUMNS,
    LOG_COLUMNS,
    ORDER_ID,
    REQUEST_ID,
)
from bidreplay.settings.config import Log

_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
_SAMPLE_CELLS = 300
_NAMES_A_SLOT = re.compile(r"(imp|impression|slot)\.?(u?u?id|guid|key|index)\d*$")


def is_plain(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_time(kind) or pa.types.is_duration(kind))


def assign_roles(
    inspected: InspectedSource,
    wanted: Sequence[WantedColumn],
    settings: Log,
    file: LogFile | None = None,
) -> Source:
    """Return the source with the place of each wanted column, in its header or its folders."""
    source, rows = inspected
    # A list under a standard name, such as a bid request's `cur`, is not our column.
    lists = {leaf.path[0] for leaf in source.leaves if not is_plain(leaf.kind)}
    wanted = [
        replace(column, aliases=()) if lists.intersection(column.aliases) else column
        for column in wanted
    ]
    positions = match_columns(source.header, wanted, source.name)
    source = with_positions(source, positions)
    if source.leaves:
        kinds = {role: source.leaves[position].kind for role, position in positions.items()}
        numeric = [role for role in kinds if any(test(kinds[role]) for test in _NUMERIC)]
    else:
        assert source.dialect is not None
        cells = {role: [row[at] for row in rows if len(row) > at] for role, at in positions.items()}
        numeric = [
            role
            for role in cells
            if role.startswith(FEATURE) and dialect.looks_numeric(cells[role])
        ]
        numbers = [role for role in cells if _holds_numbers(role)]
        amounts = (cell for role in numbers for cell in cells[role][:_SAMPLE_CELLS])
        decimal = settings.decimal or dialect.detect_decimal(amounts, source.name)
        source = replace(source, dialect=replace(source.dialect, decimal=decimal))
    if file:
        day, day_above = folder_day(file.partitions), folder_day(file.above)
        source = replace(
            source,
            folders=tuple(key for key in file.partitions if key != "day" or not day),
            constants=_from_folders(file.partitions, wanted, positions),
            fallbacks=({"period": day_above.isoformat()} if day_above else {})
            | _from_folders(file.above, wanted, positions)
            | ({"period": day.isoformat()} if day else {}),
        )
    return replace(source, numeric=frozenset(numeric))


def _holds_numbers(role: str) -> bool:
    may_be_categories = role.startswith(FEATURE)
    return not may_be_categories and bool((column := column_of(role)) and column.range)


def with_positions(source: Source, positions: dict[str, int]) -> Source:
    typed = source.dialect is None
    types = {role: source.leaves[position].kind for role, position in positions.items() if typed}
    return replace(source, positions=positions, types=types)


def _from_folders(
    partitions: Mapping[str, str], wanted: Iterable[WantedColumn], taken: Iterable[str]
) -> dict[str, str]:
    if not (keys := list(partitions)):
        return {}
    found = {column.role: column.find_in(keys) for column in wanted if column.role not in taken}
    return {role: partitions[keys[at[0]]] for role, at in found.items() if at}


def unread_names(source: Source) -> list[str]:
    """Return the names of the columns that the run takes no values from."""
    used = {at for role, at in source.positions.items() if not role.startswith(WATCHED)}
    return [name for position, name in enumerate(source.header) if position not in used]


def watched_columns(
    sources: Sequence[Source], roles: set[str], settings: Log
) -> list[WantedColumn]:
    """Return columns that every source has, and that are read only to check or name others."""
    common = _in_every_source(unread_names(sources[0]), sources)
    watched = []
    if not roles & {"impression"} and ("auction" in roles or "time" not in roles):
        watched += [
            WantedColumn(SPARE_TIME, name, False)
            for name in common
            if guesses.looks_like_time(name)
        ][:1]
    if "pcvr" in roles and "pctr" not in roles and settings.pcvr_given_click is None:
        named = [
            name
            for name in common
            if plain_name(name) == plain_name(settings.columns.get("pctr", ""))
        ]
        named = named or guesses.candidates(["pctr"], common, ()).get("pctr", [])
        watched += [WantedColumn(SPARE_PCTR, name, False) for name in named[:1]]
    if "campaign_name" not in settings.columns:
        named = [name for name in common if loose_name(name) == "campaignname"]
        watched += [WantedColumn("campaign_name", name, False) for name in named[:1]]
    if settings.drop_repeats:
        ordered = roles & {"auction", "time", "impression"}
        distinguishing = [name for name in common if guesses.looks_like_id(name) or not ordered]
        watched += [
            WantedColumn(IDENTITY + name, name, False)
            for name in distinguishing
            if loose_name(name) != loose_name(ORDER_ID)  # a join repeats an auction for each
        ]
    return watched


def join_columns(sources: Sequence[Source], settings: Log) -> list[WantedColumn]:
    """Return the columns that say which rows are of one auction, if the config names none."""
    if settings.columns.get(REQUEST_ID) == "":
        return []
    first = sources[0]
    taken = {
        at for role, at in first.positions.items() if role in (*JOIN_COLUMNS, "campaign", "user")
    }
    names = [
        name
        for at, name in enumerate(first.header)
        if at not in taken and name.strip() not in settings.ignore
    ]
    free, found = _in_every_source(names, sources), []
    for role in (role for role in JOIN_COLUMNS if role not in settings.columns):
        column = WantedColumn(role, role, False, aliases=LOG_COLUMNS[role].also_read_as)
        positions = column.find_in(free)
        if role == REQUEST_ID and not (positions and _names_a_request(free[positions[0]])):
            positions = [at for at, name in enumerate(free) if _names_a_request(name)] or positions
        if role == IMPRESSION_ID and not positions:
            positions = [
                at for at, name in enumerate(free) if _NAMES_A_SLOT.search(loose_name(name))
            ]
        if positions:
            found.append(WantedColumn(role, free.pop(positions[0]), False))
        elif role == REQUEST_ID:
            break
    return found


def with_join_columns(sources: Sequence[Source], settings: Log) -> Source:
    """Return the first source, with the roles of those columns."""
    first = sources[0]
    found = match_columns(first.header, join_columns(sources, settings), first.name)
    return with_positions(first, first.positions | found)


def _names_a_request(name: str) -> bool:
    """Return whether it is a name such as `ssp_auction_id`, which outranks an impression's id."""
    return bool(re.search(r"(req|request|auction)\.?(u?u?id|guid|key)\d*$", loose_name(name)))


def _in_every_source(names: Iterable[str], sources: Sequence[Source]) -> list[str]:
    headers = [
        [
            plain_name(name)
            for position, name in enumerate(source.header)
            if source.dialect or is_plain(source.leaves[position].kind)
        ]
        for source in {source.header: source for source in sources}.values()
    ]
    return [
        name
        for name in names
        if name.strip() and all(header.count(plain_name(name)) == 1 for header in headers)
    ]


def assign_every_column(inspected: InspectedSource, file: LogFile, settings: Log) -> Source:
    """Return the source as an input of `log.query`, with each column's name as its role."""
    names = [name for name in inspected.source.header if name.strip()]
    source = assign_roles(
        inspected, [WantedColumn(plain_name(name), name, True) for name in names], settings
    )
    if source.dialect and source.dialect.delimiter != ",":
        cells = (cell for row in inspected.sample[:100] for cell in row)
        decimal = settings.decimal or dialect.detect_decimal(cells, source.name)
        source = replace(source, dialect=replace(source.dialect, decimal=decimal))
    folders = file.partitions
    return replace(
        source,
        constants={key: value for key, value in folders.items() if key not in source.positions},
    )
