"""The largest orders of all campaigns, and how widely the others vary.

Orders are heavy-tailed, so which campaign or auction got a huge one is mostly luck. As insurers do
with large claims, the largest √n of n orders are pooled: each counts as the mean of them all. That
keeps their total, apart from any that `capped` limits. "Large" is relative to a campaign's median.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidreplay.method.orders.outliers import cap_of, capped
from bidreplay.method.weights import effective_rows

_PRIOR_MEDIANS = 2  # orders at the median of all campaigns, that join a campaign's own
_USUAL_DISPERSION, _PRIOR_ORDERS = 1.0, 3
_POOLED_ORDERS = 200  # that the dispersion of all campaigns counts as, beside a campaign's own
_LEAST_DISPERSION = 0.01


class Sample(NamedTuple):
    """One campaign's orders, as ratios to their baselines."""

    ratios: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Tail:
    """The rule for large orders. `threshold` and `mean` are multiples of a campaign's median."""

    median: float  # over all campaigns
    threshold: float
    mean: float  # of the orders above the threshold
    error: float  # the relative standard error that this mean adds to all revenue
    dispersion: float  # of the counted orders within a campaign: variance / mean²

    @classmethod
    def of(cls, campaigns: Sequence[Sample]) -> "Tail":
        ratios, weights = (np.concatenate(column) for column in zip(*campaigns, strict=True))
        median = _median(ratios, weights) or 1.0
        lengths = [len(campaign.ratios) for campaign in campaigns]
        medians = np.repeat([_campaign_median(sample, median) for sample in campaigns], lengths)
        multiples, amounts = capped(ratios / medians), weights * medians
        large_count = min(math.isqrt(len(ratios)), len(ratios) - 1)
        threshold = max(float(np.sort(multiples)[-1 - large_count]), 1.0)
        large, mean = multiples > threshold, threshold
        if large.any():
            mean = float(np.average(multiples[large], weights=amounts[large]))
        # A sample may lack the largest orders, so one more at the cap is taken to be in doubt.
        unseen = cap_of(multiples) * np.median(amounts)
        error = np.linalg.norm([unseen, *(amounts[large] * (multiples[large] - mean))])
        counted = np.split(np.where(large, mean, multiples), np.cumsum(lengths)[:-1])
        samples = [
            Sample(*pair) for pair in zip(counted, (c.weights for c in campaigns), strict=True)
        ]
        dispersion = _dispersion(samples, _USUAL_DISPERSION, _PRIOR_ORDERS)
        return cls(median, threshold, mean, float(error / (amounts @ multiples or 1)), dispersion)

    def counted(self, ratios: np.ndarray, campaign: Sample) -> np.ndarray:
        """Return what some of a campaign's orders count as."""
        median = _campaign_median(campaign, self.median)
        return np.where(ratios / median > self.threshold, self.mean * median, ratios)

    def dispersion_of(self, campaign: Sample) -> float:
        counted = campaign._replace(ratios=self.counted(campaign.ratios, campaign))
        return _dispersion([counted], self.dispersion, _POOLED_ORDERS)


def _campaign_median(campaign: Sample, pooled: float) -> float:
    """Return the median positive order. With a prior, one order alone can't be its own median."""
    prior_weight = _PRIOR_MEDIANS * (campaign.weights.min() if len(campaign.weights) else 1)
    return _median(np.append(campaign.ratios, pooled), np.append(campaign.weights, prior_weight))


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order] * (values[order] > 0))
    return float(values[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])


def _dispersion(campaigns: Sequence[Sample], usual: float, usual_orders: int) -> float:
    """Return variance / mean² within the campaigns, shrunk toward the usual one.

    The squared mean comes from products of two different orders, which has no bias with few.
    """
    squares = products = count = 0.0
    for ratios, weights in campaigns:
        if len(ratios) < 2 or (freedom := effective_rows(weights) - 1) <= 0:
            continue
        shares = weights / weights.sum()
        pairs = ((shares @ ratios) ** 2 - shares**2 @ ratios**2) / (1 - shares @ shares)
        squares += freedom * (shares @ ratios**2)
        products += freedom * pairs
        count += freedom
    seen = squares / products - 1 if products > 1e-9 * squares else usual
    return max((count * seen + usual_orders * usual) / (count + usual_orders), _LEAST_DISPERSION)
