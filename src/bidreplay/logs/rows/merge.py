"""Joining small blocks before they leave a task.

A chunk of a log with many campaigns holds a few rows of each, and Spark's cost is by the block.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.logs.rows import blocks, spill
from bidreplay.logs.sources import Reading

_SMALL_ROWS = 100
_HELD_BYTES = 96 << 20
_TERMS = [f"{name}_{end}" for name in blocks.CONSTANTS for end in ("low", "high")]


def finish(batches: Iterable[pa.RecordBatch], reading: Reading) -> Iterator[pa.RecordBatch]:
    """A task's blocks as Spark gets them."""
    for batch in _merged(batches, reading):
        if reading.spill and _holds_rows(batch):
            batch = _with(batch, payload=spill.write(reading.spill, *_bytes_of(batch)))
        yield batch


def _merged(batches: Iterable[pa.RecordBatch], reading: Reading) -> Iterator[pa.RecordBatch]:
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        if _holds_rows(batch) and pc.mean(batch.column("rows")).as_py() < _SMALL_ROWS:
            held.append(batch)
            size += batch.nbytes
        else:
            yield batch
        if size >= _HELD_BYTES:
            yield _join(held, reading)
            size = 0
    if held:
        yield _join(held, reading)


def _join(held: list[pa.RecordBatch], reading: Reading) -> pa.RecordBatch:
    """Empties `held`. Blocks whose terms differ stay apart, so that an error can name each file."""
    [batch] = pa.Table.from_batches(held).combine_chunks().to_batches()
    held.clear()
    episodes = [_codes(batch.column(name)) for name in ("campaign", "period")]
    order = np.lexsort([batch.column("first").to_numpy(), *episodes])
    batch = batch.take(order)
    data, offsets = _bytes_of(batch)
    keys = [codes[order] for codes in episodes] + [offsets[:-1] // np.int64(reading.block_bytes)]
    keys += [_codes(batch.column(name)) for name in (*_TERMS, "category")]
    if (bits := reading.format.slice_bits(reading.config)) is not None:
        keys.append(batch.column("first").to_numpy() >> bits)
    starts = np.flatnonzero(np.any([np.diff(key, prepend=key[0] - 1) != 0 for key in keys], axis=0))
    return _with(
        _with(batch, payload=pa.nulls(len(batch), pa.binary())).take(starts),
        rows=np.add.reduceat(batch.column("rows").to_numpy(), starts),
        digest=np.add.reduceat(batch.column("digest").to_numpy(), starts),
        payload=blocks.payloads(data, offsets[np.append(starts, len(batch))]),
    )


def _holds_rows(batch: pa.RecordBatch) -> bool:
    return len(batch) > 0 and batch.column("kind")[0].as_py() == blocks.ROWS


def _codes(column: pa.Array) -> np.ndarray:
    return pc.dictionary_encode(column, null_encoding="encode").indices.to_numpy()


def _bytes_of(batch: pa.RecordBatch) -> tuple[np.ndarray, np.ndarray]:
    """The payloads end to end, and the bounds of each."""
    _, offsets, data = batch.column("payload").buffers()
    bounds = np.frombuffer(offsets, np.int32, len(batch) + 1).astype(np.int64)
    return np.frombuffer(data, np.uint8, bounds[-1]), bounds


def _with(batch: pa.RecordBatch, **columns: pa.Array | np.ndarray) -> pa.RecordBatch:
    arrays = [columns.get(name, batch.column(name)) for name in blocks.SCHEMA.names]
    return pa.RecordBatch.from_arrays(arrays, schema=blocks.SCHEMA)
