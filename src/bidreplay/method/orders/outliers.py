"""Limits on what a few huge orders can do to a mean. Ordinary ones are left as they are."""

import numpy as np

_CAP, _CAP_RANK = 3, 5  # no order counts for more than 3 times the 5th largest
_ERROR, _ERROR_RANK = 30, 3  # an order of 30 times the 3rd largest is taken for an error


def capped(amounts: np.ndarray) -> np.ndarray:
    """Winsorise the largest amounts. One more, of any size, then moves a mean less than its noise.

    >>> capped(np.array([1.0, 2, 2, 900])).tolist()
    [1.0, 2.0, 2.0, 6.0]
    """
    return np.minimum(amounts, cap_of(amounts))


def cap_of(amounts: np.ndarray) -> float:
    return _CAP * _ranked(amounts, min(2 + len(amounts) // 12, _CAP_RANK))


def without_errors(amounts: np.ndarray) -> np.ndarray:
    """Replace the amounts that are far beyond all others. The mean is nearly always unchanged.

    >>> without_errors(np.array([1.0, 2, 2, 50, 900])).tolist()
    [1.0, 2.0, 2.0, 50.0, 2.0]
    """
    reference = _ranked(amounts, min(1 + len(amounts) // 2, _ERROR_RANK))
    return np.where(amounts > _ERROR * reference, reference, amounts)


def _ranked(amounts: np.ndarray, rank: int) -> float:
    """Return the positive amount of that rank from the top, or the least if there are fewer."""
    positive = amounts[amounts > 0]
    if not (rank := min(rank, len(positive))):
        return 0.0
    return float(np.partition(positive, -rank)[-rank])
