"""Building result tables, in their schemas and in a fixed order."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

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
        codes, values = pd.factorize(table[key].to_pandas(), use_na_sentinel=False)
        order = sorted(
            values, key=lambda value: value if isinstance(value, float) else natural_key(str(value))
        )
        order = strategies if key == "strategy" else order
        orders.append(pd.Index(order).get_indexer(values)[codes])
    return table.take(np.lexsort(orders))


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
