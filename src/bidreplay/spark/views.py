"""`log.query`: files as DataFrames with all their columns, and the user's SQL over them."""

import re
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial, reduce

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bidreplay.errors import InputError
from bidreplay.identifiers import identifier
from bidreplay.logs.columns import Wanted, plain_name
from bidreplay.logs.rows.cells import plain_array
from bidreplay.logs.sources import Source
from bidreplay.logs.survey.files import LogFile
from bidreplay.logs.survey.headers import Inspected
from bidreplay.logs.survey.roles import cast_roles, is_plain
from bidreplay.logs.text import dialect
from bidreplay.logs.text.parse import Chunk
from bidreplay.settings.config import Log
from bidreplay.spark import scan
from bidreplay.spark.groups import small_frame
from bidreplay.spark.workers import with_marked_errors

_NULLS = ["", "\\N", "NULL", "null"]
# The first that fits every cell of a column. A leading zero marks a name, and a double would round
# an id of over 15 digits.
_TEXT_TYPES = {
    "long": r"-?(0|[1-9]\d{0,17})",
    "decimal(38,0)": r"-?(0|[1-9]\d{0,37})",
    "double": r"[+-]?(0|[1-9]\d{0,14})?(MARK\d*)?(?<=\d)([eE][+-]?\d{1,3})?",
    "boolean": r"(?i)true|false",
}


def every_column(inspected: Inspected, file: LogFile, settings: Log) -> Source:
    """Each column's role is its own plain name."""
    names = [name for name in inspected.source.header if name.strip()]
    source = cast_roles(inspected, [Wanted(plain_name(n), n, True) for n in names], settings)
    if source.dialect and source.dialect.delimiter != ",":
        cells = (cell for row in inspected.sample[:100] for cell in row)
        decimal = settings.decimal or dialect.detect_decimal(cells, source.name)
        source = replace(source, dialect=replace(source.dialect, decimal=decimal))
    folders = file.partitions
    return replace(
        source, constants={k: v for k, v in folders.items() if k not in source.positions}
    )


def frame_of(spark: SparkSession, sources: Sequence[Source], query: str) -> DataFrame:
    paths: dict[str, tuple[str, ...]] = {}
    for source in sources:
        for role, at in source.positions.items():
            paths.setdefault(
                role, source.leaves[at].path if source.leaves else (source.header[at].strip(),)
            )
        paths |= {role: (role,) for role in source.constants if role not in paths}
    names = {role: f"c{index}" for index, role in enumerate(paths)}

    parts, texts = [], [s for s in sources if s.dialect or s.needs_one_value]
    if texts:
        roles = list(dict.fromkeys(role for source in texts for role in source.positions))
        schema = T.StructType([T.StructField(names[role], T.StringType()) for role in roles])
        consume = partial(_as_text, names={role: names[role] for role in roles})
        frame = scan.scan_files(spark, texts, scan.Sink(consume, schema.add("file", "long")))
        mark = "," if any(s.dialect and s.dialect.decimal == "," for s in texts) else "."
        # The others stay text, which the run reads as it would without a query.
        used = [r for r in roles if mark == "," or paths[r][-1].casefold() in query.casefold()]
        frame = _with_types(frame, [names[role] for role in used], mark)
        parts.append(_with_folders(frame, {source.rank: source for source in texts}, names))
    if typed := [s for s in sources if not (s.dialect or s.needs_one_value)]:
        groups, file_key = scan.group_files(spark, typed)
        for files in groups.values():
            frame, leaves = scan.read_typed(spark, files, file_key)
            columns = [
                _from_nanoseconds(f"r{index}", leaf.kind).alias(names[role])
                for index, (role, leaf) in enumerate(leaves.items())
            ]
            own = {key: source for key, [source] in files.items()}
            parts.append(_with_folders(frame.select(*columns, "file"), own, names))
    whole = by_name(parts)
    flat = {
        paths[role]: F.col(name) if name in whole.columns else F.lit(None)
        for role, name in names.items()
    }
    return whole.select(_nested(flat))


def by_name(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), frames)


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        cells = plain_array(column, as_names=True) if is_plain(column.type) else column
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        elif pa.types.is_timestamp(cells.type):
            cells = cells.cast(pa.timestamp("us", cells.type.tz), safe=False)
        elif pa.types.is_unsigned_integer(cells.type) or pa.types.is_decimal(column.type):
            cells = column.cast(pa.decimal128(38, getattr(column.type, "scale", 0)))
        columns[name] = cells
    return small_frame(spark, columns)


def run_query(
    spark: SparkSession, query: str, inputs: Mapping[str, DataFrame], cleanup: ExitStack
) -> DataFrame:
    """The inputs have their names within the query alone, so the session's own views are safe."""
    named = []
    for name, frame in inputs.items():
        view = f"bidreplay_{uuid.uuid4().hex}"
        frame.createTempView(view)
        cleanup.callback(spark.catalog.dropTempView, view)
        named.append(f"{scan.backticked(name)} AS (SELECT * FROM {view})")
    try:
        # As a subquery it can only read.
        frame = spark.sql(
            f"WITH {', '.join(named)} SELECT * FROM (\n{query.strip().rstrip(';')}\n)"
        )
        columns = set(map(plain_name, frame.columns))
    except AnalysisException as error:
        reason = re.split(r"SQLSTATE|; line|\(line|\n", str(error).strip())[0].strip()
        raise InputError(f"log.query: {reason}") from None
    if {"year", "month", "day"} <= columns and not {"period", "time"} & columns:
        return frame.withColumn("period", F.concat_ws("-", "year", "month", "day"))
    return frame


def _as_text(
    chunks: Iterable[Chunk], source: Source, names: Mapping[str, str]
) -> Iterator[pa.RecordBatch]:
    def text(column: pa.ChunkedArray) -> pa.Array:
        cells = plain_array(column, as_names=True)
        if pa.types.is_binary(cells.type):
            cells = pa.array([value and identifier(value) for value in cells.to_pylist()])
        return cells.cast(pa.string())

    def batches() -> Iterator[pa.RecordBatch]:
        for chunk in chunks:
            for _, line in chunk.malformed:
                raise InputError(f"{source.name}: log.query can't read the row {line[:80]!r}")
            cells = chunk.cells
            columns = {
                name: text(cells[role])
                if role in cells.column_names and is_plain(cells[role].type)
                else pa.nulls(len(cells), pa.string())
                for role, name in names.items()
            }
            yield pa.RecordBatch.from_pydict(columns | {"file": pa.repeat(source.rank, len(cells))})

    return with_marked_errors(batches())


def _with_types(frame: DataFrame, names: list[str], mark: str) -> DataFrame:
    """Judged on every row, since SQL would compare the text '0.5' with 0 as a whole number."""
    if not names:
        return frame
    cells = {name: F.when(~F.trim(name).isin(_NULLS), F.trim(name)) for name in names}
    patterns = [f"^(?:{p.replace('MARK', re.escape(mark))})$" for p in _TEXT_TYPES.values()]
    tests = [F.bool_and(cell.rlike(pattern)) for cell in cells.values() for pattern in patterns]
    fits = iter(frame.agg(*tests).collect()[0])
    for name in names:
        if kinds := [kind for kind in _TEXT_TYPES if next(fits)]:
            cells[name] = F.translate(cells[name], mark, ".").cast(kinds[0])
    return frame.withColumns(cells)


def _from_nanoseconds(name: str, kind: pa.DataType) -> Column:
    if not pa.types.is_timestamp(kind) or kind.unit != "ns":
        return F.col(name)
    if kind.tz:
        return F.expr(f"timestamp_micros({name} div 1000)")
    return F.expr(
        f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * ({name} div 1000)"
    )


def _with_folders(
    frame: DataFrame, sources: Mapping[int, Source], names: Mapping[str, str]
) -> DataFrame:
    roles = {role for source in sources.values() for role in source.constants}
    if not roles:
        return frame.drop("file")
    values = {
        f"_{names[role]}": pa.array([s.constants.get(role) for s in sources.values()], pa.string())
        for role in roles
    }
    folders = small_frame(frame.sparkSession, {"file": pa.array(sources, pa.int64()), **values})
    merged = {
        name[1:]: F.coalesce(name[1:], name) if name[1:] in frame.columns else F.col(name)
        for name in values
    }
    return (
        frame.join(F.broadcast(folders), "file", "left").withColumns(merged).drop("file", *values)
    )


def _nested(columns: Mapping[tuple[str, ...], Column]) -> list[Column]:
    children: dict[str, dict[tuple[str, ...], Column]] = {}
    for (top, *inner), column in columns.items():
        children.setdefault(top, {})[tuple(inner)] = column
    return [
        (own[()] if () in own else F.struct(*_nested(own))).alias(name)
        for name, own in children.items()
    ]
