"""Opening each file just far enough to learn its columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from bidreplay import limits
from bidreplay.errors import InputError
from bidreplay.logs.columns import FEATURE, Wanted, match_columns, plain_name
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.rows.ranges import RANGES
from bidreplay.logs.sources import Source
from bidreplay.logs.text import dialect, encoding
from bidreplay.logs.text.parse import BYTE_ORDER_MARK
from bidreplay.settings.config import LOG_COLUMNS, Config

SESSION_ZONE = "Etc/UTC"  # stands for the time zone of the Spark session
_HEAD_BYTES = 1 << 16
_LEAST_HEAD_LINES = 60


def inspect_file(
    file: IO[bytes],
    name: str,
    partitions: Mapping[str, str],
    wanted: Sequence[Wanted],
    config: Config,
) -> Iterator[Source]:
    """One source for a file, one for each member of a zip, and none for a file with no text."""
    magic = file.read(4)
    if magic == b"PAR1":
        sources = [_parquet_source(file, name, wanted)]
    elif config.log.format == "parquet":
        raise InputError(f"{name} is not a parquet file; correct log.paths or log.format")
    else:
        members = encoding.zip_members(file, name) if magic == encoding.ZIP_MAGIC else [None]
        found = [_text_source(file, name, member, wanted, config) for member in members]
        sources = [source for source in found if source]
    for source in sources:
        given = {
            w.role: partitions[plain_name(w.name)]
            for w in wanted
            if plain_name(w.name) in partitions
        }
        constants = given | FORMATS[config.log.format].constants(source.name)
        yield replace(
            source, constants={r: v for r, v in constants.items() if r not in source.positions}
        )


def typed_source(name: str, schema: pa.Schema, wanted: Sequence[Wanted]) -> Source:
    positions = match_columns(schema.names, wanted, name)
    types = {role: _value_type(schema.types[position]) for role, position in positions.items()}
    for role, kind in types.items():
        if pa.types.is_nested(kind) or pa.types.is_time(kind) or pa.types.is_duration(kind):
            raise InputError(
                f"{name}: column {schema.names[positions[role]]} holds {kind}, not plain values"
            )
    numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return Source(
        name=name,
        header=tuple(schema.names),
        positions=positions,
        constants={},
        types=types,
        numeric=frozenset(role for role in types if any(test(types[role]) for test in numeric)),
    )


def _value_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _value_type(kind.value_type)
    return pa.string() if str(kind) in ("large_string", "string_view") else kind


def _parquet_source(file: IO[bytes], name: str, wanted: Sequence[Wanted]) -> Source:
    try:
        stored = pq.read_metadata(file).schema
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from None
    schema = stored.to_arrow_schema()
    # Arrow calls Spark's old INT96 timestamps nanoseconds, but Spark reads them as its own.
    for column in map(stored.column, range(len(stored))):
        if column.physical_type == "INT96" and (index := schema.get_field_index(column.path)) >= 0:
            schema = schema.set(index, pa.field(column.path, pa.timestamp("us", SESSION_ZONE)))
    return typed_source(name, schema, wanted)


def _text_source(
    file: IO[bytes], name: str, member: str | None, wanted: Sequence[Wanted], config: Config
) -> Source | None:
    name = f"{name}/{member}" if member else name
    text, charset = _head(file, member, name, config.log.encoding)
    if not text.strip():
        return None
    if fixed := FORMATS[config.log.format].header:
        delimiter, skip_lines, header = None, 0, list(fixed)
    else:
        known = [*(column.name for column in wanted), *LOG_COLUMNS]
        delimiter, skip_lines, header = dialect.find_header(text, known, config.log.delimiter, name)
    positions = match_columns(header, wanted, name)
    rows, multiline = dialect.sample_rows(text, delimiter, skip_lines)
    samples = {role: [row[p] for row in rows if len(row) > p] for role, p in positions.items()}
    decimal = config.log.decimal or dialect.detect_decimal(
        (cell for role in samples if role in RANGES for cell in samples[role][:300]), name
    )
    return Source(
        name=name,
        header=tuple(header),
        positions=positions,
        constants={},
        member=member,
        dialect=dialect.Dialect(
            delimiter, skip_lines, charset, decimal, multiline or config.log.multiline
        ),
        numeric=frozenset(
            r for r in samples if r.startswith(FEATURE) and dialect.looks_numeric(samples[r])
        ),
    )


def _head(
    file: IO[bytes], member: str | None, name: str, setting: str | None
) -> tuple[str, str | None]:
    """The first whole lines, and the encoding."""
    head, whole = b"", True
    for piece in encoding.expand(file, member, name, _HEAD_BYTES):
        head += piece
        breaks = max(head.count(b"\n"), head.count(b"\r"))
        if len(head) > limits.LINE_BYTES * (breaks + 1):
            raise dialect.line_too_long(name)
        if len(piece) == _HEAD_BYTES and (
            breaks > _LEAST_HEAD_LINES or len(head) > 4 * limits.LINE_BYTES
        ):
            whole = False
            break
    charset = encoding.detect_encoding(head, setting)
    head = next(encoding.transcode([head], charset, name)).replace(BYTE_ORDER_MARK, b"")
    if b"\0" in head.rstrip(b"\0") or head.startswith((b"BZh", b"\x28\xb5\x2f\xfd")):
        raise InputError(
            f"{name} is not text, gzip, zip or parquet; if it is text, set log.encoding"
        )
    head = dialect.unify_line_ends(head)
    if max(map(len, head.split(b"\n"))) > limits.LINE_BYTES:
        raise dialect.line_too_long(name)
    return encoding.repair(head if whole else head[: head.rfind(b"\n")])[0].decode(), charset
