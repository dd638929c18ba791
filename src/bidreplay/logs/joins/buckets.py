"""A hash partition of stored rows by their request id, so that one task sees all of an auction's.

The cells move as they are stored, since a row can't be validated until it has its outcomes.
"""

import io
import pickle
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bidreplay.logs.joins.ids import NO_ID, id_hashes, without_placeholders
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import blocks, origins
from bidreplay.logs.rows.blocks import Kind
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.logs.rows.rejects import Rejects
from bidreplay.logs.sources import Source
from bidreplay.logs.text.parse import Chunk
from bidreplay.settings.columns import REQUEST_ID

REQUEST_HASH = "@request"  # a column beside the cells
# Sorting blocks of cells by these puts each bucket together, and each payload's pieces in order.
BUCKET_ORDER = ("first", "digest", "rows")
BUCKET_ROWS = 1_000_000
_HELD_BYTES = 64 << 20
_COMPRESSION = 5  # a guess, which only sizes the buckets
_BUCKETS_OF_A_TABLE = 4_096  # whose size is not known
_MOST_ROWS_OF_A_REQUEST = 10_000  # in all campaigns; a commoner id would swamp its bucket
_FOLDER_ROLES = ("campaign", "period")


class Part(NamedTuple):
    """Rows of any files that are read in the same way."""

    source: Source  # one of them, which stands for all
    chunk: Chunk

    def take(self, rows: np.ndarray) -> "Part":
        return Part(self.source, self.chunk._replace(cells=self.chunk.cells.take(rows)))


def bucket_count(sources: Iterable[Source]) -> int:
    rows = 0
    for source in sources:
        if source.stored == "table":
            return _BUCKETS_OF_A_TABLE
        is_packed = source.codec or source.stored == "avro"
        rows += source.estimated_rows * (_COMPRESSION if is_packed else 1)
    return rows // BUCKET_ROWS + 1


def partition(
    sources: Iterable[tuple[Source, Iterable[Chunk]]], plan: ReadPlan, count: int, block_bytes: int
) -> Iterator[pa.RecordBatch]:
    """Yield blocks of cells whose `first` is their bucket, and the notes on each source."""
    held: list[Part] = []
    size = 0
    for source, chunks in sources:
        notes = ScanNotes()
        with notes.if_unreadable(source.name):
            for chunk in chunks:
                yield from _account_for(chunk, source, plan, notes)
                if len(chunk.cells):
                    held.append(_as_part(chunk, source))
                    size += held[-1].chunk.cells.nbytes
                if size >= _HELD_BYTES:
                    yield from _as_blocks(held, count, block_bytes)
                    held, size = [], 0
        yield blocks.json_blocks(Kind.NOTES, [notes.to_json()], source.rank)
    yield from _as_blocks(held, count, block_bytes)


def read_buckets(buckets: Iterable[np.ndarray], file_names: Sequence[str]) -> Iterator[list[Part]]:
    """Yield the rows of whole buckets, small ones together. Each is its payloads end to end."""
    held: list[Part] = []
    for payloads in buckets:
        stream = io.BytesIO(payloads.data)
        while stream.tell() < len(payloads):
            source, guessed, stored = pickle.load(stream)
            cells = pa.ipc.open_stream(stored).read_all()
            held.append(Part(source, Chunk(cells, guessed_encoding=guessed, files=file_names)))
        if sum(len(part.chunk.cells) for part in held) >= BUCKET_ROWS // 4:
            parts, held = list(map(_in_file_order, _concatenated(held))), []
            yield parts
    if held:
        yield list(map(_in_file_order, _concatenated(held)))


def _account_for(
    chunk: Chunk, source: Source, plan: ReadPlan, notes: ScanNotes
) -> Iterator[pa.RecordBatch]:
    """Note what only the file's own reader knows, such as its lines that are no rows."""
    notes.position = (source.rank, chunk.split_start)
    notes.counts.update(read=len(chunk.malformed), rejected=len(chunk.malformed))
    if chunk.totals:
        notes.warnings.add(f"passed over rows of totals in {source.name}")
    if source.rows is not None and not origins.export_of(source):
        notes.counts["read_where_counted"] += len(chunk.cells)
    rejects = Rejects(chunk, source, plan, notes)
    if rejected := rejects.report([])[1]:
        yield blocks.json_blocks(Kind.REJECTED, rejected, source.rank)


def _as_part(chunk: Chunk, source: Source) -> Part:
    """Return the rows with what their file says of them as columns, so that files can mix."""
    columns = dict(zip(chunk.cells.column_names, chunk.cells.columns, strict=True))
    columns |= origins.columns(chunk, source)
    columns[REQUEST_HASH] = id_hashes(chunk.column(REQUEST_ID, source, as_names=True))
    moved = [role for role in _FOLDER_ROLES if role in source.constants and role not in columns]
    columns |= {role: chunk.column(role, source, as_names=True) for role in moved}
    source = replace(
        source,
        header=(*source.header, *moved),
        positions=source.positions
        | {role: len(source.header) + at for at, role in enumerate(moved)},
        constants={role: cell for role, cell in source.constants.items() if role not in moved},
        rows=None,
        row_groups=(),
    )
    return Part(source, Chunk(pa.table(columns), guessed_encoding=chunk.guessed_encoding))


def _concatenated(parts: Iterable[Part]) -> Iterator[Part]:
    alike: dict[tuple[object, ...], list[Part]] = {}
    for part in sorted(parts, key=lambda part: part.source.rank):
        source, chunk = part
        layout = (
            tuple(map(source.column_name, source.positions)),
            tuple(source.constants.items()),
            source.dialect and source.dialect.decimal,
            chunk.guessed_encoding,
            tuple(zip(chunk.cells.column_names, chunk.cells.schema.types, strict=True)),
        )
        alike.setdefault(layout, []).append(part)
    for same in alike.values():
        tables = [part.chunk.cells for part in same]
        columns = {
            name: pa.chunked_array([piece for one in tables for piece in one[name].chunks])
            for name in tables[0].column_names
        }
        cells = pa.table(columns).combine_chunks()
        yield Part(same[0].source, same[0].chunk._replace(cells=cells))


def _in_file_order(part: Part) -> Part:
    places = part.chunk.cells[origins.PLACE].to_numpy()
    return part if (np.diff(places) >= 0).all() else part.take(np.argsort(places, kind="stable"))


def _as_blocks(held: list[Part], count: int, block_bytes: int) -> Iterator[pa.RecordBatch]:
    for source, chunk in _concatenated(held):
        ids = chunk.cells[REQUEST_HASH].to_numpy()
        ids = without_placeholders(ids, ids, _MOST_ROWS_OF_A_REQUEST)
        cells = chunk.cells.drop_columns([REQUEST_HASH]).append_column(REQUEST_HASH, pa.array(ids))
        buckets = np.where(ids == NO_ID, np.arange(len(ids)), ids) % count
        order = np.argsort(buckets.astype(np.min_scalar_type(count)), kind="stable")
        present, starts = np.unique(buckets[order], return_index=True)
        pieces: dict[str, list[object]] = {name: [] for name in (*BUCKET_ORDER, "payload")}
        for bucket, (start, stop) in zip(present, pairwise([*starts, len(ids)]), strict=True):
            stored = _serialized(cells.take(order[start:stop]))
            payload, name = (
                pickle.dumps((source, chunk.guessed_encoding, stored)),
                secrets.randbits(63),
            )
            for offset in range(0, len(payload), block_bytes):
                piece = (int(bucket), name, offset, payload[offset : offset + block_bytes])
                for column, value in zip(pieces.values(), piece, strict=True):
                    column.append(value)
        yield blocks.make_batch(pieces | {"kind": [int(Kind.CELLS)] * len(pieces["payload"])})


def _serialized(cells: pa.Table) -> bytes:
    sink, options = (
        pa.BufferOutputStream(),
        pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False),
    )
    with pa.ipc.new_stream(sink, cells.schema, options=options) as writer:
        writer.write_table(cells)
    return sink.getvalue().to_pybytes()
