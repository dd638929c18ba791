"""Linear interpolation for compiled code, where `np.interp` would take seconds to compile."""

import numpy as np

from bidreplay.compiling.kernels import kernel


@kernel
def interpolated(x: float, knots: np.ndarray, values: np.ndarray) -> float:
    """Return `np.interp(x, knots, values)`, for one number.

    >>> [interpolated(x, np.array([0.0, 2, 2]), np.array([1.0, 2, 5])) for x in (-1.0, 1.0, 2.0)]
    [1.0, 1.5, 5.0]
    """
    below, above = 0, len(knots) - 1
    if x < knots[below]:
        return values[below]
    if x >= knots[above]:
        return values[above]
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (middle, above) if x >= knots[middle] else (below, middle)
    slope = (values[above] - values[below]) / (knots[above] - knots[below])
    return slope * (x - knots[below]) + values[below]
