"""Applying the fitted corrections of the rate and of the order value, to one auction or to many.

A replay and a served bidder share these kernels, so their values agree to the last bit.
"""

import math

import numpy as np

from bidreplay.compiling.kernels import kernel
from bidreplay.method.interpolation import interpolated

LEAST_RATE = 1e-9
LEAST_INPUT = 1e-12  # of the order's correction, which works in logs


@kernel
def corrected_rate(pcvr: float, curve: np.ndarray) -> float:
    """Return pcvr after the correction from `recalibration.fit_curve`."""
    if not curve.size or not pcvr > 0:
        return pcvr
    rate = min(max(pcvr, LEAST_RATE), 1 - LEAST_RATE)
    logit = math.log(rate / (1 - rate))
    return 1 / (1 + math.exp(-(logit + interpolated(logit, curve[0], curve[1]))))


@kernel
def order_factor(size: float, pcvr: float, curves: np.ndarray) -> float:
    """Return the correction of an order. Each input has knots in logs, and its log at each."""
    if not curves.size:
        return 1.0
    by_size = interpolated(math.log(max(size, LEAST_INPUT)), curves[0, 0], curves[0, 1])
    by_rate = interpolated(math.log(max(pcvr, LEAST_INPUT)), curves[1, 0], curves[1, 1])
    return math.exp(by_size + by_rate)


@kernel
def corrected_rates(pcvr: np.ndarray, curve: np.ndarray) -> np.ndarray:
    rates = np.empty(len(pcvr))
    for row in range(len(pcvr)):
        rates[row] = corrected_rate(pcvr[row], curve)
    return rates


@kernel
def order_factors(sizes: np.ndarray, pcvr: np.ndarray, curves: np.ndarray) -> np.ndarray:
    factors = np.empty(len(pcvr))
    for row in range(len(pcvr)):
        factors[row] = order_factor(sizes[row], pcvr[row], curves)
    return factors
