"""The lift of one total over another, with an interval that holds when campaigns are uneven.

For paired totals a and b of each campaign, the contrast (Σa − Σb) / (Σa + Σb) is a mean of the
campaigns' own contrasts, weighted by their money. Its standard error is the jackknife's, which
does not shrink when one large campaign dominates the mean. The degrees of freedom are
Satterthwaite's for those weights, and the interval is longer on the side of the skew.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

LEAST_CAMPAIGNS = 10
LEAST_EFFECTIVE_CAMPAIGNS = 3.0
_SKEW_ALLOWANCE = 3.0  # twice Cornish and Fisher's term at 95%: a sample understates its skew


class Lift(NamedTuple):
    """A relative change, with its confidence interval."""

    lift: float
    low: float
    high: float
    too_few: bool  # with too few campaigns, the interval can't be trusted


def effective_campaigns(amounts: np.ndarray) -> float:
    """Return Kish's effective sample size: how many equal campaigns would be as informative.

    >>> effective_campaigns(np.array([5.0, 5.0, 0.0]))
    2.0
    """
    return float(1 / np.square(amounts / amounts.sum()).sum()) if amounts.any() else 0.0


def relative_change(total: float, base: float) -> float:
    if base > 0:
        return total / base - 1
    return np.inf if total > 0 else np.nan


def paired_lift(ours: np.ndarray, theirs: np.ndarray, confidence: float) -> Lift:
    """Return Σ ours / Σ theirs − 1. Each array has one total for each campaign."""
    lift = relative_change(float(ours.sum()), float(theirs.sum()))
    weights = ours + theirs
    campaigns = np.count_nonzero(weights)
    too_few = (
        campaigns < LEAST_CAMPAIGNS or effective_campaigns(weights) < LEAST_EFFECTIVE_CAMPAIGNS
    )
    if campaigns < 2 or weights.max() >= weights.sum():
        return Lift(lift, np.nan, np.nan, True)
    shares, differences = weights / weights.sum(), (ours - theirs) / weights.sum()
    contrast = differences.sum()
    influences = (differences - contrast * shares) / (
        1 - shares
    )  # what leaving each one out would move
    error = np.sqrt(np.square(influences).sum())
    if error < 1e-14:
        return Lift(lift, lift, lift, bool(too_few))
    degrees_of_freedom = effective_campaigns(np.square(shares)) * (1 - 1 / campaigns)
    width = stdtrit(degrees_of_freedom, (1 + confidence) / 2)
    skew = _SKEW_ALLOWANCE * ((influences / error) ** 3).sum()
    ends = np.clip(contrast + error * np.array([min(skew, 0) - width, max(skew, 0) + width]), -1, 1)
    low, high = (relative_change(1 + end, 1 - end) for end in ends.tolist())
    return Lift(lift, low, high, bool(too_few))
