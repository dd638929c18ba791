"""`log.query`: files as DataFrames with all their columns, and the user's SQL over them."""

import json
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial, reduce
from itertools import chain, starmap
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bidreplay.engines.spark import scan
from bidreplay.engines.spark.ingest import SourceChunks
from bidreplay.engines.spark.shuffle import small_frame
from bidreplay.engines.spark.workers import on_worker
from bidreplay.errors import InputError
from bidreplay.identifiers import DATABASE_NULLS, NULL_WORDS, identifier
from bidreplay.logs.columns import plain_name
from bidreplay.logs.rows.cells import plain_array
from bidreplay.logs.schema.roles import is_plain
from bidreplay.logs.sources import Source
from bidreplay.logs.text.parse import Chunk

# The first that fits every cell of a column. A leading zero marks a name, and a double would round
# an id of over 15 digits.
_TEXT_TYPES = {
    "long": r"-?(0|[1-9]\d{0,17})",
    "decimal(38,0)": r"-?(0|[1-9]\d{0,37})",
    "double": r"[+-]?(0|[1-9]\d{0,14})?(MARK\d*)?(?<=\d)([eE][+-]?\d{1,3})?",
    "boolean": r"(?i)true|false",
}


def frame_of(spark: SparkSession, sources: Sequence[Source], query: str) -> DataFrame:
    """Return files as one DataFrame, with every column that any of them has."""
    paths: dict[str, tuple[str, ...]] = {}  # of each role's column, or nested field
    for source in sources:
        for role, at in source.positions.items():
            path = source.leaves[at].path if source.leaves else (source.header[at].strip(),)
            paths.setdefault(role, path)
        paths |= {role: (role,) for role in source.constants if role not in paths}
    names = {role: f"c{index}" for index, role in enumerate(paths)}  # safe in any expression

    as_text = [source for source in sources if source.dialect or source.spark_needs_one_value]
    typed = [source for source in sources if not (source.dialect or source.spark_needs_one_value)]
    parts = list(_typed_frames(spark, typed, names)) if typed else []
    if as_text:
        queried = {role for role, path in paths.items() if path[-1].casefold() in query.casefold()}
        parts.insert(0, _text_frame(spark, as_text, names, queried, query))
    whole = by_name(parts)
    columns = {
        paths[role]: F.col(name) if name in whole.columns else F.lit(None)
        for role, name in names.items()
    }
    return whole.select(_nested(columns))


def _text_frame(
    spark: SparkSession,
    sources: Sequence[Source],
    names: Mapping[str, str],
    queried: set[str],
    query: str,
) -> DataFrame:
    names_read = {role: names[role] for source in sources for role in source.positions}
    schema = T.StructType([T.StructField(name, T.StringType()) for name in names_read.values()])
    sink = scan.Sink(partial(_as_text, names=names_read), schema.add("file", "long"))
    has_commas = any(source.dialect and source.dialect.decimal == "," for source in sources)
    # The other columns stay text, which the run then reads as it would without a query.
    nested = _nested_types(sources, queried, query)
    to_type = [
        name
        for role, name in names_read.items()
        if (has_commas or role in queried) and role not in nested
    ]
    frame = scan.scan_files(spark, sources, sink)
    frame = _with_types(frame, to_type, "," if has_commas else ".", query)
    strict = {"mode": "FAILFAST"}  # or a value of another type would become null
    for role, kind in nested.items():
        frame = frame.withColumn(names[role], F.from_json(names[role], kind, strict))
    return _with_folders(frame, {source.rank: source for source in sources}, names)


def _nested_types(sources: Sequence[Source], queried: set[str], query: str) -> dict[str, Any]:
    """Return the type of each array that the query names. They travel as JSON text."""
    types = {}
    for source in sources:
        for role in queried.intersection(source.positions) if source.leaves else ():
            path, kind = source.leaves[source.positions[role]]
            parsed_by_query = rf"json\w{{0,40}}\s*\(\s*[\w.`]*{re.escape(path[-1])}`?\s*[,)]"
            if pa.types.is_nested(kind) and not re.search(parsed_by_query, query, re.IGNORECASE):
                types[role] = _json_type(kind)
    return types


def _json_type(kind: pa.DataType) -> T.DataType:
    if pa.types.is_struct(kind):
        return T.StructType([T.StructField(field.name, _json_type(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return T.MapType(T.StringType(), _json_type(kind.item_type))
    if pa.types.is_list(kind):
        return T.ArrayType(_json_type(kind.value_type))
    if pa.types.is_integer(kind):
        return T.LongType()
    if pa.types.is_floating(kind):
        return T.DoubleType()
    return T.BooleanType() if pa.types.is_boolean(kind) else T.StringType()


def _typed_frames(
    spark: SparkSession, sources: Sequence[Source], names: Mapping[str, str]
) -> Iterator[DataFrame]:
    groups, file_key = scan.group_files(spark, sources)
    for files in groups.values():
        frame, leaves = scan.read_typed(spark, files, file_key)
        columns = [
            _from_nanoseconds(f"r{index}", leaf.kind).alias(names[role])
            for index, (role, leaf) in enumerate(leaves.items())
        ]
        by_key = {key: source for key, [source] in files.items()}
        yield _with_folders(frame.select(*columns, "file"), by_key, names)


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
    """Run the query. The inputs are named only within it, so the session's views are safe."""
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


def _as_text(sources: SourceChunks, names: Mapping[str, str]) -> Iterator[pa.RecordBatch]:
    def text(column: pa.ChunkedArray) -> pa.Array:
        if pa.types.is_nested(column.type):
            values = (_with_dicts(value, column.type) for value in column.to_pylist())
            texts = [None if value is None else json.dumps(value, default=str) for value in values]
            return pa.array(texts, pa.string())
        cells = plain_array(column, as_names=True)
        if pa.types.is_binary(cells.type):
            cells = pa.array([value and identifier(value) for value in cells.to_pylist()])
        return cells.cast(pa.string())

    def batches(source: Source, chunks: Iterable[Chunk]) -> Iterator[pa.RecordBatch]:
        for chunk in chunks:
            for _, line in chunk.malformed:
                raise InputError(f"{source.name}: log.query can't read the row {line[:80]!r}")
            cells = chunk.cells
            columns = {
                name: text(cells[role])
                if role in cells.column_names
                else pa.nulls(len(cells), pa.string())
                for role, name in names.items()
            }
            yield pa.RecordBatch.from_pydict(columns | {"file": pa.repeat(source.rank, len(cells))})

    return on_worker(chain.from_iterable(starmap(batches, sources)))


def _with_dicts(value: Any, kind: pa.DataType) -> Any:
    """Return a nested value with dicts for its maps, which Arrow gives as lists of pairs."""
    if value is None or not pa.types.is_nested(kind):
        return value
    if pa.types.is_struct(kind):
        return {field.name: _with_dicts(value[field.name], field.type) for field in kind}
    if pa.types.is_map(kind):
        return {str(key): _with_dicts(item, kind.item_type) for key, item in value}
    return [_with_dicts(item, kind.value_type) for item in value]


def _with_types(frame: DataFrame, names: list[str], mark: str, query: str) -> DataFrame:
    """Give each column the first type that fits all its cells.

    Left as text, '0.5' would be compared with 0 as a whole number. A column that no type fits
    stays text, in which a word such as NA or none may well be a name.
    """
    if not names:
        return frame
    # A word that the query spells out, as in NULLIF(price, 'NA'), is left for it to handle.
    null_words = [word for word in NULL_WORDS if f"'{word}'" not in query.lower()]

    def without(words: Iterable[str], name: str) -> Column:
        return F.when(~F.lower(F.trim(name)).isin(*words), F.trim(name))

    values = {name: without([*DATABASE_NULLS, *null_words], name) for name in names}
    patterns = [f"^(?:{text.replace('MARK', re.escape(mark))})$" for text in _TEXT_TYPES.values()]
    tests = [F.bool_and(values[name].rlike(pattern)) for name in names for pattern in patterns]
    fits = iter(frame.agg(*tests).collect()[0])
    columns = {name: without(DATABASE_NULLS, name) for name in names}
    for name in names:
        if kinds := [kind for kind in _TEXT_TYPES if next(fits)]:
            columns[name] = F.translate(values[name], mark, ".").cast(kinds[0])
    return frame.withColumns(columns)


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
        f"_{names[role]}": pa.array(
            [source.constants.get(role) for source in sources.values()], pa.string()
        )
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
        (inner_columns[()] if () in inner_columns else F.struct(*_nested(inner_columns))).alias(
            name
        )
        for name, inner_columns in children.items()
    ]
