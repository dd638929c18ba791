"""The values that each numeric column may hold."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidreplay.settings.config import LOWER_PRICES

_LARGEST = 1e100


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    cause: str
    whole: bool = False
    optional: bool = False

    def faults(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        """A mask of the wrong rows, for each thing that is wrong. NaN is an empty cell."""
        if not len(values):
            return
        # A NaN fails this test too, so a clean column is passed in two quick sweeps.
        if not (self.low <= values.min() and values.max() <= self.high):
            if not self.optional and (empty := np.isnan(values)).any():
                yield empty, "is empty"
            if (huge := np.abs(values) > _LARGEST).any():
                yield huge, "is not a finite number"
            if (outside := ((values < self.low) | (values > self.high)) & ~huge).any():
                yield outside, self.cause
        if self.whole and (broken := np.floor(values) < values).any():
            yield broken, self.cause


_RATE = Range(0, 1, "is outside [0, 1]")
_AMOUNT = Range(0, _LARGEST, "is negative")
_LABEL = Range(0, 1, "is not 0, 1 or empty", whole=True, optional=True)

RANGES = {
    "pcvr": _RATE,
    "true_cvr": _RATE,
    "pctr": _RATE,
    "price": _AMOUNT,
    "sigma": _AMOUNT,
    "budget": _AMOUNT,
    "target_cpa": Range(
        1 / _LARGEST, _LARGEST, "is not above 0 (leave it empty for no target)", optional=True
    ),
    "bid": Range(0, _LARGEST, "is negative", optional=True),
    **dict.fromkeys(
        (*LOWER_PRICES, "outside_price"), Range(0, _LARGEST, "is negative", optional=True)
    ),
    "conversion": _LABEL,
    "exposed": _LABEL,
    "won": _LABEL,
    "maturity": Range(1 / _LARGEST, 1, "is outside (0, 1]"),
    "step": Range(0, 2**31 - 1, "is not a whole number from 0", whole=True),
    "category": Range(0, 2**31 - 1, "is not a whole number from 0", whole=True),
    "impression": Range(0, 2**32 - 1, "is not a whole number from 0 to 2^32", whole=True),
}
FEATURE = Range(-_LARGEST, _LARGEST, "is not a finite number", optional=True)


def scaled(values: np.ndarray, factor: float) -> np.ndarray:
    """Dividing by 1000 gives the number that a person would write; multiplying by 0.001 may not.

    >>> scaled(np.array([2570.0]), 0.001).tolist()
    [2.57]
    """
    divisor = round(1 / factor) if 1e-18 < factor < 1 else 0
    with np.errstate(over="ignore"):
        return values / divisor if divisor and 1 / divisor == factor else values * factor
