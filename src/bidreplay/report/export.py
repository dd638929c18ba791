"""Tables as CSV that is safe to open in a spreadsheet."""

import csv

import numpy as np
import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_csv(table: pd.DataFrame) -> bytes:
    """Return the table as CSV, with an apostrophe before text that a spreadsheet would run."""
    text_columns = [name for name in table if table[name].dtype.kind == "O"]
    safe = table.assign(
        **{name: table[name].map(_as_text, na_action="ignore") for name in text_columns}
    )
    return safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode("utf-8-sig")


def _as_text(value: object) -> str:
    text = ", ".join(map(str, value)) if isinstance(value, np.ndarray) else str(value)
    return (
        f"'{text}"
        if text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
        else text
    )
