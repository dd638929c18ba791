"""Giving the columns of one source their roles."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from bidreplay.logs import guesses
from bidreplay.logs.columns import (
    FEATURE,
    IDENTITY,
    SPARE_TIME,
    Wanted,
    match_columns,
    plain_name,
)
from bidreplay.logs.rows.ranges import RANGES
from bidreplay.logs.sources import Source
from bidreplay.logs.survey.files import LogFile, folder_day
from bidreplay.logs.survey.headers import Inspected
from bidreplay.logs.text import dialect
from bidreplay.settings.config import Log

_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
_SAMPLE_CELLS = 300


def is_plain(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_time(kind) or pa.types.is_duration(kind))


def cast_roles(
    inspected: Inspected, wanted: Sequence[Wanted], settings: Log, file: LogFile | None = None
) -> Source:
    source, rows = inspected
    positions = match_columns(source.header, wanted, source.name)
    source = with_positions(source, positions)
    if source.leaves:
        kinds = {role: source.leaves[position].kind for role, position in positions.items()}
        numeric = [role for role in kinds if any(test(kinds[role]) for test in _NUMERIC)]
    else:
        assert source.dialect is not None
        cells = {role: [row[p] for row in rows if len(row) > p] for role, p in positions.items()}
        numeric = [r for r in cells if r.startswith(FEATURE) and dialect.looks_numeric(cells[r])]
        amounts = (c for role in cells if role in RANGES for c in cells[role][:_SAMPLE_CELLS])
        decimal = settings.decimal or dialect.detect_decimal(amounts, source.name)
        source = replace(source, dialect=replace(source.dialect, decimal=decimal))
    if file:
        day, far_day = folder_day(file.partitions), folder_day(file.above)
        source = replace(
            source,
            folders=tuple(key for key in file.partitions if key != "day" or not day),
            constants=_from_folders(file.partitions, wanted, positions),
            spare=({"period": far_day.isoformat()} if far_day else {})
            | _from_folders(file.above, wanted, positions)
            | ({"period": day.isoformat()} if day else {}),
        )
    return replace(source, numeric=frozenset(numeric))


def with_positions(source: Source, positions: dict[str, int]) -> Source:
    typed = source.dialect is None
    types = {role: source.leaves[position].kind for role, position in positions.items() if typed}
    return replace(source, positions=positions, types=types)


def _from_folders(
    partitions: Mapping[str, str], wanted: Iterable[Wanted], taken: Iterable[str]
) -> dict[str, str]:
    names = {column.role: plain_name(column.name) for column in wanted if column.role not in taken}
    return {role: partitions[name] for role, name in names.items() if name in partitions}


def spare_names(source: Source) -> list[str]:
    watched = (SPARE_TIME, IDENTITY)
    used = {at for role, at in source.positions.items() if not role.startswith(watched)}
    return [name for position, name in enumerate(source.header) if position not in used]


def watched_columns(sources: Sequence[Source], roles: set[str], drop_repeats: bool) -> list[Wanted]:
    """Columns that every source has, and that are read only to check the others."""
    plain = [
        [
            plain_name(name)
            for position, name in enumerate(source.header)
            if not source.leaves or is_plain(source.leaves[position].kind)
        ]
        for source in {source.header: source for source in sources}.values()
    ]
    common = [
        name
        for name in spare_names(sources[0])
        if name.strip() and all(own.count(plain_name(name)) == 1 for own in plain)
    ]
    watched = []
    if not roles & {"impression"} and ("auction" in roles or "time" not in roles):
        watched += [Wanted(SPARE_TIME, n, False) for n in common if guesses.looks_like_time(n)][:1]
    if drop_repeats:
        ordered = roles & {"auction", "time", "impression"}
        telling = [name for name in common if guesses.looks_like_id(name) or not ordered]
        watched += [Wanted(IDENTITY + name, name, False) for name in telling]
    return watched
