"""Scanning sources on Spark: each kind of file takes the reader that is quickest and exact."""

import pickle
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from bidreplay import limits
from bidreplay.engines.spark import ingest, properties
from bidreplay.engines.spark.hadoop import as_spark_reports, escape_glob
from bidreplay.engines.spark.ingest import SourcesByFile
from bidreplay.engines.spark.layouts import Layouts
from bidreplay.engines.spark.pushdown import keep_periods
from bidreplay.engines.spark.shuffle import partition_keys, small_frame, task_count
from bidreplay.engines.tasks import assign_parts, work_of
from bidreplay.errors import InputError
from bidreplay.logs.readers import split_into_parts
from bidreplay.logs.sources import ENGINE_ZONE, Leaf, Source, nested_schema

# Hadoop's checksummed local file system can't open a name with a colon.
_WITHOUT_CHECKSUMS = {
    "fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
    "fs.file.impl.disable.cache": "true",
}
_MOST_OF_ONE_SIZE = 4
_FEW_FILES = 1_000
_SMALL_FILE_BYTES = 4 << 20  # what Spark reckons that opening a file costs
_SIGNED = {
    "uint8": T.ShortType(),
    "uint16": T.IntegerType(),
    "uint32": T.LongType(),
    "uint64": T.DecimalType(20, 0),
}


@dataclass(frozen=True)
class Sink:
    """What a task makes of its sources' cells."""

    consume: Callable[[ingest.SourceChunks], Iterator[pa.RecordBatch]]
    schema: T.StructType  # of what it makes
    periods: frozenset[str] | None = None  # rows that are plainly of others may go unread

    def fill(self, frame: DataFrame, read: Callable[[Any], ingest.SourceChunks]) -> DataFrame:
        """Consume a DataFrame. `read` turns a task's batches into chunks of cells."""
        consume = self.consume
        return frame.mapInArrow(lambda batches: consume(read(batches)), self.schema)


def quoted(*path: str) -> Column:
    """Return a column, or a field in one, by its exact names."""
    return F.col(".".join(map(backticked, path)))


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def arrow_schema(schema: T.StructType) -> pa.Schema:
    def arrow_type(kind: T.DataType) -> pa.DataType:
        if isinstance(kind, T.TimestampType):
            return pa.timestamp("us", ENGINE_ZONE)
        if isinstance(kind, T.StructType):
            return pa.struct(arrow_schema(kind))
        try:
            return to_arrow_type(kind)
        except TypeError:
            return pa.list_(pa.null())  # refused as not plain, if the run needs it

    return pa.schema([(field.name, arrow_type(field.dataType)) for field in schema])


def select_frame(frame: DataFrame, source: Source, periods: frozenset[str] | None) -> DataFrame:
    """Return the wanted columns and rows of a table, in the order of `source.positions`."""
    # By position, since two columns that are not wanted may share a name.
    renamed = frame.toDF(*(f"c{position}" for position in range(len(frame.columns))))
    paths = (source.leaves[position].path for position in source.positions.values())
    columns = [quoted(f"c{frame.columns.index(top)}", *inner) for top, *inner in paths]
    return keep_periods(_numbered(renamed, columns), list(source.positions), source, periods)


def _numbered(frame: DataFrame, columns: list[Column], *others: Column) -> DataFrame:
    return frame.select(
        *(column.alias(f"r{index}") for index, column in enumerate(columns)), *others
    )


def scan_frame(frame: DataFrame, source: Source, sink: Sink) -> DataFrame:
    read = partial(ingest.typed_files, files={0: [source]}, roles=list(source.positions))
    return sink.fill(select_frame(frame, source, sink.periods), read)


def scan_files(spark: SparkSession, sources: Sequence[Source], sink: Sink) -> DataFrame:
    scans = {
        "typed": _scan_typed,
        "small": _scan_small_files,
        "whole": _scan_whole_files,
        "spooled": _scan_spooled,
        "lines": _scan_lines,
    }
    if is_direct(sources):
        return _scan_row_groups(spark, sources, sink)
    small_bytes = _SMALL_FILE_BYTES if len(sources) > _FEW_FILES else 0
    groups, file_key = group_files(spark, sources, small_bytes)
    return union(
        scans[str(kind[0])](spark, files, file_key, sink) for kind, files in groups.items()
    )


def is_direct(sources: Sequence[Source]) -> bool:
    """Return whether workers can open the files themselves, which spares the JVM every row."""
    return all(source.stored == "parquet" and source.path.startswith("file:") for source in sources)


def _scan_row_groups(spark: SparkSession, sources: Sequence[Source], sink: Sink) -> DataFrame:
    parts = [part for source in sources for part in split_into_parts(source)]
    parts_by_task = assign_parts(parts, task_count(spark, int(work_of(parts).sum())))
    tasks = {
        "partition_key": pa.array(partition_keys(len(parts_by_task)), pa.int32()),
        "parts": pa.array(map(pickle.dumps, parts_by_task), pa.binary()),
    }
    one_row_each = small_frame(spark, tasks).repartition(len(parts_by_task), "partition_key")
    return sink.fill(one_row_each, partial(ingest.local_files, periods=sink.periods))


def group_files(
    spark: SparkSession, sources: Sequence[Source], small_bytes: int = 0
) -> tuple[dict[tuple[object, ...], SourcesByFile], Column]:
    """Group the files that one scan can read. Also returns the column that tells them apart."""
    split_bytes = properties.split_bytes(spark)
    by_path = {
        path: list(members) for path, members in groupby(sources, lambda source: source.path)
    }
    # The key is worked out for every row, where a size costs far less than a path's checksum.
    by_size = (
        max(Counter(members[0].size for members in by_path.values()).values()) <= _MOST_OF_ONE_SIZE
    )
    file_key = (
        F.col("_metadata.file_size")
        if by_size
        else F.crc32(F.col("_metadata.file_path").cast("binary"))
    ).alias("file")
    groups: dict[tuple[object, ...], SourcesByFile] = defaultdict(dict)
    for path, members in by_path.items():
        key = members[0].size if by_size else zlib.crc32(as_spark_reports(path).encode())
        kind = ("small",) if members[0].size <= small_bytes else _kind(members[0], split_bytes)
        while key in groups[kind]:
            kind = (*kind, "clash")
        groups[kind][key] = members
    return groups, file_key


def _kind(source: Source, split_bytes: int) -> tuple[object, ...]:
    if source.dialect is None and not source.spark_needs_one_value:
        return (
            "typed",
            source.stored,
            *((role, source.leaves[at]) for role, at in source.positions.items()),
        )
    if source.spark_needs_one_value and source.size > limits.WHOLE_FILE_BYTES:
        raise InputError(
            f"Spark can hand over {source.name} only whole, and it is over the limit of "
            f"{limits.WHOLE_FILE_BYTES:,} bytes for that; expand it, or write smaller files"
        )
    if source.size <= split_bytes or source.spark_needs_one_value:
        return ("whole",)
    return ("spooled", source.path) if source.needs_whole_file else ("lines",)


def _load(
    spark: SparkSession,
    files: SourcesByFile,
    kind: str,
    schema: T.StructType | None = None,
    **options: str,
) -> DataFrame:
    paths = [escape_glob(sources[0].path) for sources in files.values()]
    if any(":" in path.rpartition("/")[2] for path in paths):
        options |= _WITHOUT_CHECKSUMS
    return spark.read.load(paths, kind, schema, recursiveFileLookup=True, **options)


def read_typed(
    spark: SparkSession, files: SourcesByFile, *others: Column
) -> tuple[DataFrame, dict[str, Leaf]]:
    """Read parquet or ORC files of one schema as r0, r1, ..., and say what each column is."""
    source = next(iter(files.values()))[0]
    leaves = {role: source.leaves[position] for role, position in source.positions.items()}
    leaves = {role: leaf for role, leaf in leaves.items() if not pa.types.is_null(leaf.kind)}
    schema = _spark_type(pa.struct(nested_schema(leaves.values())))
    assert isinstance(schema, T.StructType)
    frame = _load(spark, files, source.stored, schema)
    return _numbered(frame, [quoted(*leaf.path) for leaf in leaves.values()], *others), leaves


def _scan_typed(
    spark: SparkSession, files: SourcesByFile, file_key: Column, sink: Sink
) -> DataFrame:
    frame, leaves = read_typed(spark, files, *([file_key] if len(files) > 1 else []))
    kept = keep_periods(frame, list(leaves), next(iter(files.values()))[0], sink.periods)
    return sink.fill(kept, partial(ingest.typed_files, files=files, roles=list(leaves)))


def _spark_type(kind: pa.DataType) -> T.DataType:
    if pa.types.is_struct(kind):
        return T.StructType([T.StructField(field.name, _spark_type(field.type)) for field in kind])
    if pa.types.is_fixed_size_binary(kind):
        return T.BinaryType()
    if pa.types.is_timestamp(kind):
        if kind.unit == "ns":
            return T.LongType()  # Spark's own timestamps would lose the order within a microsecond
        return T.TimestampType() if kind.tz else T.TimestampNTZType()
    return _SIGNED.get(str(kind)) or from_arrow_type(kind)


def _scan_whole_files(
    spark: SparkSession, files: SourcesByFile, file_key: Column, sink: Sink
) -> DataFrame:
    frame = _load(spark, files, "binaryFile").select("content", file_key)
    return sink.fill(frame, partial(ingest.whole_files, files=files))


def _scan_small_files(
    spark: SparkSession, files: SourcesByFile, file_key: Column, sink: Sink
) -> DataFrame:
    """Read each file as one row that carries its description, so no task is sent them all."""
    frame = _load(spark, files, "binaryFile").select("content", file_key)
    layouts = Layouts()
    descriptions = pa.array(map(layouts.describe, files.values()), pa.binary())
    known = small_frame(spark, {"file": pa.array(files, pa.int64()), "description": descriptions})
    described = frame.join(F.broadcast(known), "file", "left").select(
        "content", F.col("description").alias("file")
    )
    return sink.fill(described, partial(ingest.whole_files, files=layouts))


def _line_columns() -> tuple[Column, Column]:
    line = F.concat(F.col("value").cast("binary"), F.lit(b"\n"))
    return line.alias("line"), F.col("_metadata.file_block_start").alias("start")


def _scan_spooled(
    spark: SparkSession, files: SourcesByFile, file_key: Column, sink: Sink
) -> DataFrame:
    """Stream one file to a worker in pieces, since a large zip would fill the JVM as one value.

    The line separator is stated, so that no byte is lost.
    """
    [sources] = files.values()
    pieces = _load(spark, files, "text", lineSep="\n").select(
        *_line_columns(), F.monotonically_increasing_id().alias("place")
    )
    in_order = pieces.coalesce(1).sortWithinPartitions("start", "place").select("line")
    return sink.fill(in_order, partial(ingest.spooled_file, sources=sources))


def _scan_lines(
    spark: SparkSession, files: SourcesByFile, file_key: Column, sink: Sink
) -> DataFrame:
    frame = _load(spark, files, "text").select(*_line_columns(), file_key)
    return sink.fill(frame, partial(ingest.split_text_files, files=files))


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.union(second), frames)
