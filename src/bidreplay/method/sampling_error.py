"""An adjustment that also covers the error of the bin means.

Next period's score is its bin mean, not yet known, minus a pcvr of the bin. d is the conformal
quantile of that, with the mean drawn from its predictive distribution. As rows grow the
distribution narrows to a point, and d becomes the paper's.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.special import betaln, gammaln

from bidreplay.method import conformal
from bidreplay.method.jit import kernel
from bidreplay.method.truth import totals

_GRID = np.linspace(-8, 8, 129)  # in standard deviations


@dataclass(frozen=True)
class NextMeans:
    """What the calibration periods say of each cell's mean in the next period."""

    errors: list[np.ndarray]  # for each cell, points of the mean's error ...
    chances: list[np.ndarray]  # ... and their probabilities
    centres: np.ndarray  # for each row, the mean that the error is added to


def predict_means(
    evidence: np.ndarray,
    true_rates: np.ndarray,
    cells: np.ndarray,
    size: int,
    periods: np.ndarray,
    period_weights: np.ndarray,
    labels: bool,
    maturity: np.ndarray | None = None,
    next_maturity: float = 1.0,
) -> NextMeans:
    shape = (len(period_weights), size)
    keys = periods * size + cells
    seen, sums = (a.reshape(shape) for a in totals(keys, evidence, shape[0] * size, maturity))
    counted, squares = (a.reshape(shape) for a in totals(keys, evidence**2, shape[0] * size))

    weight = np.maximum(period_weights @ seen, 1e-300)
    pooled = np.minimum(period_weights @ sums / weight, 1)
    variance = np.maximum(period_weights @ squares / weight - pooled**2, 0)
    effective_rows = weight**2 / np.maximum(period_weights**2 @ seen, 1e-300)
    active = np.maximum(np.count_nonzero(seen, axis=0), 1)
    next_rows = counted.sum(axis=0) / active * (next_maturity if labels else 1)

    # Period means differ by drift and by noise. Keep the drift; the noise is added once, below.
    spread = (seen * (sums / np.where(seen > 0, seen, 1) - pooled) ** 2).sum(axis=0)
    drift = np.sqrt(np.clip(1 - (active - 1) * variance / np.maximum(spread, 1e-300), 0, 1))
    # A few periods lie nearer to their own mean than the next one will.
    drift *= np.sqrt((active + 1) / np.maximum(active - 1, 1))
    drift[next_rows == 0] = 1
    centres = pooled[cells] + drift[cells] * (true_rates - pooled[cells])

    errors, chances = [], []
    for mean, noise, rows, coming in zip(pooled, variance, effective_rows, next_rows, strict=True):
        if coming == 0:
            error, log_chance = np.zeros(1), np.zeros(1)
        elif labels:
            error, log_chance = _beta_binomial(mean, rows, max(round(coming), 1))
        else:
            error, log_chance = _student(noise, rows, coming)
        chance = np.exp(log_chance - log_chance.max())
        errors.append(error)
        chances.append(chance / chance.sum())
    return NextMeans(errors, chances, centres)


def _beta_binomial(mean: float, rows: float, coming: int) -> tuple[np.ndarray, np.ndarray]:
    """Next period's conversions under Jeffreys' prior, which allows for some after none."""
    a, b = mean * rows + 0.5, (1 - mean) * rows + 0.5
    rate = a / (a + b)
    deviation = np.sqrt(coming * rate * (1 - rate) * (a + b + coming) / (a + b + 1))
    low, high = coming * rate - 8 * deviation, coming * rate + 12 * deviation + 4
    count = np.arange(max(int(low), 0), min(int(high), coming) + 1, max(int(deviation / 8), 1))
    ways = -gammaln(count + 1) - gammaln(coming - count + 1)
    return count / coming - mean, ways + betaln(count + a, coming - count + b)


def _student(variance: float, rows: float, coming: float) -> tuple[np.ndarray, np.ndarray]:
    """The difference of two means of normal draws whose variance is itself estimated."""
    freedom = max(rows - 1, 1)
    deviation = np.sqrt(variance * rows / freedom * (1 / rows + 1 / coming))
    return _GRID * deviation, -(freedom + 1) / 2 * np.log1p(_GRID**2 / freedom)


def widened_adjustment(
    offsets: np.ndarray,
    cells: np.ndarray,
    means: NextMeans,
    beta: Fraction,
    weights: np.ndarray | None,
) -> np.ndarray:
    """d for each cell. `offsets` are the rows' centres minus their pcvr."""
    size = len(means.errors)
    order = conformal.sort_within_cells(offsets, cells, size)
    adjustment = np.zeros(size)
    for cell, rows in enumerate(np.split(order, np.cumsum(np.bincount(cells))[:-1])):
        if len(rows):
            cumulative = np.cumsum(np.ones(len(rows)) if weights is None else weights[rows])
            # Too few rows for the conformal level: ask for 1 − β of all that they weigh.
            total = cumulative[-1]
            needed = conformal.needed_weight(total, beta)
            if needed > total:
                needed = max(float(1 - beta), 1 - 0.5 / len(rows)) * total
            adjustment[cell] = quantile_of_sum(
                offsets[rows], cumulative, means.errors[cell], means.chances[cell], needed
            )
    return adjustment


@kernel
def quantile_of_sum(
    offsets: np.ndarray,
    cumulative: np.ndarray,
    errors: np.ndarray,
    chances: np.ndarray,
    needed: float,
) -> float:
    """The least d at which the expected weight of rows with offset + error ≤ d is `needed`."""
    low, high = offsets[0] + errors[0], offsets[-1] + errors[-1]
    for _ in range(48):
        middle = (low + high) / 2
        weight = 0.0
        for point in range(len(errors)):
            below = np.searchsorted(offsets, middle - errors[point], side="right")
            if below:
                weight += chances[point] * cumulative[below - 1]
        if weight >= needed:
            high = middle
        else:
            low = middle
    return high
