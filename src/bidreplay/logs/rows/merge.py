"""Joining small blocks before they leave a task.

A chunk of a log with many campaigns holds a few rows of each, and engines pay by the block.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.logs.rows import blocks
from bidreplay.logs.rows.blocks import Kind

_SMALL_ROWS = 1000
_HELD_BYTES = 96 << 20
_HELD_BATCHES = 2_000


def merge_small_blocks(
    batches: Iterable[pa.RecordBatch], block_bytes: int, slice_bits: int | None
) -> Iterator[pa.RecordBatch]:
    """Yield a task's blocks, with each episode's small ones joined up to `block_bytes`."""
    held: list[pa.RecordBatch] = []
    notes: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        if blocks.holds(batch, Kind.NOTES):
            notes.append(batch)
        elif blocks.holds(batch, Kind.ROWS) and _has_small_blocks(batch, block_bytes):
            held.append(batch)
            size += batch.nbytes
        else:
            yield batch
        if len(notes) == _HELD_BATCHES:
            yield _take_all(notes)
        if size >= _HELD_BYTES or len(held) == _HELD_BATCHES:
            yield _join(_take_all(held), block_bytes, slice_bits)
            size = 0
    if notes:
        yield _take_all(notes)
    if held:
        yield _join(_take_all(held), block_bytes, slice_bits)


def _has_small_blocks(batch: pa.RecordBatch, block_bytes: int) -> bool:
    has_room = batch.column("payload").nbytes < len(batch) * block_bytes // 2
    return has_room and pc.mean(batch.column("rows")).as_py() < _SMALL_ROWS


def _take_all(held: list[pa.RecordBatch]) -> pa.RecordBatch:
    [batch] = pa.Table.from_batches(held).combine_chunks().to_batches()
    held.clear()
    return batch


def _join(batch: pa.RecordBatch, block_bytes: int, slice_bits: int | None) -> pa.RecordBatch:
    """Blocks whose constraints differ stay apart, so that an error can name each file."""
    episodes = [_codes(batch.column(name)) for name in ("campaign", "period")]
    order = np.lexsort([batch.column("first").to_numpy(), *episodes])
    batch = batch.take(order)
    data, offsets = blocks.payload_bytes(batch)
    keys = [codes[order] for codes in episodes] + [offsets[:-1] // np.int64(block_bytes)]
    keys += [_codes(batch.column(name)) for name in (*blocks.CONSTRAINT_RANGES, "category")]
    if slice_bits is not None:
        keys.append(batch.column("first").to_numpy() >> slice_bits)
    starts = np.flatnonzero(np.any([np.diff(key, prepend=key[0] - 1) != 0 for key in keys], axis=0))
    last_times = batch.column("last_time").to_numpy(zero_copy_only=False)
    return blocks.with_columns(
        blocks.with_columns(batch, payload=pa.nulls(len(batch), pa.binary())).take(starts),
        rows=np.add.reduceat(batch.column("rows").to_numpy(), starts),
        digest=np.add.reduceat(batch.column("digest").to_numpy(), starts),
        last_time=pa.array(np.fmax.reduceat(last_times, starts), from_pandas=True),
        payload=blocks.payloads(data, offsets[np.append(starts, len(batch))]),
    )


def _codes(column: pa.Array) -> np.ndarray:
    return pc.dictionary_encode(column, null_encoding="encode").indices.to_numpy()
