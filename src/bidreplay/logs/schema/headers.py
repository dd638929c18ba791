"""Opening each file just far enough to learn its columns."""

import zipfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from bidreplay import limits
from bidreplay.errors import InputError
from bidreplay.logs import avro
from bidreplay.logs.read_errors import read_errors_named
from bidreplay.logs.sources import ENGINE_ZONE, Leaf, Source
from bidreplay.logs.text import compression, dialect, encoding, json_framing, json_lines, sheets
from bidreplay.logs.text.parse import BYTE_ORDER_MARK
from bidreplay.settings.config import Log

_HEAD_BYTES = 1 << 16
_LEAST_HEAD_LINES = 60
_LEAST_JSON_LINES = 2_000  # a field may be left out where it is empty
_SCHEMAS_KEPT = 64
_OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0"


class InspectedSource(NamedTuple):
    """A source whose columns have no roles yet."""

    source: Source
    sample: list[list[str]]  # of delimited text


def inspect_file(
    file: IO[bytes],
    name: str,
    likely_names: list[str],
    settings: Log,
    fixed_header: tuple[str, ...] | None,
) -> list[InspectedSource]:
    """Return a file's sources: one, or one for each member of a zip, or none if it is empty.

    `likely_names` may be in its header. `fixed_header` is that of a format whose files have none.
    """
    magic = file.read(4)
    if magic in (b"PAR1", b"PARE"):  # the second has an encrypted footer
        return [_parquet_source(file, name)]
    if magic[:3] == b"ORC" and not magic[3:].isalpha():
        return [_orc_source(file, name)]
    if magic == avro.MAGIC:
        return [typed_source(name, avro.arrow_schema(file, name), "avro")]
    if settings.format in ("parquet", "orc", "avro"):
        raise InputError(f"{name} is not a {settings.format} file; correct log.paths or log.format")
    if magic == _OLD_OFFICE_MAGIC:
        raise InputError(f"{name} is an .xls or a locked spreadsheet; save it as .xlsx or CSV")
    members = compression.zip_members(file, name) if magic == compression.ZIP_MAGIC else [None]
    found = (
        _text_source(file, name, member, likely_names, settings, fixed_header) for member in members
    )
    return list(filter(None, found))


def typed_source(
    name: str, schema: pa.Schema, stored: Any, rows: int | None = None
) -> InspectedSource:
    source = Source(name, (), {}, {}, stored=stored, rows=rows)
    return InspectedSource(with_leaves(source, _leaves(schema, ())), [])


def with_leaves(source: Source, leaves: Iterable[Leaf]) -> Source:
    leaves = tuple(leaves)
    return replace(source, leaves=leaves, header=tuple(".".join(leaf.path) for leaf in leaves))


def _leaves(fields: Iterable[pa.Field], path: tuple[str, ...]) -> Iterator[Leaf]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, (*path, field.name))
        else:
            yield Leaf((*path, field.name), _value_type(field.type))


def _value_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _value_type(kind.value_type)
    kind = getattr(kind, "storage_type", kind)
    return pa.string() if str(kind) in ("large_string", "string_view") else kind


def _parquet_source(file: IO[bytes], name: str) -> InspectedSource:
    with read_errors_named(name):
        metadata = pq.read_metadata(file)
    stored = metadata.schema
    schema = stored.to_arrow_schema().remove_metadata().serialize().to_pybytes()
    source = _parquet_columns(schema, frozenset())
    # Arrow calls Spark's old INT96 timestamps nanoseconds, but Spark reads them as its own.
    if any(pa.types.is_timestamp(leaf.kind) for leaf in source.leaves):
        columns = map(stored.column, range(len(stored)))
        old = frozenset(column.path for column in columns if column.physical_type == "INT96")
        source = _parquet_columns(schema, old)
    groups = tuple(metadata.row_group(at).num_rows for at in range(metadata.num_row_groups))
    return InspectedSource(
        replace(source, name=name, rows=metadata.num_rows, row_groups=groups), []
    )


@lru_cache(maxsize=_SCHEMAS_KEPT)
def _parquet_columns(serialized_schema: bytes, spark_timestamps: frozenset[str]) -> Source:
    schema = pa.ipc.read_schema(pa.py_buffer(serialized_schema))
    return _with_spark_timestamps(typed_source("", schema, "parquet").source, spark_timestamps)


def _orc_source(file: IO[bytes], name: str) -> InspectedSource:
    from pyarrow import orc  # not in every build of Arrow

    with read_errors_named(name):
        reader = orc.ORCFile(file)
        source = typed_source(name, reader.schema, "orc", reader.nrows).source
    return InspectedSource(_with_spark_timestamps(source, source.header), [])


def _with_spark_timestamps(source: Source, names: Collection[str]) -> Source:
    instant = pa.timestamp("us", ENGINE_ZONE)
    leaves = (
        leaf._replace(kind=instant) if pa.types.is_timestamp(leaf.kind) and name in names else leaf
        for name, leaf in zip(source.header, source.leaves, strict=True)
    )
    return with_leaves(source, leaves)


def _text_source(
    file: IO[bytes],
    name: str,
    member: str | None,
    likely_names: list[str],
    settings: Log,
    fixed_header: tuple[str, ...] | None,
) -> InspectedSource | None:
    name, codec = f"{name}/{member}" if member else name, compression.codec_of(file)
    if is_sheet := member is not None and sheets.is_workbook(zipfile.ZipFile(file)):
        settings = settings.model_copy(update={"encoding": "utf-8", "delimiter": ","})
    text, charset = _head(file, member, name, settings.encoding)
    if not text.strip():
        return None
    source = Source(name, (), {}, {}, member=member, codec=codec)
    if settings.format == "json" or json_framing.looks_like_json(text):
        if framing := json_framing.find_framing(text, likely_names):
            if not text.strip("[] \n"):
                return None
            text = json_framing.first_lines(text, framing, name)
        if not (leaves := json_lines.find_leaves(text.split("\n"))):
            raise InputError(f"{name} holds no JSON object, or its first one is damaged")
        layout = dialect.Dialect(None, encoding=charset, json=True, framing=framing)
        return InspectedSource(with_leaves(replace(source, dialect=layout), leaves), [])

    delimiter, skip_lines, header = None, 0, list(fixed_header or settings.header)
    if not header:
        delimiter, skip_lines, header = dialect.find_header(
            text, likely_names, settings.delimiter, name
        )
    elif not fixed_header:
        delimiter = settings.delimiter or dialect.find_delimiter(text, len(header), name)
    rows, multiline = dialect.sample_rows(text, delimiter, skip_lines)
    if skip_lines:
        header = dialect.widened_header(header, rows)
    multiline = multiline or settings.multiline
    found = dialect.Dialect(delimiter, skip_lines, charset, ".", multiline, is_sheet=is_sheet)
    return InspectedSource(replace(source, header=tuple(header), dialect=found), rows)


def _head(
    file: IO[bytes], member: str | None, name: str, setting: str | None
) -> tuple[str, str | None]:
    """Return the first whole lines, and the encoding. JSON may be one line of any length."""
    head, whole, is_json = b"", True, False
    for piece in compression.expand(file, member, name, _HEAD_BYTES):
        head += piece
        breaks = max(head.count(b"\n"), head.count(b"\r"))
        is_json = json_framing.looks_like_json(
            head[:200].replace(b"\0", b"").decode(errors="ignore")
        )
        if len(head) > limits.LINE_BYTES * (breaks + 1) and not is_json:
            raise dialect.line_too_long(name)
        records = min(breaks, head.count(b"}")) if is_json else breaks
        least = _LEAST_JSON_LINES if is_json else _LEAST_HEAD_LINES
        if len(piece) == _HEAD_BYTES and (records > least or len(head) > 4 * limits.LINE_BYTES):
            whole = False
            break
    if head[257:262] == b"ustar":
        raise InputError(f"{name} is a tar archive; unpack it first")
    charset = encoding.detect_encoding(head, setting)
    head = next(encoding.transcode([head], charset, name)).replace(BYTE_ORDER_MARK, b"")
    if b"\0" in head.rstrip(b"\0"):
        raise InputError(
            f"{name} is not text, parquet, ORC or Avro. Read other formats as a table; if it is "
            "text, set log.encoding"
        )
    head = dialect.unify_line_ends(head)
    if is_json and not whole and len(head) - head.rfind(b"\n") > _HEAD_BYTES:
        whole = True  # its records share one long line
    if max(map(len, head.split(b"\n"))) > limits.LINE_BYTES and not is_json:
        raise dialect.line_too_long(name)
    return encoding.repair(head if whole else head[: head.rfind(b"\n")])[0].decode(), charset
