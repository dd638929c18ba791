"""The audit: each strategy's credited conversions, beside those observed on the same auctions."""

from typing import Any

import numpy as np

from bidreplay.analysis.lifts import Totals
from bidreplay.method.lift import relative_change

_COLUMNS = (
    *("wins", "labelled_wins"),
    *("observed_credit", "expected_conversions", "expected_variance", "expected_in_common"),
)


def audit_rows(totals: Totals, incumbent: str) -> list[dict[str, Any]]:
    """Return the rows of `audit`, which has none if the log has no labels."""
    if not totals.has("labelled_wins"):
        return []
    wins, labelled, observed, expected, variance, common = (
        totals.of(name).sum() for name in _COLUMNS
    )
    rows = []
    for name in totals.strategies:
        effect = variance[name] / expected[name] if expected[name] else 1.0
        row = {
            "design_effect": effect,
            "strategy": name,
            "labelled_share": labelled[name] / wins[name] if wins[name] else None,
            "observed": observed[name],
            "expected": expected[name],
            "z": z_score(observed[name] / effect, expected[name] / effect)
            if labelled[name]
            else None,
            "incumbent": incumbent,
        }
        if name != incumbent and expected[name] and expected[incumbent]:
            pair = [name, incumbent]
            effect = variance[pair].sum() / expected[pair].sum()
            row |= {
                "observed_lift": relative_change(*observed[pair]),
                "expected_lift": relative_change(*expected[pair]),
                "lift_z": lift_z_score(
                    observed[pair].to_numpy() / effect,
                    expected[pair].to_numpy() / effect,
                    common[name] / effect,
                ),
            }
        rows.append(row)
    return rows


def z_score(observed: float, expected: float) -> float:
    """Return the gap in Poisson standard errors. An error is never taken as under 1 conversion.

    >>> z_score(observed=80, expected=100)
    -2.0
    """
    return (observed - expected) / max(expected, 1) ** 0.5


def lift_z_score(observed: np.ndarray, expected: np.ndarray, common: float) -> float:
    """Return how far two strategies' ratios of observed to expected differ, in standard errors.

    An error that both share cancels, as it does in a lift. So does the noise of the auctions that
    both won, which are expected to bring `common` conversions.
    """
    weights = np.array([1, -1]) / expected
    alone = np.maximum(expected - common, 1)
    level = max(observed.sum() / expected.sum(), 1)
    variance = level * (np.square(weights) @ alone + weights.sum() ** 2 * common)
    return float(weights @ observed / np.sqrt(variance))
