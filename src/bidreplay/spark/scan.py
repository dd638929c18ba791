"""The one scan of the log: Spark reads it, and workers validate and pack it into blocks."""

import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from functools import partial, reduce
from itertools import groupby

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, from_arrow_type, to_arrow_type

from bidreplay.identifiers import day_spellings
from bidreplay.logs import ingest
from bidreplay.logs.ingest import SourcesByFile
from bidreplay.logs.rows import blocks
from bidreplay.logs.sources import Reading, Source
from bidreplay.logs.survey.headers import SESSION_ZONE
from bidreplay.spark.hadoop import HadoopStorage, escape_glob

BLOCKS = from_arrow_schema(blocks.SCHEMA)
SETTINGS = {
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    # Our batches are bounded already, and Spark 4 would measure one again after every row.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    # Or Spark 4.1 and later would read all large zips one after another, in one task.
    "spark.sql.unionOutputPartitioning": "false",
}
_BATCH_BYTES = 64 << 20
_MOST_OF_ONE_SIZE = 4
_SIGNED = {
    "uint8": T.ShortType(),
    "uint16": T.IntegerType(),
    "uint32": T.LongType(),
    "uint64": T.DecimalType(20, 0),
}


def block_bytes(spark: SparkSession) -> int:
    """Spark batches blocks by their number, so their size is what bounds a batch."""
    batch_rows = int(spark.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch") or 0)
    return _BATCH_BYTES // max(batch_rows, 10_000)


def quoted(name: str) -> Column:
    """A column by its exact name, whatever dots or backticks that holds."""
    return F.col("`" + name.replace("`", "``") + "`")


def arrow_schema(frame: DataFrame) -> pa.Schema:
    def arrow_type(kind: T.DataType) -> pa.DataType:
        if isinstance(kind, T.TimestampType):
            return pa.timestamp("us", SESSION_ZONE)
        try:
            return to_arrow_type(kind)
        except TypeError:
            return pa.list_(pa.null())  # refused as not plain, if the run needs it

    return pa.schema([(field.name, arrow_type(field.dataType)) for field in frame.schema])


def select_frame(frame: DataFrame, source: Source, reading: Reading) -> DataFrame:
    """The wanted columns and periods of a table, in the order of `source.positions`."""
    # By position, since two columns that are not wanted may share a name.
    renamed = frame.toDF(*(f"c{position}" for position in range(len(source.header))))
    selected = renamed.select(
        [F.col(f"c{p}").alias(f"r{i}") for i, p in enumerate(source.positions.values())]
    )
    return _keep_periods(selected, list(source.positions), reading, strings=True)


def scan_frames(
    frames: Sequence[DataFrame], sources: Sequence[Source], reading: Reading
) -> DataFrame:
    return _union(
        select_frame(frame, source, reading).mapInArrow(
            partial(
                ingest.typed_blocks,
                files={0: [source]},
                roles=list(source.positions),
                reading=reading,
            ),
            BLOCKS,
        )
        for frame, source in zip(frames, sources, strict=True)
    )


def scan_files(
    spark: SparkSession, sources: Sequence[Source], reading: Reading, storage: HadoopStorage
) -> DataFrame:
    """Files that can be read alike share a scan. A key for each file tells their rows apart."""
    split_bytes = spark._jsparkSession.sessionState().conf().filesMaxPartitionBytes()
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
        key = own[0].size if by_size else zlib.crc32(storage.as_spark_reports(path).encode())
        kind = _kind(own[0], split_bytes)
        while key in groups[kind]:
            kind = (*kind, "clash")
        groups[kind][key] = own
    scans = {
        "parquet": _scan_parquet,
        "whole": _scan_whole_files,
        "spooled": _scan_spooled,
        "lines": _scan_lines,
    }
    return _union(
        scans[str(kind[0])](spark, files, file_key, reading) for kind, files in groups.items()
    )


def _kind(source: Source, split_bytes: int) -> tuple[object, ...]:
    if source.dialect is None:
        return "parquet", *(
            (role, source.header[p], source.types[role]) for role, p in source.positions.items()
        )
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
    # Skipping a damaged file would give a plausible wrong number, whatever the session prefers.
    reader = spark.read.options(
        recursiveFileLookup=True, ignoreCorruptFiles=False, ignoreMissingFiles=False
    )
    return reader.load(paths, kind, schema, **options)


def _scan_parquet(
    spark: SparkSession, files: SourcesByFile, file_key: Column, reading: Reading
) -> DataFrame:
    source = next(iter(files.values()))[0]
    names = {
        role: source.header[p]
        for role, p in source.positions.items()
        if not pa.types.is_null(source.types[role])
    }
    stored = {name: _spark_type(source.types[role]) for role, name in names.items()}
    frame = _load(
        spark, files, "parquet", T.StructType([T.StructField(*field) for field in stored.items()])
    )
    columns = [quoted(name).alias(f"r{index}") for index, name in enumerate(names.values())]
    frame = frame.select(*columns, *([file_key] if len(files) > 1 else []))
    if not pa.types.is_timestamp(source.types.get("period", pa.null())):
        frame = _keep_periods(frame, list(names), reading, strings=False)
    return frame.mapInArrow(
        partial(ingest.typed_blocks, files=files, roles=list(names), reading=reading), BLOCKS
    )


def _spark_type(kind: pa.DataType) -> T.DataType:
    if pa.types.is_timestamp(kind):
        if kind.unit == "ns":
            return T.LongType()  # Spark's own timestamps would lose the order within a microsecond
        return T.TimestampType() if kind.tz else T.TimestampNTZType()
    return _SIGNED.get(str(kind)) or from_arrow_type(kind)


def _keep_periods(frame: DataFrame, roles: list[str], reading: Reading, strings: bool) -> DataFrame:
    """Lets Spark skip partitions and row groups. It drops only what is plainly another period."""
    if reading.periods is None or "period" not in roles:
        return frame
    name = f"r{roles.index('period')}"
    period, kind = F.col(name), frame.schema[name].dataType
    spellings = {spelling for p in reading.periods for spelling in day_spellings(p)}
    if isinstance(kind, T.IntegralType):
        keep = period.isin([int(p) for p in spellings if re.fullmatch(r"-?\d{1,18}", p)])
    elif isinstance(kind, T.DateType):
        keep = period.isin(
            [date.fromisoformat(p) for p in spellings if re.fullmatch(r"\d{4}-\d\d-\d\d", p)]
        )
    elif isinstance(kind, T.StringType) and strings:
        keep = period.isin(sorted(spellings)) | ~period.rlike(r"^\d{4}-?\d\d-?\d\d$")
    else:
        return frame
    return frame.where(keep | period.isNull())


def _scan_whole_files(
    spark: SparkSession, files: SourcesByFile, file_key: Column, reading: Reading
) -> DataFrame:
    frame = _load(spark, files, "binaryFile").select("content", file_key)
    return frame.mapInArrow(partial(ingest.whole_file_blocks, files=files, reading=reading), BLOCKS)


def _line_columns() -> tuple[Column, Column]:
    line = F.concat(F.col("value").cast("binary"), F.lit(b"\n"))
    return line.alias("line"), F.col("_metadata.file_block_start").alias("start")


def _scan_spooled(
    spark: SparkSession, files: SourcesByFile, file_key: Column, reading: Reading
) -> DataFrame:
    """As one value, a large zip would fill the JVM. With a stated separator, no byte is lost."""
    [sources] = files.values()
    pieces = _load(spark, files, "text", lineSep="\n").select(
        *_line_columns(), F.monotonically_increasing_id().alias("place")
    )
    in_order = pieces.coalesce(1).sortWithinPartitions("start", "place").select("line")
    return in_order.mapInArrow(
        partial(ingest.spooled_blocks, sources=sources, reading=reading), BLOCKS
    )


def _scan_lines(
    spark: SparkSession, files: SourcesByFile, file_key: Column, reading: Reading
) -> DataFrame:
    frame = _load(spark, files, "text").select(*_line_columns(), file_key)
    return frame.mapInArrow(partial(ingest.line_blocks, files=files, reading=reading), BLOCKS)


def _union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.union(second), frames)
