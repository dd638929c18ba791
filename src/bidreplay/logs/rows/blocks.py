"""Blocks: runs of one episode's rows, packed as bytes.

Spark caches, sorts and shuffles a block for about the price of a row, so rows are packed as they
are validated and stay packed until the replay. Notes on what was wrong travel in the same stream.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.method.auctions import Auctions

ROWS, NOTE, REJECTED = 0, 1, 2
CONSTANTS = ("budget", "target_cpa")

SCHEMA = pa.schema(
    [
        ("kind", pa.int8()),
        ("campaign", pa.string()),
        ("period", pa.string()),
        ("first", pa.int64()),  # the first row's auction
        ("rows", pa.int64()),
        ("source", pa.int32()),
        *((f"{name}_{end}", pa.float64()) for name in CONSTANTS for end in ("low", "high")),
        ("category", pa.int32()),
        ("payload", pa.binary()),
    ]
)


@dataclass
class Rows:
    """Valid rows of any episodes, in any order."""

    campaigns: np.ndarray  # codes into ...
    campaign_names: list[str]
    periods: np.ndarray
    period_names: list[str]
    columns: dict[str, np.ndarray]

    def keep(self, rows: np.ndarray) -> None:
        self.campaigns, self.periods = self.campaigns[rows], self.periods[rows]
        self.columns = {name: column[rows] for name, column in self.columns.items()}


def pack(
    rows: Rows, layout: np.dtype, block_bytes: int, source: int, slice_bits: int | None = None
) -> pa.RecordBatch:
    """With `slice_bits`, no block holds auctions that differ in the bits above those."""
    keys = rows.campaigns.astype(np.int64) * len(rows.period_names) + rows.periods
    groups = keys
    if slice_bits is not None:
        slices, distinct = pd.factorize(rows.columns["auction"] >> slice_bits)
        groups = keys * len(distinct) + slices
    order: Any = slice(None)
    if (groups[1:] < groups[:-1]).any():
        order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
    groups, count = groups[order], len(groups)
    records = np.empty(count, layout)
    for name in layout.names or ():
        records[name] = rows.columns[name][order] if name in rows.columns else 0

    firsts = np.concatenate([[0], np.flatnonzero(groups[1:] != groups[:-1]) + 1])
    per_block = max(block_bytes // layout.itemsize, 1)
    blocks = -(-np.diff(firsts, append=count) // per_block)
    within = np.arange(blocks.sum()) - np.repeat(np.cumsum(blocks) - blocks, blocks)
    starts = np.repeat(firsts, blocks) + within * per_block
    leaders = starts if isinstance(order, slice) else order[starts]

    columns = {
        "kind": np.full(len(starts), ROWS, np.int8),
        "campaign": pa.array(rows.campaign_names).take(rows.campaigns[leaders]),
        "period": pa.array(rows.period_names).take(rows.periods[leaders]),
        "first": records["auction"][starts],
        "rows": np.diff(starts, append=count),
        "source": np.full(len(starts), source, np.int32),
        "payload": payloads(records, np.append(starts, count)),
    }
    for name in CONSTANTS:
        if name in rows.columns:
            values = rows.columns[name][order]
            columns[f"{name}_low"] = np.minimum.reduceat(values, starts)
            columns[f"{name}_high"] = np.maximum.reduceat(values, starts)
    if "category" in rows.columns:
        columns["category"] = rows.columns["category"][leaders].astype(np.int32)
    return _batch(columns)


def payloads(records: np.ndarray, bounds: np.ndarray) -> pa.Array:
    """One binary value for each run of records, with no copy."""
    offsets = pa.py_buffer((bounds * records.itemsize).astype(np.int32))
    data = pa.py_buffer(records.view(np.uint8))
    return pa.Array.from_buffers(pa.binary(), len(bounds) - 1, [None, offsets, data])


def messages(kind: int, contents: Sequence[Mapping[str, Any]]) -> pa.RecordBatch:
    encoded = pa.array([json.dumps(content).encode() for content in contents], pa.binary())
    return _batch({"kind": np.full(len(contents), kind, np.int8), "payload": encoded})


def _batch(columns: Mapping[str, Any]) -> pa.RecordBatch:
    count = len(columns["kind"])
    arrays = [columns.get(field.name, pa.nulls(count, field.type)) for field in SCHEMA]
    return pa.RecordBatch.from_arrays(arrays, schema=SCHEMA)


def unpack(blocks: Iterable[bytes], layout: np.dtype) -> tuple[Auctions, int]:
    """One episode in auction order, and how many of its rows repeat another."""
    joined = bytearray()
    for block in blocks:
        joined += block
    records = np.frombuffer(joined, layout)
    order, repeats = _auction_order(records)
    wanted = [name for name in Auctions.__dataclass_fields__ if name in (layout.names or ())]
    columns = {name: np.ascontiguousarray(records[name][order]) for name in wanted}
    if "conversion" in columns:
        columns["conversion"] = np.where(columns["conversion"] < 0, np.nan, columns["conversion"])
    # Copied if need be, since numba compiles again for an array that is not aligned.
    return Auctions(
        **{n: np.require(c, requirements=["A", "W"]) for n, c in columns.items()}
    ), repeats


def _auction_order(records: np.ndarray) -> tuple[np.ndarray | slice, int]:
    keys = np.ascontiguousarray(records["auction"])
    if (keys[1:] > keys[:-1]).all():
        return slice(None), 0
    names = records.dtype.names or ()
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    if len(same) and "auction_rest" in names:
        rest = records["auction_rest"]
        if (rest[order[same + 1]] <= rest[order[same]]).any():
            order = np.lexsort((rest, keys))
        same = same[rest[order[same + 1]] == rest[order[same]]]
    if not len(same):
        return order, 0
    # The rows' own values break ties, so the order owes nothing to files or partitions.
    places = np.union1d(same, same + 1)
    tied = records[order[places]]
    by_value = np.lexsort([tied[name] for name in reversed(names)])
    order[places], tied = order[places][by_value], tied[by_value]
    return order, int(np.count_nonzero(tied[1:] == tied[:-1]))
