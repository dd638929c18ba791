"""The Spark engine, for large logs, clusters, tables, remote storage and SQL."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyspark
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bidreplay.bidders.lineup import Lineup
from bidreplay.engines.base import Blocks, Groups, Scan, SqlEngine, SqlTable, TaskFunction
from bidreplay.engines.pickling import pack_lineup
from bidreplay.engines.scanning import BlockMaker
from bidreplay.engines.scratch import Scratch
from bidreplay.engines.spark import (
    ingest,
    properties,
    query,
    scan,
    settings,
    shuffle,
    tables,
    workers,
)
from bidreplay.engines.spark.blocks import SCHEMA, SparkBlocks
from bidreplay.engines.spark.hadoop import escape_glob
from bidreplay.engines.spark.java import check_version
from bidreplay.engines.spark.tables import SparkTable
from bidreplay.logs.joins.buckets import BUCKET_ORDER, BUCKET_ROWS
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import blocks
from bidreplay.logs.rows.blocks import Kind
from bidreplay.logs.rows.slices import complete_slice
from bidreplay.logs.sources import Source
from bidreplay.logs.statistics import ScanStatistics
from bidreplay.logs.synthetic.base import Scenario

_BATCH_BYTES = 64 << 20
_NO_SLICE = _NO_BUCKET = -1  # of notes and rejected rows


class SparkEngine(SqlEngine):
    """Runs on a session. `cleanup` restores its settings, drops caches, and words its errors."""

    name = "spark"

    def __init__(self, spark: SparkSession, cleanup: ExitStack, time_zone: str | None) -> None:
        self._spark, self._cleanup = spark, cleanup
        cleanup.enter_context(workers.plain_errors(spark))
        self._check_java()
        self.storage, self.cores = properties.storage_of(spark), properties.cores(spark)
        self.master, self.version = properties.master(spark), pyspark.__version__
        self.driver_is_temporary = properties.driver_is_temporary(spark)
        cleanup.enter_context(settings.settings_for_run(spark, time_zone))
        # Spark batches blocks by their number, so only a limit on both bounds a batch's bytes.
        self._block_bytes = _BATCH_BYTES // settings.batch_rows(spark)

    def scan(self, wanted: Scan) -> SparkBlocks:
        scratch = self._scratch_for(wanted.plan)
        maker = BlockMaker.of(wanted, blocks.ANY_SIZE if scratch else self._block_bytes)
        sink = scan.Sink(partial(_make_blocks, maker, scratch), SCHEMA, wanted.periods)
        frames = []
        for table, source in zip(wanted.tables, wanted.sources, strict=False):
            if isinstance(table, SparkTable):
                frames.append(scan.scan_frame(table.frame, source, sink))
            else:
                batches = _stored(maker.from_table(table, source), scratch)
                frames.append(shuffle.small_frame(self._spark, pa.Table.from_batches(batches)))
        frame = scan.union(frames) if frames else scan.scan_files(self._spark, wanted.sources, sink)
        if wanted.exports:
            frame = frame.union(scan.scan_files(self._spark, wanted.exports, sink))
        if maker.bucket_count:
            frame = self._join(frame, wanted, maker, scratch)
        if wanted.plan.slice_bits is not None:
            frame = self._complete(frame, wanted)
        return SparkBlocks(frame, self._cleanup, scratch)

    def map_groups(
        self, blocks: Sequence[Blocks], groups: Groups, function: TaskFunction
    ) -> SparkBlocks:
        inputs = [part for part in blocks if isinstance(part, SparkBlocks)]
        scratch = next((part.scratch for part in inputs if part.scratch), None)
        frame = scan.union(part.frame for part in inputs)
        outputs = shuffle.map_groups(frame, groups, function, scratch)
        return SparkBlocks.from_outputs(outputs, self._cleanup)

    def read_parquet(self, folder: str, kind: Kind) -> SparkBlocks:
        stored = self._spark.read.parquet(escape_glob(folder)).withColumn("kind", F.lit(int(kind)))
        return SparkBlocks.from_outputs(stored, self._cleanup)

    def write_scenario(self, scenario: Scenario, folder: str, file_format: str) -> None:
        writer = draw_scenario(self._spark, scenario).write.mode("append").format(file_format)
        if scenario.partition_column:
            writer = writer.partitionBy(scenario.partition_column)
        writer.option("header", True).save(folder)

    def pack_bidders(self, lineup: Lineup) -> bytes:
        return pack_lineup(lineup, cloudpickle)

    def check_workers(self, packed_bidders: bytes | None = None) -> None:
        workers.check_workers(self._spark, packed_bidders)

    @staticmethod
    def shipped_folder() -> Path | None:
        try:
            return Path(pyspark.SparkFiles.getRootDirectory()).absolute()
        except (AssertionError, AttributeError):  # a Connect client has none
            return None

    def time_zone(self) -> str:
        return self._spark.conf.get(settings.TIME_ZONE) or "UTC"

    def task_progress(self) -> tuple[int, int] | None:
        if properties.is_classic(self._spark):
            tracker = self._spark.sparkContext.statusTracker()
            for stage in filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())):
                return stage.numCompletedTasks, stage.numTasks
        return None

    def wrap(self, frame: Any) -> SparkTable:
        return SparkTable(frame)

    def open_table(self, name: str, key: str) -> SparkTable:
        return tables.open_table(self._spark, name, key)

    def run_query(
        self, text: str, inputs: Mapping[str, Sequence[Source | pa.Table | SqlTable]]
    ) -> SparkTable:
        frames = {}
        for name, parts in inputs.items():
            if files := [part for part in parts if isinstance(part, Source)]:
                frames[name] = query.frame_of(self._spark, files, text)
            else:
                frames[name] = query.by_name(map(self._as_frame, parts))
        return SparkTable(query.run_query(self._spark, text, frames, self._cleanup))

    def predict_rates(
        self, blocks: Blocks, plan: ReadPlan, statistics: ScanStatistics, estimator: Any
    ) -> tuple[Blocks, int]:
        from bidreplay.engines.spark.model import predict_rates  # Spark ML is slow to import

        assert isinstance(blocks, SparkBlocks)
        return predict_rates(blocks, plan, statistics, estimator, self._block_bytes)

    def _as_frame(self, table: pa.Table | SqlTable) -> DataFrame:
        return (
            table.frame if isinstance(table, SparkTable) else query.from_arrow(self._spark, table)
        )

    def _check_java(self) -> None:
        """Refuse a Java too new for Spark 3, which would start and then fail inside Arrow."""
        if properties.is_classic(self._spark) and self._spark.version < "4":
            jvm: Any = self._spark._jvm
            java = jvm.System.getProperty("java.specification.version").removeprefix("1.")
            check_version(self._spark.version, int(java))

    def _scratch_for(self, plan: ReadPlan) -> Scratch | None:
        """Return scratch files if rows can bypass the JVM, and otherwise None.

        They can when Spark runs on one machine, and no step in the JVM has to see them.
        """
        needs_payloads = plan.slice_bits is not None or plan.config.model.features
        if needs_payloads or not properties.is_one_machine(self._spark):
            return None
        folders = os.environ.get("SPARK_LOCAL_DIRS")
        folders = folders or properties.setting(self._spark, "spark.local.dir")
        return Scratch.create(self._cleanup, folders.partition(",")[0] if folders else None)

    def _join(
        self, read: DataFrame, wanted: Scan, maker: BlockMaker, scratch: Scratch | None
    ) -> DataFrame:
        """Bring together each bucket of request ids, and join it."""
        count = min(
            shuffle.task_count(self._spark, maker.bucket_count * BUCKET_ROWS), maker.bucket_count
        )
        if any(source.stored == "table" for source in wanted.sources):
            count = shuffle.task_count(self._spark, None)
        bucket = F.when(F.col("kind") == int(Kind.CELLS), F.col("first")).otherwise(_NO_BUCKET)
        keys = F.array(*map(F.lit, shuffle.partition_keys(count)))
        join = partial(_join_buckets, maker=maker, file_names=wanted.file_names, scratch=scratch)
        return (
            read.withColumn("bucket", bucket)
            .repartition(count, keys[(F.abs("bucket") % count).cast("int")])
            .sortWithinPartitions("bucket", "kind", *BUCKET_ORDER)
            .mapInArrow(join, SCHEMA)
        )

    def _complete(self, scanned: DataFrame, wanted: Scan) -> DataFrame:
        """Bring together all blocks of the same auctions, and let the format complete them."""
        assert wanted.plan.slice_bits is not None
        rows = sum(source.estimated_rows for source in wanted.sources) or None
        holds_rows = F.col("kind") == int(Kind.ROWS)
        slice_ = F.when(holds_rows, F.shiftright("first", wanted.plan.slice_bits)).otherwise(
            _NO_SLICE
        )
        return (
            scanned.select("*", F.xxhash64("period").alias("period_key"), slice_.alias("slice"))
            .repartition(shuffle.task_count(self._spark, rows), "period_key", "slice")
            .sortWithinPartitions("period_key", "slice", "campaign")
            .mapInArrow(partial(_complete_slices, plan=wanted.plan), SCHEMA)
        )


def draw_scenario(spark: SparkSession, scenario: Scenario) -> DataFrame:
    def draw(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return scenario.batches(
            part for batch in batches for part in batch.column("id").to_pylist()
        )

    parts = spark.range(scenario.parts, numPartitions=scenario.file_count(properties.cores(spark)))
    return parts.mapInArrow(draw, from_arrow_schema(scenario.columns))


def _make_blocks(
    maker: BlockMaker, scratch: Scratch | None, sources: ingest.SourceChunks
) -> Iterator[pa.RecordBatch]:
    return workers.on_worker(_stored(maker.from_chunks(sources), scratch))


def _stored(batches: Iterable[pa.RecordBatch], scratch: Scratch | None) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        is_large = blocks.holds(batch, Kind.ROWS) or blocks.holds(batch, Kind.CELLS)
        yield scratch.store(batch) if scratch and is_large else batch


def _join_buckets(
    batches: Iterable[pa.RecordBatch],
    maker: BlockMaker,
    file_names: list[str],
    scratch: Scratch | None,
) -> Iterator[pa.RecordBatch]:
    def payloads_of(run: Iterable[pa.RecordBatch]) -> np.ndarray:
        payloads = (one for batch in run for one in batch.column("payload").to_pylist())
        return scratch.read(payloads) if scratch else np.frombuffer(b"".join(payloads), np.uint8)

    runs = ingest.runs_of_keys(batches, ["bucket"])
    for (bucket,), run in runs:
        if bucket == _NO_BUCKET:  # these come first
            yield from (batch.select(blocks.SCHEMA.names) for batch in run)
        else:
            buckets = map(payloads_of, chain([run], (later for _, later in runs)))
            joined = maker.from_buckets(buckets, file_names)
            yield from workers.on_worker(_stored(joined, scratch))


def _complete_slices(batches: Iterable[pa.RecordBatch], plan: ReadPlan) -> Iterator[pa.RecordBatch]:
    for (_, slice_), run in ingest.runs_of_keys(batches, ["period_key", "slice"]):
        parts = (batch.select(blocks.SCHEMA.names) for batch in run)
        if slice_ == _NO_SLICE:
            yield from parts
        else:
            [batch] = pa.Table.from_batches(parts).combine_chunks().to_batches()
            data = np.frombuffer(bytearray().join(batch.column("payload").to_pylist()), np.uint8)
            yield complete_slice(batch, data, plan)
