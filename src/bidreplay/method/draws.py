"""Posterior draws of an episode's value, packed small for their way to the driver."""

from collections.abc import Iterable

import numpy as np

DRAWS = 100
_LEAST, _LARGEST = -0.999, 1e4  # relative errors that a 16-bit float holds, and that leave a value


def pack_draws(draws: np.ndarray, estimate: float) -> bytes:
    relative_errors = (draws - estimate) / (estimate or 1)
    return np.clip(relative_errors, _LEAST, _LARGEST).astype(np.float16).tobytes()


def total_draws(packed: Iterable[bytes], estimates: np.ndarray) -> np.ndarray:
    """Return draws of the sum of several episodes' values.

    >>> draws = [pack_draws(np.full(DRAWS, 3.0), 2.0), pack_draws(np.full(DRAWS, 6.0), 8.0)]
    >>> float(total_draws(draws, np.array([2.0, 8.0]))[0])
    9.0
    """
    relative_errors = np.frombuffer(b"".join(packed), np.float16).reshape(-1, DRAWS)
    return estimates.sum() + np.einsum("e,ed->d", estimates, relative_errors)
