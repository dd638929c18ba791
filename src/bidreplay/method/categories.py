"""The values of categorical columns, and the hashes that stand for them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bidreplay.errors import InputError
from bidreplay.identifiers import identifier
from bidreplay.method.streams import stable_hash


def category_name(value: Any) -> str:
    """Return a value's one spelling. An empty cell is a value too."""
    value = value.item() if isinstance(value, np.generic) else value
    try:
        return str(value).lower() if isinstance(value, bool) else identifier(value)
    except ValueError:
        return "" if pd.isna(value) else str(value).strip()


def hash_names(names: Iterable[str], prefix: str = "") -> np.ndarray:
    prefixed = np.array([prefix + name for name in names], object)
    return pd.util.hash_array(prefixed).view(np.int64)


def segment_prefix(column: str) -> str:
    """Return what keeps equal values of two columns in `log.segments` apart."""
    return f"segment:{column}="


@lru_cache(maxsize=65_536, typed=True)
def segment_code(column: str, value: Any) -> int:
    return int(hash_names([category_name(value)], segment_prefix(column))[0])


@lru_cache(maxsize=65_536, typed=True)
def field_code(*values: Any) -> int:
    """Return the hash of one combination of the values of `calibration.fields`."""
    return stable_hash(*map(category_name, values))


def values_of(columns: Sequence[str], given: Mapping[str, Any] | None) -> list[Any]:
    """Return what a caller gave for each of these columns."""
    try:
        return [(given or {})[column] for column in columns]
    except KeyError as error:
        raise InputError(
            f"the backtest used the column {error}, so give each auction's value of it"
        ) from None


class Segment:
    """One column of `log.segments`, for some auctions. Compare it with a value to get a mask.

    >>> codes = np.array([segment_code("device", name) for name in ("phone", "tv")])
    >>> (Segment("device", codes) == "tv").tolist()
    [False, True]
    """

    def __init__(self, column: str, codes: np.ndarray) -> None:
        self.column, self.codes = column, codes

    def __len__(self) -> int:
        return len(self.codes)

    def __eq__(self, value: object) -> Any:
        return self.codes == segment_code(self.column, value)

    def __ne__(self, value: object) -> Any:
        return ~(self == value)

    def isin(self, values: Iterable[object]) -> np.ndarray:
        return np.isin(self.codes, [segment_code(self.column, value) for value in values])
