"""Logs that hold only some auctions, in which a row stands for several.

A replay treats such a row as that many auctions in a row, but never stores them one by one. Rows
are split into *runs* of identical auctions, about two for each row, and the loop repeats each run.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bidreplay.method.auctions import Auctions, rows_of, tick_bounds

_RUNS_PER_ROW = 2


class Runs(NamedTuple):
    """The runs of one episode, in order. Each gets its own imputed price and random draws."""

    rows: np.ndarray  # the logged row that each comes from
    copies: np.ndarray
    entered: np.ndarray  # false for auctions that the logged bidder's throttle skipped

    @classmethod
    def of(cls, auctions: Auctions, ticks: int) -> "Runs | None":
        """Split the rows, if they are weighted. No run spans two ticks."""
        if (totals := auctions.auctions_per_row) is None:
            return None
        weights = np.ones(len(auctions)) if auctions.weight is None else auctions.weight
        entered = whole_counts(weights)
        whole = replace(auctions, copies=entered + whole_counts(totals - weights))
        assert whole.copies is not None
        count, firsts = whole.auction_count, np.cumsum(whole.copies) - whole.copies

        cuts = _union(firsts, firsts + entered, tick_bounds(whole, ticks))
        if (spare := _RUNS_PER_ROW * len(auctions) - len(cuts)) > 0:
            length = max(-(-(count - len(cuts)) // spare), 1)
            cuts = _union(cuts, np.arange(0, count, length))
        rows = rows_of(whole, cuts[:-1])
        return cls(rows, np.diff(cuts), entered=cuts[:-1] < (firsts + entered)[rows])

    def split(self, auctions: Auctions) -> Auctions:
        return replace(auctions.take(self.rows), copies=self.copies)

    def as_logged(self, split: Auctions) -> Auctions:
        """Return split rows with no bid, win or label in the auctions that were skipped."""
        if self.entered.all():
            return split
        columns = split.columns()
        for name, nothing in (("bid", 0.0), ("won", False), ("conversion", np.nan)):
            if name in columns:
                columns[name] = np.where(self.entered, columns[name], nothing)
        return Auctions.from_columns(columns)


def _union(*sorted_parts: np.ndarray) -> np.ndarray:
    merged = np.sort(np.concatenate(sorted_parts), kind="stable")  # quick on sorted parts
    return merged[np.append(True, merged[1:] > merged[:-1])]


def whole_counts(weights: np.ndarray) -> np.ndarray:
    """Round weights up or down, so that their running total stays right.

    >>> whole_counts(np.array([1.0, 2.4, 1.0, 2.4, 2.4])).tolist()
    [1, 2, 1, 3, 2]
    """
    whole, fractions = np.divmod(weights, 1)
    return (whole + np.diff(np.floor(np.cumsum(fractions) + 0.5), prepend=0)).astype(np.int64)


def effective_rows(weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if len(weights) else 0.0


def as_effective_rows(weights: np.ndarray | None) -> np.ndarray | None:
    """Scale weights to add up to their effective sample size, so that noise follows the rows."""
    return None if weights is None else weights * (effective_rows(weights) / weights.sum())


def product(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Multiply two kinds of weight, either of which may be absent."""
    return second if first is None else first if second is None else first * second


def thin(weights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about `size` rows, and weights with which they stand for all (threshold sampling).

    Heavy rows are all kept, since each says most about the whole.
    """
    if size >= len(weights) or size <= 0:
        return np.arange(len(weights))[: max(size, 0)], weights[: max(size, 0)]
    falling = np.sort(weights)[::-1]
    thresholds = np.cumsum(falling[::-1])[::-1][:size] / np.arange(size, 0, -1)
    threshold = thresholds[np.argmax(falling[:size] <= thresholds)]
    rows = np.flatnonzero(whole_counts(np.minimum(weights / threshold, 1)))
    return rows, np.maximum(weights[rows], threshold)
