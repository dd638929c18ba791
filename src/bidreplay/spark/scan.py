"""Scanning sources: Spark reads them, and workers hand their cells to a consumer."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby, pairwise

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, from_arrow_type, to_arrow_type

from bidreplay.logs import ingest
from bidreplay.logs.ingest import Consumer, SourcesByFile
from bidreplay.logs.rows import blocks
from bidreplay.logs.sources import Leaf, Source, nested_schema
from bidreplay.logs.survey.headers import SESSION_ZONE
from bidreplay.spark import facts
from bidreplay.spark.groups import task_count
from bidreplay.spark.hadoop import as_spark_reports, escape_glob
from bidreplay.spark.pushdown import keep_periods

BLOCKS = from_arrow_schema(blocks.SCHEMA)
SETTINGS = {
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    # Our batches are bounded already, and Spark 4 would measure one again after every row.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    # Or Spark 4.1 and later would read all large zips one after another, in one task.
    "spark.sql.unionOutputPartitioning": "false",
}
# Skipping a damaged file would give a plausible wrong number, whatever the session prefers.
STRICT = {
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
}
# For a few rows, generating Java costs more than the interpreter that Spark falls back on.
_INTERPRETED = {
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.adaptive.enabled": "false",
}
_FEW_ROWS = 100_000
# Hadoop's checksummed local file system can't open a name with a colon.
_WITHOUT_CHECKSUMS = {
    "fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
    "fs.file.impl.disable.cache": "true",
}
_BATCH_BYTES = 64 << 20
_BATCH_ROWS = 10_000
_MOST_OF_ONE_SIZE = 4
_SIGNED = {
    "uint8": T.ShortType(),
    "uint16": T.IntegerType(),
    "uint32": T.LongType(),
    "uint64": T.DecimalType(20, 0),
}


@dataclass(frozen=True)
class Sink:
    """What becomes of the cells."""

    consume: Consumer
    schema: T.StructType
    periods: frozenset[str] | None = None  # rows that are plainly of others may go unread
    finish: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]] = iter  # for each task

    def fill(
        self, frame: DataFrame, read: Callable[..., Iterator[pa.RecordBatch]], **known: object
    ) -> DataFrame:
        """`read` makes chunks of cells from a task's batches, and gives them to `consume`."""
        work, finish = partial(read, consume=self.consume, **known), self.finish
        return frame.mapInArrow(lambda batches: finish(work(batches)), self.schema)

    def keep(self, frame: DataFrame, roles: list[str], source: Source) -> DataFrame:
        return keep_periods(frame, roles, source, self.periods) if self.periods else frame


def batch_limit(rows: int) -> dict[str, str]:
    return {"spark.sql.execution.arrow.maxRecordsPerBatch": str(rows)}


def batch_rows(spark: SparkSession) -> int:
    """As the session has it. 0 or less means no limit, which blocks can't do without."""
    rows = int(facts.setting(spark, *batch_limit(0)) or 0)
    return rows if rows > 0 else _BATCH_ROWS


def block_bytes(spark: SparkSession) -> int:
    """Spark batches blocks by their number, so their size is what bounds a batch."""
    return _BATCH_BYTES // batch_rows(spark)


def quoted(*path: str) -> Column:
    """A column, or a field in one, by its exact names."""
    return F.col(".".join(map(backticked, path)))


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def arrow_schema(schema: T.StructType) -> pa.Schema:
    def arrow_type(kind: T.DataType) -> pa.DataType:
        if isinstance(kind, T.TimestampType):
            return pa.timestamp("us", SESSION_ZONE)
        if isinstance(kind, T.StructType):
            return pa.struct(arrow_schema(kind))
        try:
            return to_arrow_type(kind)
        except TypeError:
            return pa.list_(pa.null())  # refused as not plain, if the run needs it

    return pa.schema([(field.name, arrow_type(field.dataType)) for field in schema])


def select_frame(frame: DataFrame, source: Source, sink: Sink) -> DataFrame:
    """The wanted columns and rows of a table, in the order of `source.positions`."""
    # By position, since two columns that are not wanted may share a name.
    renamed = frame.toDF(*(f"c{position}" for position in range(len(frame.columns))))
    paths = (source.leaves[position].path for position in source.positions.values())
    columns = [quoted(f"c{frame.columns.index(top)}", *inner) for top, *inner in paths]
    return sink.keep(_numbered(renamed, columns), list(source.positions), source)


def _numbered(frame: DataFrame, columns: list[Column], *others: Column) -> DataFrame:
    return frame.select(*(own.alias(f"r{index}") for index, own in enumerate(columns)), *others)


def scan_frame(frame: DataFrame, source: Source, sink: Sink) -> DataFrame:
    return _consumed(select_frame(frame, source, sink), {0: [source]}, list(source.positions), sink)


def _consumed(frame: DataFrame, files: SourcesByFile, roles: list[str], sink: Sink) -> DataFrame:
    return sink.fill(frame, ingest.typed_blocks, files=files, roles=roles)


def scan_files(spark: SparkSession, sources: Sequence[Source], sink: Sink) -> DataFrame:
    scans = {
        "typed": _scan_typed,
        "whole": _scan_whole_files,
        "spooled": _scan_spooled,
        "lines": _scan_lines,
    }
    if is_direct(sources):
        return _scan_row_groups(spark, sources, sink)
    groups, file_key = group_files(spark, sources)
    return union(
        scans[str(kind[0])](spark, files, file_key, sink) for kind, files in groups.items()
    )


def is_direct(sources: Sequence[Source]) -> bool:
    """Whether workers can open the files themselves, which spares the JVM every row."""
    return all(own.stored == "parquet" and own.path.startswith("file:") for own in sources)


def settings_for(sources: Sequence[Source]) -> dict[str, str]:
    """Only where the workers read the files, so that Spark's own readers keep their usual path."""
    few = is_direct(sources) and sum(own.rows or 0 for own in sources) < _FEW_ROWS
    return _INTERPRETED if few else {}


def _scan_row_groups(spark: SparkSession, sources: Sequence[Source], sink: Sink) -> DataFrame:
    parts = [
        (index, group) for index, own in enumerate(sources) for group in range(len(own.row_groups))
    ]
    rows = np.array([sources[index].row_groups[group] for index, group in parts], int)
    tasks = min(task_count(spark, int(rows.sum())), max(len(parts), 1))
    task_of = (np.cumsum(rows) - rows) * tasks // max(rows.sum(), 1)
    plan = [
        parts[start:stop] for start, stop in pairwise(np.searchsorted(task_of, range(tasks + 1)))
    ]
    numbers = spark.range(tasks, numPartitions=tasks)
    return sink.fill(
        numbers, ingest.row_group_blocks, plan=plan, sources=sources, periods=sink.periods
    )


def group_files(
    spark: SparkSession, sources: Sequence[Source]
) -> tuple[dict[tuple[object, ...], SourcesByFile], Column]:
    """Files that can be read alike share a scan. A key for each file tells their rows apart."""
    split_bytes = facts.split_bytes(spark)
    by_path = {path: list(own) for path, own in groupby(sources, lambda source: source.path)}
    # The key is worked out for every row, where a size costs far less than a path's checksum.
    by_size = max(Counter(own[0].size for own in by_path.values()).values()) <= _MOST_OF_ONE_SIZE
    file_key = (
        F.col("_metadata.file_size")
        if by_size
        else F.crc32(F.col("_metadata.file_path").cast("binary"))
    ).alias("file")
    groups: dict[tuple[object, ...], SourcesByFile] = defaultdict(dict)
    for path, own in by_path.items():
        key = own[0].size if by_size else zlib.crc32(as_spark_reports(path).encode())
        kind = _kind(own[0], split_bytes)
        while key in groups[kind]:
            kind = (*kind, "clash")
        groups[kind][key] = own
    return groups, file_key


def _kind(source: Source, split_bytes: int) -> tuple[object, ...]:
    if source.dialect is None and not source.needs_one_value:
        return "typed", source.stored, *((r, source.leaves[p]) for r, p in source.positions.items())
    if source.size <= split_bytes or source.needs_one_value:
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
    """Parquet or ORC files of one schema as r0, r1, ..., and the role and leaf of each column."""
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
    kept = sink.keep(frame, list(leaves), next(iter(files.values()))[0])
    return _consumed(kept, files, list(leaves), sink)


def _spark_type(kind: pa.DataType) -> T.DataType:
    if pa.types.is_struct(kind):
        return T.StructType([T.StructField(own.name, _spark_type(own.type)) for own in kind])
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
    return sink.fill(frame, ingest.whole_file_blocks, files=files)


def _line_columns() -> tuple[Column, Column]:
    line = F.concat(F.col("value").cast("binary"), F.lit(b"\n"))
    return line.alias("line"), F.col("_metadata.file_block_start").alias("start")


def _scan_spooled(
    spark: SparkSession, files: SourcesByFile, file_key: Column, sink: Sink
) -> DataFrame:
    """As one value, a large zip would fill the JVM. With a stated separator, no byte is lost."""
    [sources] = files.values()
    pieces = _load(spark, files, "text", lineSep="\n").select(
        *_line_columns(), F.monotonically_increasing_id().alias("place")
    )
    in_order = pieces.coalesce(1).sortWithinPartitions("start", "place").select("line")
    return sink.fill(in_order, ingest.spooled_blocks, sources=sources)


def _scan_lines(
    spark: SparkSession, files: SourcesByFile, file_key: Column, sink: Sink
) -> DataFrame:
    frame = _load(spark, files, "text").select(*_line_columns(), file_key)
    return sink.fill(frame, ingest.line_blocks, files=files)


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.union(second), frames)
