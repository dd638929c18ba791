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
        # Notes have no campaign, so they form one more group, and need no job of their own.
        notes = F.collect_list(F.when(F.col("kind") == int(Kind.NOTES), F.col("payload")))
        summary = (
            self.frame.where(F.col("kind") != int(Kind.REJECTED))
            .groupBy(*EPISODE_KEYS)
            .agg(
                F.sum("rows").alias("rows"),
                F.sum(F.col("digest").cast("decimal(38,0)")).alias("digest"),
                F.min("category").alias("category"),
                F.max("last_time").alias("last_time"),
                *extremes,
                notes.alias("notes"),
            )
        )
        groups = summary.collect()
        episodes = pd.DataFrame(
            [group for group in groups if group.campaign is not None], columns=summary.columns
        )
        return ScanStatistics.from_summaries(
            episodes.drop(columns="notes"),
            (bytes(note) for group in groups for note in group.notes),
        )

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
