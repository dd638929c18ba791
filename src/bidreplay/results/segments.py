"""The `segments` table: sums over all campaigns, which workers start and the driver finishes."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.identifiers import natural_key
from bidreplay.logs.columns import SEGMENT
from bidreplay.settings.config import Config

TOTALS = "segment_totals"  # as workers send them, with codes for names
OTHER, EMPTY = "other", "(empty)"
MOST_SEGMENTS = 30  # of one column
_KEYS, _AMOUNTS = ["strategy", "dimension", "code"], ["spend", "conversions", "revenue"]
SCHEMA = pa.schema(
    dict(zip(_KEYS, (pa.string(), pa.string(), pa.int64()), strict=True))
    | {"wins": pa.int64()}
    | dict.fromkeys(_AMOUNTS, pa.float64())
)
# Sums of decimals are exact, so they do not depend on how episodes were shared among workers.
_EXACT = pa.decimal128(38, 18)


def summed(totals: pa.Table) -> pa.Table:
    """Return one row for each strategy and segment."""
    columns = {name: totals[name] for name in (*_KEYS, "wins")}
    columns |= {name: pc.cast(totals[name], _EXACT, safe=False) for name in _AMOUNTS}
    measures = ["wins", *_AMOUNTS]
    sums = pa.table(columns).group_by(_KEYS).aggregate([(name, "sum") for name in measures])
    return sums.select([*_KEYS, *(f"{name}_sum" for name in measures)]).rename_columns(SCHEMA.names)


def segment_rows(
    parts: list[pa.Table],
    labels: Mapping[str, Mapping[str, str]],
    strategies: Sequence[str],
    config: Config,
) -> list[dict[str, Any]]:
    """Return the rows of `segments`. Every strategy has every segment in which any won."""
    if not parts:
        return []
    sums = summed(pa.concat_tables(parts)).sort_by([(key, "ascending") for key in _KEYS])
    totals = pa.table(
        {name: pc.cast(sums[name], SCHEMA.field(name).type) for name in SCHEMA.names}
    ).to_pandas()
    tables = []
    for dimension, rows in totals.groupby("dimension"):
        names = rows["code"].astype(str)
        if dimension in config.log.segments:
            largest = rows.groupby(names)["spend"].max().nlargest(MOST_SEGMENTS).index
            known = labels.get(f"{SEGMENT}{dimension}", {})
            shown = {code: known[code] or EMPTY for code in largest if code in known}
            names = pd.Series([shown.get(code, OTHER) for code in names], rows.index)
        order = sorted(set(names), key=lambda name: (name == OTHER, natural_key(name)))
        every = pd.MultiIndex.from_product([strategies, order], names=["strategy", "segment"])
        table = rows.groupby(["strategy", names.rename("segment")])[["wins", *_AMOUNTS]].sum()
        table = table.reindex(every, fill_value=0).reset_index().assign(dimension=dimension)
        tables.append(table if totals["revenue"].notna().any() else table.assign(revenue=None))
    return pd.concat(tables).to_dict("records")
