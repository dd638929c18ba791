"""Algorithm 1: the conformal adjustment d of each bin, and the coverage that it gives."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

ROUNDING = 1e-12


@lru_cache(maxsize=1024)
def miscoverage(alpha: float, horizon: int = 1) -> Fraction:
    """Return β as an exact fraction, so that no rank is off by one through rounding."""
    return Fraction(repr(alpha)) / horizon


def rank(rows: int, beta: Fraction) -> int:
    """Return the rank of the conformal quantile, ceil((1 − β)(n + 1)).

    >>> rank(19, miscoverage(0.1)), rank(149, miscoverage(0.18)), rank(9, miscoverage(0.1))
    (18, 123, 9)
    """
    return rows + 1 - (rows + 1) * beta.numerator // beta.denominator


def rows_needed(beta: Fraction) -> int:
    """Return the fewest rows that give a bin a finite guarantee."""
    return math.ceil(1 / beta) - 1


@dataclass(frozen=True)
class Bounds:
    """Each cell's adjustment, whether it had enough rows for the guarantee, and those rows."""

    adjustment: np.ndarray
    guaranteed: np.ndarray
    rows: np.ndarray


def sort_within_cells(scores: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    by_score = np.argsort(scores)
    # NumPy sorts small integers by radix, which makes this far quicker than lexsort.
    keys = cells.astype(np.min_scalar_type(size))[by_score]
    return by_score[np.argsort(keys, kind="stable")]


def conformal_bounds(
    scores: np.ndarray,
    cells: np.ndarray,
    size: int,
    beta: Fraction,
    weights: np.ndarray | None = None,
) -> Bounds:
    """Return the split-conformal adjustment d of each of `size` cells.

    d is the score at rank ceil((1 − β)(n + 1)) among a cell's n rows. It covers a new row with
    probability 1 − β if the rows are exchangeable. With too few rows it is the largest score,
    and with none it is 0.
    """
    order = sort_within_cells(scores, cells, size)
    rows = np.bincount(cells, minlength=size)
    starts = np.cumsum(rows) - rows
    if weights is None:
        counts = rows.tolist()
        rank_of = {count: rank(count, beta) for count in set(counts)}
        ranks = np.array([rank_of[count] for count in counts])
    else:
        ranks = np.array([_weighted_rank(w, beta) for w in np.split(weights[order], starts[1:])])
    filled = rows > 0
    adjustment = np.zeros(size)
    adjustment[filled] = scores[order[(starts + np.minimum(ranks, rows) - 1)[filled]]]
    return Bounds(adjustment, ranks <= rows, rows)


def needed_weight(total: float, beta: Fraction) -> float:
    """Return (1 − β)(Σw + 1), since the point at +∞ has weight 1 (Barber et al. 2023)."""
    return float(1 - beta) * (total + 1) * (1 - ROUNDING)


def _weighted_rank(weights: np.ndarray, beta: Fraction) -> int:
    return int(np.searchsorted(np.cumsum(weights), needed_weight(weights.sum(), beta))) + 1


def coverage(
    true_rates: np.ndarray,
    pcvr: np.ndarray,
    adjustment: np.ndarray,
    weights: np.ndarray | None = None,
) -> float:
    """Return the share of true rates that are at most pcvr + d, allowing for rounding."""
    covered = true_rates * (1 - ROUNDING) <= pcvr * (1 + ROUNDING) + adjustment
    return float(np.average(covered, weights=weights))
