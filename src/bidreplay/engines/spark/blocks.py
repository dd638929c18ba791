"""Blocks as a Spark DataFrame."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bidreplay.engines.base import Blocks, Output, RowDecoder
from bidreplay.engines.scratch import Scratch
from bidreplay.logs.rows import blocks
from bidreplay.logs.rows.blocks import Kind
from bidreplay.logs.statistics import EPISODE_KEYS, ScanStatistics

SCHEMA = from_arrow_schema(blocks.SCHEMA)


@dataclass(frozen=True)
class SparkBlocks(Blocks):
    """A DataFrame in the schema of blocks."""

    frame: DataFrame
    cleanup: ExitStack
    scratch: Scratch | None = None  # holds the payloads of rows, if the DataFrame does not

    @classmethod
    def from_outputs(cls, outputs: DataFrame, cleanup: ExitStack) -> "SparkBlocks":
        """Wrap a DataFrame of outputs, which has the columns `kind`, `campaign` and `payload`."""
        constants = {"period": blocks.NO_PERIOD, "first": 0}
        columns = (
            F.col(field.name) if field.name in outputs.columns else F.lit(constants.get(field.name))
            for field in SCHEMA
        )
        typed = (
            column.cast(field.dataType).alias(field.name)
            for column, field in zip(columns, SCHEMA, strict=True)
        )
        return cls(outputs.select(*typed), cleanup)

    def of_kind(self, kind: Kind) -> "SparkBlocks":
        return replace(self, frame=self.frame.where(F.col("kind") == int(kind)))

    def cached(self) -> "SparkBlocks":
        return replace(self, frame=cache_on_disk(self.frame, self.cleanup))

    def sorted(self) -> "SparkBlocks":
        return replace(self, frame=self.frame.orderBy(*blocks.STORED_ORDER))

    def summarise(self) -> ScanStatistics:
        extremes = []
        for name in blocks.CONSTRAINT_RANGES:
            extreme, source_of = (F.min, F.min_by) if name.endswith("_low") else (F.max, F.max_by)
            extremes += [
                extreme(name).alias(name),
                source_of("source", name).alias(f"{name}_source"),
            ]
        # Each note is a group too, so they need no job of their own. As an aggregate, they would
        # make Spark sort the blocks instead of hashing them.
        note = F.when(F.col("kind") == int(Kind.NOTES), F.col("payload")).alias("note")
        summary = (
            self.frame.where(F.col("kind") != int(Kind.REJECTED))
            .groupBy(*EPISODE_KEYS, note)
            .agg(
                F.count("kind").alias("blocks"),
                F.sum("rows").alias("rows"),
                F.sum(F.col("digest").cast("decimal(38,0)")).alias("digest"),
                F.min("category").alias("category"),
                F.max("last_time").alias("last_time"),
                *extremes,
            )
        )
        groups = pd.DataFrame(summary.collect(), columns=summary.columns, dtype=object)
        is_note = groups["note"].notna()
        notes = groups["note"][is_note].repeat(groups["blocks"][is_note].astype(int))
        episodes = groups[~is_note].drop(columns=["note", "blocks"]).infer_objects()
        return ScanStatistics.from_summaries(episodes, map(bytes, notes))

    def collect(self) -> list[Output]:
        rows = self.frame.select("kind", "campaign", "payload").collect()
        return [Output(Kind(kind), key, bytes(payload)) for kind, key, payload in rows]

    def write_parquet(self, folder: str, decode: RowDecoder, schema: pa.Schema) -> None:
        payloads = self.frame.select("campaign", "payload")
        rows = payloads.mapInArrow(partial(_decode_all, decode=decode), from_arrow_schema(schema))
        rows.write.parquet(folder)


def cache_on_disk(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    """Cache the DataFrame, if the platform allows it.

    Serverless compute does not. Each stage then reads the log again, and checks that it is the
    same.
    """
    with suppress(PySparkException):
        frame = frame.persist(StorageLevel.DISK_ONLY)
        cleanup.callback(frame.unpersist)
    return frame


def _decode_all(batches: Iterable[pa.RecordBatch], decode: RowDecoder) -> Iterator[pa.RecordBatch]:
    return map(decode, filter(len, batches))
