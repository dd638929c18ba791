"""One campaign's correction of its predicted order values, from its calibration periods alone.

It is a gamma regression of order / prediction on a level, a curve in the prediction and a curve
in pcvr, each with a normal prior centred on no correction. Bounds add its error. Recalibrated
values weight it by the posterior chance that the predictions are biased at all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bidreplay.method.auctions import Auctions
from bidreplay.method.orders.outliers import capped
from bidreplay.method.orders.sizes import Orders, are_as_predicted
from bidreplay.method.outcome.features import positive_pcvr, positive_sizes
from bidreplay.method.weights import as_effective_rows

NO_CURVES = np.empty((2, 2, 0))
_KNOTS = np.linspace(-3, 3, 7)  # in standard deviations of the log of an input
_LEVEL_SD, _SLOPE_SDS, _BEND_SD = 0.5, (0.3, 0.15), 0.08  # the slopes: in the prediction, in pcvr
_USUAL_DISPERSION, _PRIOR_ORDERS = 1.0, 3
_MOST_LOG_VARIANCE = 3.0
_MOST_STEPS, _TOLERANCE = 50, 1e-6


@dataclass(frozen=True)
class OrderCorrection:
    """The fit, at the rows that it was made on."""

    factors: np.ndarray  # of each row's true order over its predicted one
    log_errors: np.ndarray  # the standard error of the log of each
    curves: np.ndarray  # shrunk for recalibration; see `order_factors`


def fit_correction(
    auctions: Auctions, mean_order: float, decay: np.ndarray | None
) -> OrderCorrection | None:
    """Return the correction, or None if no order shows that the predictions are ever wrong."""
    orders = Orders.of(auctions)
    if not len(orders.rows) or np.isnan(mean_order):
        return None
    sizes = positive_sizes(auctions)
    ratios = orders.amounts / (mean_order * sizes[orders.rows])
    if are_as_predicted(ratios):
        return None
    weights = as_effective_rows(orders.weights * (1 if decay is None else decay[orders.rows]))
    assert weights is not None

    inputs = np.log([sizes, positive_pcvr(auctions)])
    knots = np.array([_knots(logs, logs[orders.rows]) for logs in inputs])
    at_knots = _basis_at_knots(knots)
    basis = _interpolated(inputs[:, orders.rows], knots, at_knots)
    coefficients, covariance, log_odds_of_bias = _fit(basis, capped(ratios), weights)

    log_factors = _interpolated(inputs, knots, at_knots @ coefficients[:, None])[:, 0]
    variances = np.zeros(len(auctions))
    for error in np.linalg.cholesky(covariance).T:
        variances += _interpolated(inputs, knots, at_knots @ error[:, None])[:, 0] ** 2
    shrunk = expit(log_odds_of_bias) * (at_knots @ coefficients)
    return OrderCorrection(np.exp(log_factors), np.sqrt(variances), np.stack([knots, shrunk], 1))


def _knots(of_auctions: np.ndarray, of_orders: np.ndarray) -> np.ndarray:
    return of_orders.mean() + _KNOTS * max(float(of_auctions.std()), 1e-6)


def _basis_at_knots(knots: np.ndarray) -> np.ndarray:
    """Return, by input and knot, the effect of each coefficient. Their priors have an SD of 1."""
    count = len(_KNOTS)
    bends = np.linalg.cholesky(np.exp(-np.abs(_KNOTS[:, None] - _KNOTS) / 3))
    bends -= bends[count // 2]  # the level alone moves the middle
    basis = np.zeros((2, count, 3 + count))
    basis[0, :, 0], basis[0, :, 3:] = _LEVEL_SD, _BEND_SD * bends
    for curve, slope_sd in enumerate(_SLOPE_SDS):
        basis[curve, :, 1 + curve] = slope_sd * (knots[curve] - knots[curve].mean())
    return basis


def _interpolated(inputs: np.ndarray, knots: np.ndarray, at_knots: np.ndarray) -> np.ndarray:
    """Return the sum of both curves at each row, for each column of `at_knots`."""
    curves = [
        np.column_stack([np.interp(logs, places, column) for column in values.T])
        for logs, places, values in zip(inputs, knots, at_knots, strict=True)
    ]
    return curves[0] + curves[1]


def _fit(
    basis: np.ndarray, ratios: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the posterior mode, its covariance, and the log Bayes factor for bias against none."""
    coefficients, identity = np.zeros(basis.shape[1]), np.eye(basis.shape[1])
    for _ in range(_MOST_STEPS):
        residuals = ratios / np.exp(basis @ coefficients)
        precisions = weights / _dispersion(residuals, weights)
        curvature = (basis.T * precisions) @ basis + identity
        step = np.linalg.solve(curvature, basis.T @ (precisions * (residuals - 1)) - coefficients)
        coefficients += step / max(2 * np.abs(basis @ step).max(), 1)
        if np.abs(step).max() < _TOLERANCE:
            break
    logs = basis @ coefficients
    better_fit = precisions @ (ratios * -np.expm1(-logs) - logs) - coefficients @ coefficients / 2
    return coefficients, np.linalg.inv(curvature), better_fit - np.linalg.slogdet(curvature)[1] / 2


def _dispersion(ratios: np.ndarray, weights: np.ndarray) -> float:
    """Return the squared coefficient of variation.

    A small sample mostly lacks the large orders that make up the variance. So this is at least
    what a lognormal distribution would have, whose upper half is spread like the sample's.
    """
    seen, count = 0.0, float(weights.sum())
    if ratios.any():
        relative_errors = ratios / np.average(ratios, weights=weights) - 1
        seen = float(np.average(relative_errors**2, weights=weights))
        logs = np.log(ratios[ratios > 0])
        log_variance = 2 * np.mean(np.maximum(logs - np.median(logs), 0) ** 2)
        log_variance *= 1 + np.sqrt(5 / count)  # plus its standard error
        seen = max(seen, float(np.expm1(min(log_variance, _MOST_LOG_VARIANCE))))
    return (count * seen + _PRIOR_ORDERS * _USUAL_DISPERSION) / (count + _PRIOR_ORDERS)
