"""Reading sources with Arrow, as chunks of cells. A large file is read in several parts."""

import os
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from functools import cache
from itertools import groupby, pairwise
from operator import attrgetter
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bidreplay import limits
from bidreplay.identifiers import as_day, day_spellings
from bidreplay.logs import avro
from bidreplay.logs.read_errors import changed_error, read_errors_named
from bidreplay.logs.sources import ENGINE_ZONE, Source
from bidreplay.logs.text import compression
from bidreplay.logs.text.parse import Chunk, parse
from bidreplay.parquet import open_parquet

CHUNK_ROWS = 500_000
_PIECE_BYTES = limits.LINE_BYTES // 4
_TEXT_PART_BYTES = 128 << 20  # as in Spark


class FilePart(NamedTuple):
    """A part of a local file that one task reads: by default, all of it."""

    source: Source
    estimated_rows: int
    row_group: int | None = None  # of parquet
    byte_range: range | None = None  # of uncompressed text; it holds whole lines


def split_into_parts(source: Source) -> list[FilePart]:
    if source.stored == "parquet":
        return [FilePart(source, rows, group) for group, rows in enumerate(source.row_groups)]
    splittable = source.dialect and not source.codec and not source.needs_whole_file
    if not splittable or source.size <= _TEXT_PART_BYTES:
        return [FilePart(source, source.estimated_rows)]
    bounds = [0, *_line_starts(source), source.size]
    rows = source.estimated_rows // (len(bounds) - 1)
    return [FilePart(source, rows, byte_range=range(*ends)) for ends in pairwise(bounds)]


def read_parts(
    parts: Iterable[FilePart], periods: frozenset[str] | None
) -> Iterator[tuple[Source, Iterator[Chunk]]]:
    """Yield each source with its chunks. Row groups of periods not in `periods` may be skipped."""
    for source, same_source in groupby(parts, attrgetter("source")):
        yield source, _read(source, list(same_source), periods)


def file_chunks(file: IO[bytes], source: Source) -> Iterator[Chunk]:
    """Yield the cells of a whole open file."""
    if source.dialect:
        pieces = compression.expand(file, source.member, source.name, _PIECE_BYTES)
        yield from parse(pieces, source)
        return
    with read_errors_named(source.name):
        if source.stored == "parquet":
            batches = _parquet_batches(file, source, range(len(source.row_groups)), None)
        elif source.stored == "avro":
            batches = avro.batches(file, source.name, _top_names(source))
        else:
            batches = _orc_batches(file, source)
        yield from _typed_chunks(batches, source)


def table_chunks(batches: Iterable[pa.RecordBatch], source: Source) -> Iterator[Chunk]:
    """Yield the wanted columns of Arrow batches, with the rows numbered from 1."""
    done = 0
    for batch in batches:
        for start in range(0, len(batch), CHUNK_ROWS):
            table = pa.Table.from_batches([batch.slice(start, CHUNK_ROWS)])
            cells = {role: source.leaves[at].of(table) for role, at in source.positions.items()}
            yield Chunk(pa.table(cells), np.arange(done + 1, done + len(table) + 1))
            done += len(table)


@cache
def machine_time_zone() -> str:
    """Return the zone that a JVM on this machine would take as its default."""
    import tzlocal  # only logs that Spark wrote need it

    return tzlocal.get_localzone_name() or "UTC"


def _read(source: Source, parts: list[FilePart], periods: frozenset[str] | None) -> Iterator[Chunk]:
    path = source.path.removeprefix("file:")
    with read_errors_named(source.name):
        if os.path.getsize(path) != source.size:
            raise changed_error(source.name)
        if source.stored == "parquet":
            groups = [part.row_group for part in parts]
            yield from _typed_chunks(_parquet_batches(path, source, groups, periods), source)
            return
        with open(path, "rb") as file:
            for part in parts:
                if part.byte_range:
                    yield from parse(_pieces(file, part.byte_range), source, part.byte_range.start)
                else:
                    yield from file_chunks(file, source)


def _line_starts(source: Source) -> Iterator[int]:
    """Yield the start of the first line after each multiple of the part size."""
    with open(source.path.removeprefix("file:"), "rb") as file:
        for offset in range(_TEXT_PART_BYTES, source.size, _TEXT_PART_BYTES):
            file.seek(offset)
            ahead = file.read(min(limits.LINE_BYTES, _TEXT_PART_BYTES))
            line_end = b"\n" if b"\n" in ahead else b"\r"
            if line_end in ahead and (start := offset + ahead.index(line_end) + 1) < source.size:
                yield start


def _pieces(file: IO[bytes], byte_range: range) -> Iterator[bytes]:
    file.seek(byte_range.start)
    for start in byte_range[::_PIECE_BYTES]:
        yield file.read(min(_PIECE_BYTES, byte_range.stop - start))


def _parquet_batches(
    stored: str | IO[bytes],
    source: Source,
    groups: Sequence[int | None],
    periods: frozenset[str] | None,
) -> Iterator[pa.RecordBatch]:
    names = {role: source.header[position] for role, position in source.positions.items()}
    as_dictionaries = [
        names[role]
        for role in ("campaign", "period")
        if source.types.get(role) == pa.string() and "." not in names[role]
    ]
    # In nanoseconds, Spark's timestamps of a far day such as 9999-12-31 would wrap around.
    with open_parquet(
        stored, read_dictionary=as_dictionaries, coerce_int96_timestamp_unit="us"
    ) as file:
        row_group = file.metadata.row_group
        if tuple(row_group(at).num_rows for at in range(file.num_row_groups)) != source.row_groups:
            raise changed_error(source.name)
        if periods and "period" in names:
            groups = _groups_with(periods, file, groups, names["period"])
        if groups:
            columns = sorted(set(names.values()))
            yield from file.iter_batches(CHUNK_ROWS, list(groups), columns, use_threads=False)


def _groups_with(
    periods: frozenset[str], file: pq.ParquetFile, groups: Sequence[Any], period_column: str
) -> Sequence[int]:
    """Return the row groups whose statistics don't show that they are of one other period."""
    # Arrow aborts the process if asked about an encrypted column, so ask about no other, and
    # first read from this one, which raises an ordinary error.
    next(file.iter_batches(1, groups[:1], [period_column], use_threads=False), None)
    places = file.reader.column_paths
    if (path := period_column.split(".")) not in places:
        return groups
    columns = (file.metadata.row_group(at).column(places.index(path)) for at in groups)
    return [at for at, column in zip(groups, columns, strict=True) if _may_hold(column, periods)]


def _may_hold(column: pq.ColumnChunkMetaData, periods: frozenset[str]) -> bool:
    stats = column.statistics
    if stats and stats.has_min_max and stats.null_count == 0 and stats.min == stats.max:
        unambiguous = type(stats.min) in (int, date) or as_day(str(stats.min))
        return not unambiguous or not day_spellings(str(stats.min)).isdisjoint(periods)
    return True


def _top_names(source: Source) -> set[str]:
    """Return the top-level columns that hold the wanted ones."""
    return {source.leaves[position].path[0] for position in source.positions.values()}


def _orc_batches(file: IO[bytes], source: Source) -> Iterator[pa.RecordBatch]:
    from pyarrow import orc  # not in every build of Arrow

    reader = orc.ORCFile(file)
    names = sorted(_top_names(source))
    # ORC takes a dot for nesting, so a name with one can't be asked for.
    columns = None if any("." in name for name in names) else names
    return (reader.read_stripe(stripe, columns) for stripe in range(reader.nstripes))


def _typed_chunks(batches: Iterable[pa.RecordBatch], source: Source) -> Iterator[Chunk]:
    """Yield chunks of a typed file as Spark reads them: unnumbered, and with its timestamps."""
    instants = [
        role for role, kind in source.types.items() if getattr(kind, "tz", "") == ENGINE_ZONE
    ]
    for chunk in table_chunks(batches, source):
        cells = chunk.cells
        for role in instants:
            column = cells[role]
            if source.stored == "orc" and not column.type.tz:  # it holds the writer's wall clock
                column = pc.assume_timezone(
                    column, machine_time_zone(), ambiguous="latest", nonexistent="latest"
                )
            column = column.cast(pa.timestamp("us", source.zone), safe=False)
            cells = cells.set_column(cells.column_names.index(role), role, column)
        yield Chunk(cells)
