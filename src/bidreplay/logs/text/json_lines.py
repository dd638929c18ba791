"""Parses JSON lines. Arrow is tried first, and Python takes blocks that Arrow refuses."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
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
    for path, kind in leaves:
        if kinds.get(path, pa.null()) == pa.null() or kind == pa.float64():
            kinds[path] = kind
    parents = {path[:length] for path in kinds for length in range(1, len(path))}
    return [Leaf(path, kind) for path, kind in kinds.items() if path not in parents]


def _leaves(record: dict[str, Any], path: tuple[str, ...]) -> Iterator[Leaf]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*path, key))
        else:
            yield Leaf((*path, key), _KINDS.get(type(value), pa.null()))


def parse_objects(
    block: bytes, source: Source
) -> tuple[pa.Table, np.ndarray, list[tuple[int, str]]]:
    """Return the cells, each row's line number, and the lines that hold no JSON object."""
    leaves = {role: source.leaves[position] for role, position in source.positions.items()}
    block = block.rstrip() + b"\n"
    with suppress(pa.ArrowInvalid):
        table = arrow_json.read_json(
            pa.BufferReader(block),
            arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1),
            arrow_json.ParseOptions(
                explicit_schema=nested_schema(leaves.values()), unexpected_field_behavior="ignore"
            ),
        )
        if len(table) == block.count(b"\n"):
            cells = pa.table({role: leaf.of(table) for role, leaf in leaves.items()})
            return cells, np.arange(1, len(table) + 1), []

    records, malformed = {}, []
    for number, line in enumerate(block.decode().split("\n"), 1):
        record = None
        with suppress(ValueError, RecursionError):
            record = json.loads(line, parse_int=str, parse_float=str, parse_constant=str)
        if isinstance(record, dict):
            records[number] = record
        elif line.strip():
            malformed.append((number, line))
    columns = {
        role: pa.array([_text(record, leaf.path) for record in records.values()], pa.string())
        for role, leaf in leaves.items()
    }
    return pa.table(columns), np.array(list(records), np.int64), malformed


def _text(value: Any, path: tuple[str, ...]) -> str | None:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if value is None or isinstance(value, str) else json.dumps(value)
