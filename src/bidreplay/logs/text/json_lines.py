"""Parses JSON lines. Arrow is tried first, and Python takes blocks that Arrow refuses."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import json as arrow_json

from bidreplay.logs.sources import Leaf, Source, nested_schema

_KINDS = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}


def find_leaves(lines: Iterable[str]) -> list[Leaf]:
    """Return the fields found in some lines. Their types are only what to try first."""
    found: list[Leaf] = []
    for line in lines:
        with suppress(ValueError, AttributeError, RecursionError):
            found += _leaves(json.loads(line), ())
    return merge_leaves(found)


def merge_leaves(leaves: Iterable[Leaf]) -> list[Leaf]:
    kinds: dict[tuple[str, ...], pa.DataType] = {}
    for path, kind in dict.fromkeys(leaves):
        kinds[path] = _merged(kinds.get(path, pa.null()), kind)
    parents = {path[:length] for path in kinds for length in range(1, len(path))}
    return [Leaf(path, kind) for path, kind in kinds.items() if path not in parents]


def _leaves(record: dict[str, Any], path: tuple[str, ...]) -> Iterator[Leaf]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*path, key))
        else:
            yield Leaf((*path, key), _kind(value))


def _kind(value: Any) -> pa.DataType:
    if isinstance(value, list):
        return pa.list_(reduce(_merged, map(_kind, value), pa.null()))
    if isinstance(value, dict):
        return pa.struct((key, _kind(inner)) for key, inner in value.items())
    return _KINDS.get(type(value), pa.null())


def _merged(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """Return a type that holds the values of both."""
    if first == second or pa.null() in (first, second):
        return second if first == pa.null() else first
    if pa.types.is_list(first) and pa.types.is_list(second):
        return pa.list_(_merged(first.value_type, second.value_type))
    if pa.types.is_struct(first) and pa.types.is_struct(second):
        kinds = {field.name: field.type for field in first}
        for field in second:
            kinds[field.name] = _merged(kinds.get(field.name, pa.null()), field.type)
        return pa.struct(kinds.items())
    return pa.float64() if {first, second} == {pa.int64(), pa.float64()} else pa.string()


class _Number(str):
    """A JSON number as it was written, so that no digit is lost."""


def parse_objects(
    block: bytes, source: Source
) -> tuple[pa.Table, np.ndarray, list[tuple[int, str]]]:
    """Return the cells, each row's line number, and the lines that hold no JSON object."""
    leaves = {role: source.leaves[position] for role, position in source.positions.items()}
    block = block.rstrip() + b"\n"
    has_arrays = any(pa.types.is_list(leaf.kind) for leaf in leaves.values())  # they stay as text
    if not has_arrays and (cells := _parse_with_arrow(block, leaves)) is not None:
        return cells, np.arange(1, len(cells) + 1), []

    records, malformed = {}, []
    for number, line in enumerate(block.decode().split("\n"), 1):
        record = None
        with suppress(ValueError, RecursionError):
            record = json.loads(line, parse_int=_Number, parse_float=_Number, parse_constant=str)
        if isinstance(record, dict):
            records[number] = record
        elif line.strip():
            malformed.append((number, line))
    columns = {
        role: pa.array([_text(record, leaf.path) for record in records.values()], pa.string())
        for role, leaf in leaves.items()
    }
    return pa.table(columns), np.array(list(records), np.int64), malformed


def _parse_with_arrow(block: bytes, leaves: dict[str, Leaf]) -> pa.Table | None:
    try:
        table = arrow_json.read_json(
            pa.BufferReader(block),
            arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1),
            arrow_json.ParseOptions(
                explicit_schema=nested_schema(leaves.values()), unexpected_field_behavior="ignore"
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != block.count(b"\n"):
        return None
    return pa.table({role: leaf.of(table) for role, leaf in leaves.items()})


def _text(value: Any, path: tuple[str, ...]) -> str | None:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if value is None or isinstance(value, str) else _as_json(value)


def _as_json(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_json, value))}]"
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)}: {_as_json(inner)}" for key, inner in value.items())
        return f"{{{', '.join(pairs)}}}"
    return value if isinstance(value, _Number) else json.dumps(value)
