"""On a Spark worker: from the batches that the JVM reads, to each source's chunks of cells."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay import limits
from bidreplay.engines.spark.layouts import Layouts
from bidreplay.errors import InputError
from bidreplay.logs import readers
from bidreplay.logs.read_errors import changed_error
from bidreplay.logs.sources import ENGINE_ZONE, Source
from bidreplay.logs.text.dialect import line_too_long
from bidreplay.logs.text.parse import Chunk, parse

SourcesByFile = dict[int, list[Source]]  # by the key that tells a file's rows from others
SourceChunks = Iterator[tuple[Source, Iterator[Chunk]]]


def runs_of_keys(
    batches: Iterable[pa.RecordBatch], keys: list[str]
) -> Iterator[tuple[tuple[int, ...], Iterator[pa.RecordBatch]]]:
    """Yield each run of rows with equal keys, such as the rows of one file."""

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


def typed_files(
    batches: Iterable[pa.RecordBatch], files: SourcesByFile, roles: list[str]
) -> SourceChunks:
    """Read parquet, ORC or a table, whose columns arrive in the order of `roles`."""
    for key, run in runs_of_keys(batches, ["file"] if len(files) > 1 else []):
        [source] = _sources(files, key[0]) if key else next(iter(files.values()))
        yield source, _typed_chunks(run, source, roles)


def whole_files(batches: Iterable[pa.RecordBatch], files: SourcesByFile | Layouts) -> SourceChunks:
    """Read files that each arrive as one binary value, with their key or their description."""
    for batch in batches:
        for content, key in zip(
            batch.column("content"), batch.column("file").to_pylist(), strict=True
        ):
            if key is None:
                raise _changed()
            file = pa.BufferReader(content.as_buffer())
            for source in (
                files.sources(key) if isinstance(files, Layouts) else _sources(files, key)
            ):
                yield source, readers.file_chunks(file, source)


def spooled_file(batches: Iterable[pa.RecordBatch], sources: list[Source]) -> SourceChunks:
    """Read one large file, which arrives cut at each newline byte, by rebuilding it on disk."""
    scratch = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0] or None
    size = sources[0].size
    with tempfile.TemporaryFile(dir=scratch) as file:
        for batch in filter(len, batches):
            file.write(_joined(batch.column("line")))
        # Spark may drop a UTF-8 byte-order mark, and the last piece may gain a byte.
        if not size - 3 <= file.tell() <= size + 1:
            raise OSError(f"{sources[0].name} has {size:,} bytes, and {file.tell():,} arrived")
        file.truncate(min(file.tell(), size))
        for source in sources:
            yield source, readers.file_chunks(file, source)


def split_text_files(batches: Iterable[pa.RecordBatch], files: SourcesByFile) -> SourceChunks:
    """Read large text files, which arrive as lines."""
    for (key, start), run in runs_of_keys(batches, ["file", "start"]):
        [source] = _sources(files, key)
        pieces = (_short_lines(batch.column("line"), source) for batch in run)
        yield source, parse(pieces, source, start)


def local_files(batches: Iterable[pa.RecordBatch], periods: frozenset[str] | None) -> SourceChunks:
    """Read files that the worker opens itself. The batches hold only which parts of them."""
    for batch in batches:
        for parts in batch.column("parts").to_pylist():
            yield from readers.read_parts(pickle.loads(parts), periods)


def _sources(files: SourcesByFile, key: int) -> list[Source]:
    if key not in files:
        raise _changed()
    return files[key]


def _changed() -> InputError:
    return changed_error("a file of the log")


def _typed_chunks(
    batches: Iterator[pa.RecordBatch], source: Source, roles: list[str]
) -> Iterator[Chunk]:
    while True:
        held, rows = [], 0
        for batch in batches:
            held.append(batch)
            if (rows := rows + len(batch)) >= readers.CHUNK_ROWS:
                break
        if not held:
            return
        cells = dict(zip(roles, pa.Table.from_batches(held).columns, strict=False))
        for role, kind in source.types.items():
            if role not in cells and pa.types.is_null(kind):
                cells[role] = pa.nulls(rows)
            elif pa.types.is_timestamp(kind) and kind.tz != ENGINE_ZONE:
                cells[role] = cells[role].cast(kind)
        yield Chunk(pa.table(cells))


def _short_lines(lines: pa.Array, source: Source) -> bytes:
    if pc.max(pc.binary_length(lines)).as_py() > limits.LINE_BYTES:
        raise line_too_long(source.name)
    return _joined(lines)


def _joined(lines: pa.Array) -> bytes:
    """Return a column's values end to end, which is how Arrow already stores them."""
    _, offsets, data = lines.buffers()
    bounds = np.frombuffer(offsets, np.int64 if pa.types.is_large_binary(lines.type) else np.int32)
    return bytes(memoryview(data)[bounds[lines.offset] : bounds[lines.offset + len(lines)]])
