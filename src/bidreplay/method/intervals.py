"""Seeded bootstrap intervals over campaigns."""

import numpy as np
from scipy.special import ndtr, stdtrit

RESAMPLES = 2000


def resampled_means(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the column means of each resample of the rows. The columns are paired."""
    rows = len(values)
    step = max(1, 2_000_000 // rows)
    means = []
    for done in range(0, RESAMPLES, step):
        count = min(step, RESAMPLES - done)
        picks = random.integers(rows, size=(count, rows)) + rows * np.arange(count)[:, None]
        times = np.bincount(picks.ravel(), minlength=count * rows).reshape(count, rows)
        means.append(times.astype(float) @ values / rows)
    return np.concatenate(means)


def interval(means: np.ndarray, campaigns: int, confidence: float) -> np.ndarray:
    """Return each column's confidence interval, or NaN if there is only one campaign.

    The percentiles are widened as a t interval widens a normal one, since the plain ones are
    too narrow with few campaigns.
    """
    if campaigns < 2:
        return np.full((2, *means.shape[1:]), np.nan)
    width = stdtrit(campaigns - 1, (1 + confidence) / 2) * np.sqrt(campaigns / (campaigns - 1))
    return np.quantile(means, [ndtr(-width), ndtr(width)], axis=0)
