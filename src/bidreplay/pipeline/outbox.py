"""Result rows on their way from the workers to the driver, packed as Arrow."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from bidreplay.results import tables
from bidreplay.settings.config import Config
from bidreplay.spark.workers import with_marked_errors

PARCELS = "name string, campaign string, payload binary"
MODEL = "model"  # a campaign's calibration, which stays on the cluster
_COLUMNAR = ("bins", "traces", "prices")
_PARCEL_ROWS = 100_000

# A table's name and one row of it; for bins and traces, several rows as columns.
Entries = Iterator[tuple[str, Mapping[str, Any]]]


def parcel_schema(table: str, config: Config) -> pa.Schema:
    schema = tables.schema(table, config)
    return schema.append(pa.field("seconds", pa.float64())) if table == "scores" else schema


def map_to_parcels(
    blocks: DataFrame, work: Callable[[Iterable[pd.DataFrame]], Entries], config: Config
) -> DataFrame:
    """Run `work` as a pandas UDF."""
    return blocks.mapInPandas(
        lambda frames: with_marked_errors(_parcels(work(frames), config)), PARCELS
    )


def _parcels(entries: Entries, config: Config) -> Iterator[pd.DataFrame]:
    held: dict[str, list[Mapping[str, Any]]] = defaultdict(list)
    rows = 0
    for table, entry in entries:
        held[table].append(entry)
        if table == MODEL:
            rows += len(entry["payload"]) // 100
        else:
            rows += len(entry[tables.KEYS[table][-1]]) if table in _COLUMNAR else 4
        if rows >= _PARCEL_ROWS:
            yield _pack(held, config)
            held, rows = defaultdict(list), 0
    if held:
        yield _pack(held, config)


def _pack(held: dict[str, list[Mapping[str, Any]]], config: Config) -> pd.DataFrame:
    packed = [(MODEL, model["campaign"], model["payload"]) for model in held.pop(MODEL, [])]
    for name, entries in held.items():
        schema = parcel_schema(name, config)
        table = (
            _stack(entries, tables.KEYS[name][-1], schema)
            if name in _COLUMNAR
            else pa.Table.from_pylist(entries, schema)
        )
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(
            sink, schema, options=pa.ipc.IpcWriteOptions(compression="lz4")
        ) as writer:
            writer.write_table(table)
        packed.append((name, None, sink.getvalue().to_pybytes()))
    return pd.DataFrame(packed, columns=["name", "campaign", "payload"])


def _stack(entries: list[Mapping[str, Any]], counted: str, schema: pa.Schema) -> pa.Table:
    owner = np.repeat(np.arange(len(entries)), [len(entry[counted]) for entry in entries])
    columns = []
    for field in schema:
        parts = [entry[field.name] for entry in entries]
        if isinstance(parts[0], np.ndarray):
            columns.append(pa.array(np.concatenate(parts), field.type, from_pandas=True))
        else:
            columns.append(pa.array(parts, field.type).take(owner))
    return pa.Table.from_arrays(columns, schema=schema)


def collect(parcelled: DataFrame) -> dict[str, list[pa.Table]]:
    """On the driver: the parts of each table."""
    parts = defaultdict(list)
    for name, payload in (
        parcelled.where(parcelled["name"] != MODEL).select("name", "payload").collect()
    ):
        parts[name].append(pa.ipc.open_stream(pa.py_buffer(payload)).read_all())
    return parts
