"""Shuffling blocks so that a pandas UDF meets each group's rows together, one group at a time."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from bidreplay.spark import facts

_TASK_ROWS = 4_000_000  # keeps a task's sort in memory and a retry cheap
_LEAST_TASK_ROWS = 100_000
_TASKS_PER_CORE = 4
_GROUP_COST = 5_000  # what a group costs beyond its rows, counted in rows
_LEAST_CLUSTER_TASKS = 256  # executors may still be on their way


def task_count(spark: SparkSession, rows: int | None) -> int:
    """A small log would pay more for many tasks than for its rows. None is an unknown size."""
    cores = facts.cores(spark)
    least = 1 if facts.is_local(spark) else _LEAST_CLUSTER_TASKS
    wide = max(cores * _TASKS_PER_CORE, least)
    if rows is None:
        return wide
    return max(min(wide, rows // _LEAST_TASK_ROWS + cores), rows // _TASK_ROWS)


def assign_slots(spark: SparkSession, rows: Sequence[int]) -> tuple[list[int], int]:
    """A key for each group that sends it to the least loaded task, largest groups first.

    Returns the keys and the number of tasks. Hashing the groups' names instead would put some
    large ones together and leave other tasks idle.
    """
    tasks = max(min(len(rows), max(task_count(spark, None), task_count(spark, sum(rows)))), 1)
    keys = keys_by_partition(tasks)
    loads, slots = [(0, task) for task in range(tasks)], [0] * len(rows)
    for group in sorted(range(len(rows)), key=lambda group: -rows[group]):
        load, task = loads[0]
        heapq.heapreplace(loads, (load + rows[group] + _GROUP_COST, task))
        slots[group] = keys[task]
    return slots, tasks


def keys_by_partition(partitions: int) -> list[int]:
    """For each partition, an int that `repartition` sends there. Spark hashes with Murmur3."""

    def rotate(bits: np.ndarray, by: int) -> np.ndarray:
        return bits << np.uint32(by) | bits >> np.uint32(32 - by)

    word = np.uint32
    mixed = rotate(np.arange(40 * partitions, dtype=word) * word(0xCC9E2D51), 15) * word(0x1B873593)
    hashes = (rotate(mixed ^ word(42), 13) * word(5) + word(0xE6546B64)) ^ word(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        hashes = (hashes ^ hashes >> word(shift)) * word(factor)
    return np.unique(hashes.view(np.int32) % partitions, return_index=True)[1].tolist()


def gather(blocks: DataFrame, tasks: int, *keys: str) -> DataFrame:
    """Blocks with a `slot`, by campaign and period. Adaptive execution keeps a stated count."""
    return (
        blocks.repartition(tasks, "slot")
        .drop("slot")
        .sortWithinPartitions(*keys, "campaign", "period", "first")
    )


def grouped(frames: Iterable[pd.DataFrame], *keys: str) -> Iterator[tuple[Any, Iterator[Any]]]:
    """On a worker: each run of equal keys, as named tuples."""
    rows = (row for frame in frames for row in frame.itertuples(index=False))
    return groupby(rows, attrgetter(*keys))


def small_frame(spark: SparkSession, columns: dict[str, pa.Array] | pa.Table) -> DataFrame:
    table = pa.table(columns)
    if spark.version >= "4":
        return spark.createDataFrame(table)
    rows = list(zip(*table.to_pydict().values(), strict=True))
    return spark.createDataFrame(rows, from_arrow_schema(table.schema))
