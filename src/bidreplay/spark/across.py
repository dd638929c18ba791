"""Columns that depend on other campaigns' rows, such as AuctionNet's rival price."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bidreplay.logs.ingest import runs
from bidreplay.logs.rows import blocks
from bidreplay.logs.sources import Reading
from bidreplay.spark.scan import BLOCKS


def across_campaigns(scanned: DataFrame, reading: Reading, tasks: int) -> DataFrame:
    """Bring together all blocks of the same auctions, and let the format complete them."""
    bits = reading.format.slice_bits(reading.config)
    if bits is None:
        return scanned
    period_key = F.xxhash64("period").alias("period_key")
    market = F.coalesce(F.shiftright("first", bits), F.lit(-1)).alias("market")
    return (
        scanned.select("*", period_key, market)
        .repartition(tasks, "period_key", "market")
        .sortWithinPartitions("period_key", "market", "campaign")
        .mapInArrow(partial(_complete, reading=reading), BLOCKS)
    )


def _complete(batches: Iterable[pa.RecordBatch], reading: Reading) -> Iterator[pa.RecordBatch]:
    for (_, market), run in runs(batches, ["period_key", "market"]):
        if market < 0:  # notes and rejected rows
            yield from (batch.select(blocks.SCHEMA.names) for batch in run)
            continue
        table = pa.Table.from_batches(list(run)).select(blocks.SCHEMA.names).combine_chunks()
        records = np.frombuffer(bytearray().join(table["payload"].to_pylist()), reading.layout)
        rows = table["rows"].to_numpy()
        campaigns = pc.dictionary_encode(table["campaign"].chunk(0)).indices.to_numpy()
        reading.format.across_campaigns(records, np.repeat(campaigns, rows))
        bounds = np.concatenate([[0], np.cumsum(rows)])
        columns = dict(zip(table.column_names, table.columns, strict=True)) | {
            "payload": blocks.payloads(records, bounds),
            "digest": blocks.digests(records, bounds[:-1]),
        }
        yield from pa.table(columns).to_batches()
