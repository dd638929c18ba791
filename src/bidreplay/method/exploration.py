"""The exploration that we advise: random factors on bids, which show the prices above them."""

import numpy as np

# Chosen with the benchmark real-decisions. Rare large factors show more than common small ones.
_SHARE, _LEAST_FACTOR, _GREATEST_FACTOR = 0.01, 2.0, 8.0
HOW_TO_EXPLORE = (
    f"multiply a random {_SHARE:.0%} of bids by {_LEAST_FACTOR:g} to {_GREATEST_FACTOR:g}, and log "
    "the factor as exploration"
)


def exploration_factors(random: np.random.Generator, count: int) -> np.ndarray:
    """Return the factors of so many bids. Most are 1."""
    raised = random.uniform(_LEAST_FACTOR, _GREATEST_FACTOR, count)
    return np.where(random.random(count) < _SHARE, raised, 1.0)
