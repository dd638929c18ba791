"""Exact equal-count bins of the predicted conversion rate."""

import numpy as np

from bidreplay.method.jit import kernel

MOST_AUTOMATIC_BINS = 100
CONVERSIONS_PER_BIN = 20  # fewer makes the bin means noisy, and more makes the bounds loose
ROWS_PER_BIN = 200


def bin_edges(sorted_pcvr: np.ndarray, bins: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the edges: the values at ranks ceil(k n / K), without repeats or the largest.

    >>> bin_edges(np.array([1.0, 2, 2, 2, 3, 4]), 6)
    array([1., 2., 3.])
    """
    if weights is None:
        ranks = -(-np.arange(1, bins) * len(sorted_pcvr) // bins)
    else:
        cumulative = np.cumsum(weights)
        ranks = np.searchsorted(cumulative, np.arange(1, bins) * cumulative[-1] / bins) + 1
    edges = np.unique(sorted_pcvr[ranks - 1])
    return edges[edges < sorted_pcvr[-1]]


@kernel
def assign_bins(edges: np.ndarray, pcvr: np.ndarray) -> np.ndarray:
    """Return each value's bin, which is the number of edges strictly below it."""
    # A search without branches: several times faster than np.searchsorted on unsorted values.
    bins = np.zeros(len(pcvr), np.int64)
    if len(edges):
        for row in range(len(pcvr)):
            first, span = 0, len(edges)
            while span > 1:
                half = span >> 1
                first += half * (edges[np.uint64(first + half - 1)] < pcvr[row])
                span -= half
            bins[row] = first + (edges[np.uint64(first)] < pcvr[row])
    return bins


def supported_bins(rows: int, conversions: float | None) -> int:
    """Return the number of bins for `bins = "auto"`. Give conversions if rates come from labels."""
    supported = rows // ROWS_PER_BIN
    if conversions is not None:
        supported = min(supported, int(conversions // CONVERSIONS_PER_BIN))
    return min(max(supported, 1), MOST_AUTOMATIC_BINS)


def in_order(pcvr: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Return pcvr in rising order, with its weights."""
    if weights is None:
        return np.sort(pcvr), None
    order = np.argsort(pcvr, kind="stable")
    return pcvr[order], weights[order]


def places_among(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each value's position among sorted known ones, or their count if it is not there.

    >>> places_among(np.array([3, 7]), np.array([7, 5, 3, 9])).tolist()
    [1, 2, 0, 2]
    """
    places = np.searchsorted(known, values)
    return np.where(np.append(known, 0)[places] == values, places, len(known))
