"""Building result tables, in their schemas and in a fixed order."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.identifiers import natural_key
from bidreplay.results import tables
from bidreplay.results.batches import Parts
from bidreplay.settings.config import Config

Tables = dict[str, pa.Table]


def assemble(name: str, parts: list[pa.Table], config: Config, strategies: list[str]) -> pa.Table:
    """Return one table from the workers' parts, sorted by its keys."""
    table = pa.concat_tables(parts, promote_options="default").combine_chunks()
    orders = []
    for key in reversed(tables.keys(name, config)):
        encoded = pc.dictionary_encode(table[key].combine_chunks(), null_encoding="encode")
        values = encoded.dictionary.to_pylist()
        order = strategies if key == "strategy" else sorted(values, key=_sort_key)
        ranks = {value: rank for rank, value in enumerate(order)}
        of_values = np.array([ranks.get(value, -1) for value in values], np.int32)
        orders.append(of_values[encoded.indices.to_numpy()])
    return table.take(np.lexsort(orders))


@lru_cache(maxsize=1 << 17, typed=True)  # every table has the same campaigns
def _sort_key(value: Any) -> Any:
    return value if isinstance(value, float) else natural_key(str(value))


def assemble_all(stages: Iterable[Parts], config: Config, strategies: list[str]) -> Tables:
    """Return whole tables, from the parts that several stages made."""
    parts: Parts = {}
    for stage in stages:
        for name, made in stage.items():
            parts.setdefault(name, []).extend(made)
    return {name: assemble(name, parts[name], config, strategies) for name in sorted(parts)}


def without_transient(made: Tables) -> Tables:
    return {
        name: table.drop_columns(list(tables.TRANSIENT.get(name, ())))
        for name, table in made.items()
    }


def to_table(name: str, rows: Sequence[Mapping[str, Any]], config: Config) -> pa.Table:
    """Return rows in their table's schema. NaN becomes null, which Spark's means also skip."""
    schema = tables.schema(name, config)
    columns = [
        pa.array([row.get(field.name) for row in rows], field.type, from_pandas=True)
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)
