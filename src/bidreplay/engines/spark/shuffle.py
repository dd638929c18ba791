"""The one shuffle of the stages: join blocks to their groups, and run a pandas UDF over them."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain, groupby
from operator import itemgetter

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bidreplay.engines import tasks
from bidreplay.engines.base import Groups, Member, TaskFunction, in_batches
from bidreplay.engines.scratch import Scratch
from bidreplay.engines.spark import properties
from bidreplay.engines.spark.workers import on_worker
from bidreplay.logs.rows.blocks import Kind
from bidreplay.logs.statistics import EPISODE_KEYS

_LEAST_CLUSTER_TASKS = 256  # executors may still be on their way
_OUTPUTS = "kind tinyint, campaign string, payload binary"


def task_count(spark: SparkSession, rows: int | None) -> int:
    return tasks.task_count(rows, properties.cores(spark), _least_tasks(spark))


def map_groups(
    blocks: DataFrame, groups: Groups, function: TaskFunction, scratch: Scratch | None
) -> DataFrame:
    """Return the function's outputs. With `scratch`, that is where the payloads of rows are."""
    spark = blocks.sparkSession
    task_of_group = tasks.assign_groups(groups.rows, properties.cores(spark), _least_tasks(spark))
    partitions = int(task_of_group.max(initial=0)) + 1
    key_of_group = np.array(partition_keys(partitions))[task_of_group]
    members = {name: pa.array(groups.members[name], pa.string()) for name in EPISODE_KEYS} | {
        "position": pa.array(range(len(groups.members)), pa.int32()),
        "partition_key": pa.array(key_of_group[groups.members["group"]], pa.int32()),
    }
    in_order = (
        blocks.select(*EPISODE_KEYS, "kind", "first", "payload")
        .join(F.broadcast(small_frame(spark, members)), EPISODE_KEYS, "inner")
        .drop(*EPISODE_KEYS)
        .repartition(partitions, "partition_key")  # adaptive execution keeps a stated count
        .sortWithinPartitions("position", "first")
        .select("position", "kind", "payload")
    )
    return in_order.mapInPandas(partial(_run_task, function=function, scratch=scratch), _OUTPUTS)


def _run_task(
    frames: Iterable[pd.DataFrame], function: TaskFunction, scratch: Scratch | None
) -> Iterator[pd.DataFrame]:
    blocks = chain.from_iterable(
        zip(*(frame[name].tolist() for name in frame), strict=True) for frame in frames
    )
    with scratch.reader() if scratch else nullcontext() as reader:
        read_rows = reader.read if reader else _joined
        members = (
            Member(
                position,
                partial(read_rows if kind == Kind.ROWS else _joined, map(itemgetter(2), same)),
            )
            for (position, kind), same in groupby(blocks, itemgetter(0, 1))
        )
        for outputs in on_worker(in_batches(function(members))):
            yield pd.DataFrame(outputs, columns=["kind", "campaign", "payload"])


def _joined(payloads: Iterable[bytes]) -> np.ndarray:
    joined = bytearray()
    for payload in payloads:
        joined += payload
    return np.frombuffer(joined, np.uint8)


def _least_tasks(spark: SparkSession) -> int:
    return 1 if properties.is_local(spark) else _LEAST_CLUSTER_TASKS


def partition_keys(partitions: int) -> list[int]:
    """Return, for each partition, an int that Spark's Murmur3 hash sends there."""

    def rotate(bits: np.ndarray, by: int) -> np.ndarray:
        return bits << np.uint32(by) | bits >> np.uint32(32 - by)

    word = np.uint32
    mixed = rotate(np.arange(40 * partitions, dtype=word) * word(0xCC9E2D51), 15) * word(0x1B873593)
    hashes = (rotate(mixed ^ word(42), 13) * word(5) + word(0xE6546B64)) ^ word(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        hashes = (hashes ^ hashes >> word(shift)) * word(factor)
    return np.unique(hashes.view(np.int32) % partitions, return_index=True)[1].tolist()


def small_frame(spark: SparkSession, columns: dict[str, pa.Array] | pa.Table) -> DataFrame:
    table = pa.table(columns)
    if spark.version >= "4":
        return spark.createDataFrame(table)
    rows = list(zip(*table.to_pydict().values(), strict=True))
    return spark.createDataFrame(rows, from_arrow_schema(table.schema))
