"""Avro container files, as Kafka Connect writes them, read through fastavro."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from bidreplay.errors import InputError

MAGIC = b"Obj\x01"
_BATCH_ROWS = 50_000
_PRIMITIVES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    **dict.fromkeys(("int", "long"), pa.int64()),
    "float": pa.float32(),
    "double": pa.float64(),
    **dict.fromkeys(("bytes", "fixed"), pa.binary()),
    **dict.fromkeys(("string", "enum"), pa.string()),
}
_LOGICAL = {
    "date": pa.date32(),
    **dict.fromkeys(("timestamp-millis", "timestamp-micros"), pa.timestamp("us", "UTC")),
    **dict.fromkeys(("local-timestamp-millis", "local-timestamp-micros"), pa.timestamp("us")),
    **dict.fromkeys(("time-millis", "time-micros"), pa.time64("us")),
    **dict.fromkeys(("decimal", "uuid"), pa.string()),
}


def arrow_schema(file: IO[bytes], name: str) -> pa.Schema:
    with _damage_named(name):
        kind = _arrow_type(_reader(file).writer_schema, {})
    if not pa.types.is_struct(kind):
        raise InputError(f"{name} holds Avro values that are not records, so it has no columns")
    return pa.schema(kind)


def batches(file: IO[bytes], name: str, columns: Collection[str]) -> Iterator[pa.RecordBatch]:
    """Yield these top-level columns."""
    fields = [field for field in arrow_schema(file, name) if field.name in columns]
    with _damage_named(name):
        reader = _reader(file)
        while records := list(islice(reader, _BATCH_ROWS)):
            arrays = [
                _array([record[field.name] for record in records], field.type) for field in fields
            ]
            yield pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))


def _reader(file: IO[bytes]) -> Any:
    import fastavro  # only Avro logs need it

    file.seek(0)
    return fastavro.reader(file)


def _arrow_type(schema: Any, named: dict[str, pa.DataType]) -> pa.DataType:
    """Return an Avro type as Arrow's. What Arrow has no plain type for becomes text."""
    if isinstance(schema, str):
        return _PRIMITIVES.get(schema, named.get(schema, pa.string()))
    if isinstance(schema, list):
        kinds = {_arrow_type(member, named) for member in schema} - {pa.null()}
        return kinds.pop() if len(kinds) == 1 else pa.string()
    if schema.get("logicalType") in _LOGICAL:
        kind = _LOGICAL[schema["logicalType"]]
    elif schema["type"] == "record":
        fields = schema["fields"]
        kind = pa.struct((field["name"], _arrow_type(field["type"], named)) for field in fields)
    elif schema["type"] == "array":
        kind = pa.list_(_arrow_type(schema["items"], named))
    elif schema["type"] == "map":
        kind = pa.map_(pa.string(), _arrow_type(schema["values"], named))
    else:
        kind = _arrow_type(schema["type"], named)
    if "name" in schema:
        named[schema["name"]] = kind
    return kind


def _array(values: list[Any], kind: pa.DataType) -> pa.Array:
    try:
        return pa.array(values, kind)
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return pa.array([_with_text(value, kind) for value in values], kind)


def _with_text(value: Any, kind: pa.DataType) -> Any:
    """Spell out the parts of a value that `_arrow_type` has made text."""
    if value is None:
        return None
    if pa.types.is_struct(kind):
        return {field.name: _with_text(value[field.name], field.type) for field in kind}
    if pa.types.is_map(kind):
        return [(key, _with_text(item, kind.item_type)) for key, item in value.items()]
    if pa.types.is_list(kind):
        return [_with_text(item, kind.value_type) for item in value]
    return str(value) if kind == pa.string() else value


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each of its codecs has errors of its own
        raise InputError(f"{name} can't be read as Avro, and may be cut short: {error}") from None
