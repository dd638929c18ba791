"""Building result tables, in their schemas and in a fixed order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.identifiers import natural_key
from bidreplay.results import tables
from bidreplay.settings.config import Config


def assemble(name: str, parts: list[pa.Table], config: Config, strategies: list[str]) -> pa.Table:
    """One table from the workers' parts, in an order that owes nothing to them."""
    table = pa.concat_tables(parts, promote_options="default").combine_chunks()
    orders = []
    for key in reversed(tables.keys(name, config)):
        codes, values = pd.factorize(table[key].to_pandas(), use_na_sentinel=False)
        order = sorted(values, key=lambda v: v if isinstance(v, float) else natural_key(str(v)))
        order = strategies if key == "strategy" else order
        orders.append(pd.Index(order).get_indexer(values)[codes])
    return table.take(np.lexsort(orders))


def to_table(name: str, rows: Sequence[Mapping[str, Any]], config: Config) -> pa.Table:
    """NaN is stored as null, which Spark's means skip as pandas' do."""
    schema = tables.schema(name, config)
    columns = [
        pa.array([row.get(f.name) for row in rows], f.type, from_pandas=True) for f in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)
