"""On a worker: from the batches that Spark reads to chunks of cells, for a consumer."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from itertools import groupby, pairwise
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bidreplay import limits
from bidreplay.errors import InputError
from bidreplay.identifiers import as_day, day_spellings
from bidreplay.logs.sources import Source
from bidreplay.logs.survey.headers import SESSION_ZONE
from bidreplay.logs.text import compression
from bidreplay.logs.text.dialect import line_too_long
from bidreplay.logs.text.parse import Chunk, parse

_CHUNK_ROWS = 500_000
SourcesByFile = dict[int, list[Source]]
Consumer = Callable[[Iterable[Chunk], Source], Iterator[pa.RecordBatch]]


def runs(
    batches: Iterable[pa.RecordBatch], keys: list[str]
) -> Iterator[tuple[tuple[int, ...], Iterator[pa.RecordBatch]]]:
    """The rows of each file or split in turn. A task reads them one after another."""

    def pieces() -> Iterator[tuple[tuple[int, ...], pa.RecordBatch]]:
        for batch in filter(len, batches):
            columns = [batch.column(key).to_numpy() for key in keys]
            changed = np.zeros(len(batch) - 1, bool)
            for column in columns:
                changed |= column[1:] != column[:-1]
            for start, stop in pairwise([0, *(np.flatnonzero(changed) + 1), len(batch)]):
                yield (
                    tuple(int(column[start]) for column in columns),
                    batch.slice(start, stop - start),
                )

    for key, run in groupby(pieces(), lambda piece: piece[0]):
        yield key, (batch for _, batch in run)


def _sources(files: SourcesByFile, key: int) -> list[Source]:
    if key not in files:
        raise OSError("a file of the log changed while it was read; run again once it is complete")
    return files[key]


def typed_blocks(
    batches: Iterable[pa.RecordBatch], files: SourcesByFile, roles: list[str], consume: Consumer
) -> Iterator[pa.RecordBatch]:
    for key, run in runs(batches, ["file"] if len(files) > 1 else []):
        [source] = _sources(files, key[0]) if key else next(iter(files.values()))
        yield from consume(_typed_chunks(run, source, roles), source)


def _typed_chunks(
    batches: Iterator[pa.RecordBatch], source: Source, roles: list[str]
) -> Iterator[Chunk]:
    while True:
        held, rows = [], 0
        for batch in batches:
            held.append(batch)
            if (rows := rows + len(batch)) >= _CHUNK_ROWS:
                break
        if not held:
            return
        cells = dict(zip(roles, pa.Table.from_batches(held).columns, strict=False))
        for role, kind in source.types.items():
            if role not in cells and pa.types.is_null(kind):
                cells[role] = pa.nulls(rows)
            elif pa.types.is_timestamp(kind) and kind.tz != SESSION_ZONE:
                cells[role] = cells[role].cast(kind)
        yield Chunk(pa.table(cells))


def whole_file_blocks(
    batches: Iterable[pa.RecordBatch], files: SourcesByFile, consume: Consumer
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for content, key in zip(
            batch.column("content"), batch.column("file").to_pylist(), strict=True
        ):
            file = pa.BufferReader(content.as_buffer())
            yield from _file_blocks(file, _sources(files, key), consume)


def spooled_blocks(
    batches: Iterable[pa.RecordBatch], sources: list[Source], consume: Consumer
) -> Iterator[pa.RecordBatch]:
    """One large file, which arrives cut at each byte 10, is put together again on local disk."""
    scratch = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0] or None
    size = sources[0].size
    with tempfile.TemporaryFile(dir=scratch) as file:
        for batch in filter(len, batches):
            file.write(_joined(batch.column("line")))
        # Spark may drop a UTF-8 byte-order mark, and the last piece may gain a byte.
        if not size - 3 <= file.tell() <= size + 1:
            raise OSError(f"{sources[0].name} has {size:,} bytes, and {file.tell():,} arrived")
        file.truncate(min(file.tell(), size))
        yield from _file_blocks(file, sources, consume)


def _file_blocks(
    file: IO[bytes], sources: list[Source], consume: Consumer
) -> Iterator[pa.RecordBatch]:
    for source in sources:
        yield from consume(file_chunks(file, source), source)


def file_chunks(file: IO[bytes], source: Source) -> Iterator[Chunk]:
    """A source's cells, read by Arrow alone."""
    if source.dialect:
        pieces = compression.expand(file, source.member, source.name, limits.LINE_BYTES // 4)
        return parse(pieces, source)
    if source.stored == "parquet":
        return table_chunks(pq.ParquetFile(file).iter_batches(_CHUNK_ROWS), source)
    from pyarrow import orc  # not in every build of Arrow

    return table_chunks(orc.ORCFile(file).read().to_batches(), source)


def row_group_blocks(
    batches: Iterable[pa.RecordBatch],
    plan: Sequence[Sequence[tuple[int, int]]],
    sources: Sequence[Source],
    consume: Consumer,
    periods: frozenset[str] | None,
) -> Iterator[pa.RecordBatch]:
    """`plan` has each task's sources and row groups, and `batches` name the tasks."""
    for task in (task for batch in batches for task in batch.column("id").to_pylist()):
        for index, parts in groupby(plan[task], lambda part: part[0]):
            source = sources[index]
            yield from consume(_row_groups(source, [group for _, group in parts], periods), source)


def _row_groups(
    source: Source, groups: list[int], periods: frozenset[str] | None
) -> Iterator[Chunk]:
    names = {role: source.header[position] for role, position in source.positions.items()}
    as_codes = [
        names[role]
        for role in ("campaign", "period")
        if source.types.get(role) == pa.string() and "." not in names[role]
    ]
    try:
        with pq.ParquetFile(source.path.removeprefix("file:"), read_dictionary=as_codes) as file:
            held = file.metadata
            if (
                tuple(held.row_group(at).num_rows for at in range(held.num_row_groups))
                != source.row_groups
            ):
                raise InputError(
                    f"{source.name} changed while it was read; run again once it is complete"
                )
            wanted = [
                at for at in groups if _may_hold(held.row_group(at), names.get("period"), periods)
            ]
            batches = (
                file.iter_batches(
                    _CHUNK_ROWS, wanted, sorted(set(names.values())), use_threads=False
                )
                if wanted
                else ()
            )
            for chunk in table_chunks(batches, source):
                yield Chunk(_with_zones(chunk.cells, source))
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{source.name} is damaged, or was removed: {error}") from None


def _with_zones(cells: pa.Table, source: Source) -> pa.Table:
    """Spark's old timestamps are instants, though Arrow reads them with no zone."""
    for role, kind in source.types.items():
        if getattr(kind, "tz", None) == SESSION_ZONE:
            column = cells[role].cast(pa.timestamp("us", source.zone), safe=False)
            cells = cells.set_column(cells.column_names.index(role), role, column)
    return cells


def _may_hold(
    group: pq.RowGroupMetaData, column: str | None, periods: frozenset[str] | None
) -> bool:
    """False if all its rows are of one period, and that is not wanted."""
    for chunk in map(group.column, range(group.num_columns)) if periods and column else ():
        facts = chunk.statistics if chunk.path_in_schema == column else None
        if facts and facts.has_min_max and facts.null_count == 0 and facts.min == facts.max:
            plain = type(facts.min) in (int, date) or as_day(str(facts.min))
            return not plain or not day_spellings(str(facts.min)).isdisjoint(periods or ())
    return True


def table_chunks(batches: Iterable[pa.RecordBatch], source: Source) -> Iterator[Chunk]:
    done = 0
    for batch in batches:
        for start in range(0, len(batch), _CHUNK_ROWS):
            table = pa.Table.from_batches([batch.slice(start, _CHUNK_ROWS)])
            cells = {role: source.leaves[p].of(table) for role, p in source.positions.items()}
            yield Chunk(pa.table(cells), np.arange(done + 1, done + len(table) + 1))
            done += len(table)


def line_blocks(
    batches: Iterable[pa.RecordBatch], files: SourcesByFile, consume: Consumer
) -> Iterator[pa.RecordBatch]:
    for (key, start), run in runs(batches, ["file", "start"]):
        [source] = _sources(files, key)
        pieces = (_short_lines(batch.column("line"), source) for batch in run)
        yield from consume(parse(pieces, source, start), source)


def _short_lines(lines: pa.Array, source: Source) -> bytes:
    if pc.max(pc.binary_length(lines)).as_py() > limits.LINE_BYTES:
        raise line_too_long(source.name)
    return _joined(lines)


def _joined(lines: pa.Array) -> bytes:
    """Arrow keeps the values of a column end to end, which here is the text itself."""
    _, offsets, data = lines.buffers()
    bounds = np.frombuffer(offsets, np.int64 if pa.types.is_large_binary(lines.type) else np.int32)
    return bytes(memoryview(data)[bounds[lines.offset] : bounds[lines.offset + len(lines)]])
