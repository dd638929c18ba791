"""Blocks: runs of one episode's rows, packed as bytes.

Spark caches, sorts and shuffles a block for about the price of a row, so rows are packed as they
are validated and stay packed until the replay. Notes on what was wrong travel in the same stream.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

ROWS, NOTE, REJECTED = 0, 1, 2
CONSTANTS = ("budget", "target_cpa")

SCHEMA = pa.schema(
    [
        ("kind", pa.int8()),
        ("campaign", pa.string()),
        ("period", pa.string()),
        ("first", pa.int64()),  # the first row's auction
        ("rows", pa.int64()),
        ("digest", pa.int64()),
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
    rows: Rows,
    layout: np.dtype,
    block_bytes: int,
    source: int,
    slice_bits: int | None = None,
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
        records[name] = rows.columns.get(name, 0)
    if not isinstance(order, slice):  # whole rows move far quicker than each field on its own
        records = records.view(f"V{layout.itemsize}").take(order).view(layout)

    firsts = np.concatenate([[0], np.flatnonzero(groups[1:] != groups[:-1]) + 1])
    per_block = max(block_bytes // layout.itemsize, 1)
    blocks = -(-np.diff(firsts, append=count) // per_block)
    within = np.arange(blocks.sum()) - np.repeat(np.cumsum(blocks) - blocks, blocks)
    starts = np.repeat(firsts, blocks) + within * per_block
    bounds = np.append(starts, count)
    leaders = starts if isinstance(order, slice) else order[starts]

    columns = {
        "kind": np.full(len(starts), ROWS, np.int8),
        "campaign": pa.array(rows.campaign_names).take(rows.campaigns[leaders]),
        "period": pa.array(rows.period_names).take(rows.periods[leaders]),
        "first": records["auction"][starts],
        "rows": np.diff(starts, append=count),
        "digest": digests(records, starts),
        "source": np.full(len(starts), source, np.int32),
        "payload": payloads(records, bounds),
    }
    for name in CONSTANTS:
        if name in rows.columns:
            values = rows.columns[name][order]
            for end, extreme in (("low", np.fmin), ("high", np.fmax)):
                columns[f"{name}_{end}"] = pa.array(
                    extreme.reduceat(values, starts), from_pandas=True
                )
    if "category" in rows.columns:
        columns["category"] = rows.columns["category"][leaders].astype(np.int32)
    return _batch(columns)


def digests(records: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A checksum of each run of records. They add up, modulo 2^64, however rows are split."""
    mixed = np.ones(len(records), np.int64)
    for name in (records.dtype.names or ())[1:]:
        mixed *= 3
        mixed += records[name].view(f"i{records.dtype[name].itemsize}")
    mixed *= records["auction"] * 2 + 1
    return np.add.reduceat(mixed, starts)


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
