"""Catalog tables, DataFrames and query results, as the stages see them."""

from contextlib import suppress

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bidreplay.engines.base import SqlTable
from bidreplay.engines.spark import scan
from bidreplay.errors import InputError
from bidreplay.logs.sources import Source


class SparkTable(SqlTable):
    """A DataFrame that has not been read yet."""

    def __init__(self, frame: DataFrame, snapshot: int | None = None) -> None:
        self.frame, self.snapshot = frame, snapshot
        self.schema = scan.arrow_schema(frame.schema)

    def collect(self) -> pa.Table:
        return pa.Table.from_pylist([row.asDict() for row in self.frame.collect()])

    def checksum(self, source: Source, periods: frozenset[str] | None) -> str:
        rows = scan.select_frame(self.frame, source, periods)
        digest = F.sum(F.xxhash64(F.to_json(F.struct(*rows.columns))).cast("decimal(38,0)"))
        return str(rows.agg(F.count(F.lit(1)), digest).collect())


def open_table(spark: SparkSession, name: str, key: str) -> SparkTable:
    """Open a table. An Iceberg table is pinned to its snapshot, if that is its last change."""
    try:
        frame = spark.table(name)  # parsed as a name only, never as a query
        frame.isLocal()  # any question makes Spark look the name up
    except AnalysisException as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"{key}: can't open the table {name!r}: {reason}") from None
    with suppress(AnalysisException):  # only Iceberg has `refs`
        main_branch = spark.table(f"{name}.refs").where("name = 'main'").select("snapshot_id")
        for [snapshot] in main_branch.collect():
            # Spark has just parsed `name` as a name, so it can be nothing more here.
            pinned = spark.sql(f"SELECT * FROM {name}\nVERSION AS OF {int(snapshot)}")
            if pinned.dtypes == frame.dtypes and _is_last_change(spark, name, snapshot):
                return SparkTable(pinned, snapshot)
    return SparkTable(frame)


def _is_last_change(spark: SparkSession, name: str, snapshot: int) -> bool:
    """Return whether the table is as the snapshot left it.

    A snapshot brings the schema of its own time. If two columns have swapped names since, that
    schema looks the same and is not.
    """
    changes = spark.table(f"{name}.metadata_log_entries").agg(F.max("timestamp"))
    commits = spark.table(f"{name}.snapshots").where(F.col("snapshot_id") == snapshot)
    return list(map(tuple, changes.collect())) == list(
        map(tuple, commits.select("committed_at").collect())
    )
