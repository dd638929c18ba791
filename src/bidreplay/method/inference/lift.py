"""The lift of one total over another, with an interval that holds when campaigns are uneven.

For paired totals a and b of each campaign, the contrast (Σa − Σb) / (Σa + Σb) is a mean of the
campaigns' own contrasts, weighted by their money. Its standard error is the jackknife's, which
does not shrink when one large campaign dominates the mean. The degrees of freedom are
Satterthwaite's for those weights, and the interval is longer on the side of the skew.

`backtest_lift` widens that for shocks that campaigns share on a day, and for the outcome model.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bidreplay.method.inference.intervals import LEAST_PERIODS, two_way_widths

LEAST_CAMPAIGNS = 10
LEAST_EFFECTIVE_CAMPAIGNS = 3.0
_MAX_SLOPE = 3.0  # what borrowing may be worth, over the mean worth of money
# Money moves with the price level, which may also bear on the lift, so its fitted worth may be off.
_SLOPE_FACTORS = (0.85, 1.15)
_SKEW_ALLOWANCE = 3.0  # twice Cornish and Fisher's term at 95%: a sample understates its skew


class Lift(NamedTuple):
    """A relative change, with its confidence interval."""

    lift: float
    low: float
    high: float
    too_few: bool  # with too few campaigns, the interval can't be trusted

    def covering(self, other: "Lift") -> "Lift":
        """Return this lift, with an interval that also covers the other's."""
        return self._replace(low=min(self.low, other.low), high=max(self.high, other.high))

    def with_log_widths(self, widths: np.ndarray) -> "Lift":
        """Return this lift, with an interval that has these `log_widths`."""
        low, high = np.expm1(np.log1p(self.lift) + widths * [-1, 1]).tolist()
        return self._replace(low=low, high=high)


class Values(NamedTuple):
    """What one strategy is worth in each episode."""

    by_episode: np.ndarray
    draws: np.ndarray | None = None  # of the total, from the outcome model's posterior
    # What each episode took from the other days of its window. The columns are money and
    # slack in the target, and each is NaN where that constraint does not bind.
    borrowed: np.ndarray | None = None
    is_spend: bool = False  # if so, what moved money does to it is known exactly


def without_borrowing(
    ours: Values, theirs: Values, slope_factor: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return both sides' values, less the part of their difference that borrowing explains.

    This is the method of control variates, with one slope for all campaigns. No total changes.
    """
    if ours.borrowed is None or theirs.borrowed is None:
        return ours.by_episode, theirs.by_episode
    # Prices affect two strategies alike only if the same constraint binds both. Otherwise the fit
    # would also take out what dear and cheap days really do to the lift.
    binds_both = np.isfinite(ours.borrowed + theirs.borrowed)
    our_part, their_part = (
        np.where(binds_both, one, 0) for one in (ours.borrowed, theirs.borrowed)
    )
    slopes, *_ = np.linalg.lstsq(our_part - their_part, ours.by_episode - theirs.by_episode, None)
    slopes = slopes.clip(0, _MAX_SLOPE)  # where both borrow alike, the fit is all noise
    slopes *= [1.0 if ours.is_spend else slope_factor, slope_factor]
    return ours.by_episode - our_part @ slopes, theirs.by_episode - their_part @ slopes


def effective_campaigns(amounts: np.ndarray) -> float:
    """Return Kish's effective sample size: how many equal campaigns would be as informative.

    >>> effective_campaigns(np.array([5.0, 5.0, 0.0]))
    2.0
    """
    return float(1 / np.square(amounts / amounts.sum()).sum()) if amounts.any() else 0.0


def too_few_campaigns(amounts: np.ndarray) -> bool:
    count, effective = np.count_nonzero(amounts), effective_campaigns(amounts)
    return bool(count < LEAST_CAMPAIGNS or effective < LEAST_EFFECTIVE_CAMPAIGNS)


def shared_confidence(confidence: float, challengers: int) -> float:
    """Return Bonferroni's level for each of several challengers, which keeps the overall one.

    >>> round(shared_confidence(0.95, 5), 6)
    0.99
    """
    return 1 - (1 - confidence) / challengers


def relative_change(total: float, base: float) -> float:
    if base > 0:
        return total / base - 1
    return np.inf if total > 0 else np.nan


def paired_lift(ours: np.ndarray, theirs: np.ndarray, confidence: float) -> Lift:
    """Return Σ ours / Σ theirs − 1. Each array has one total for each campaign."""
    lift = relative_change(float(ours.sum()), float(theirs.sum()))
    weights = ours + theirs
    campaigns = np.count_nonzero(weights)
    too_few = too_few_campaigns(weights)
    if campaigns < 2 or weights.max() >= weights.sum():
        return Lift(lift, np.nan, np.nan, True)
    shares, differences = weights / weights.sum(), (ours - theirs) / weights.sum()
    contrast = differences.sum()
    # What leaving each one out would move.
    influences = (differences - contrast * shares) / (1 - shares)
    error = np.sqrt(np.square(influences).sum())
    if error < 1e-14:
        return Lift(lift, lift, lift, too_few)
    degrees_of_freedom = effective_campaigns(np.square(shares)) * (1 - 1 / campaigns)
    width = stdtrit(degrees_of_freedom, (1 + confidence) / 2)
    skew = _SKEW_ALLOWANCE * ((influences / error) ** 3).sum()
    ends = np.clip(contrast + error * np.array([min(skew, 0) - width, max(skew, 0) + width]), -1, 1)
    low, high = (relative_change(1 + end, 1 - end) for end in ends.tolist())
    return Lift(lift, low, high, too_few)


def backtest_lift(
    ours: Values, theirs: Values, campaigns: np.ndarray, periods: np.ndarray, confidence: float
) -> Lift:
    """Return the lift, with an interval for three sources of error.

    They are which campaigns were in the log, which days were, and the outcome model. The first two
    are combined by two-way clustering. `campaigns` and `periods` hold each episode's code.
    """

    def clustered_by(codes: np.ndarray, sides: tuple[np.ndarray, np.ndarray]) -> Lift:
        return paired_lift(np.bincount(codes, sides[0]), np.bincount(codes, sides[1]), confidence)

    as_fitted = without_borrowing(ours, theirs)
    lift = clustered_by(campaigns, as_fitted)
    if np.isnan(lift.low) or not -1 < lift.lift < np.inf:
        return lift
    widths = campaign_widths = log_widths(lift)
    if np.count_nonzero(np.bincount(periods, ours.by_episode + theirs.by_episode)) >= LEAST_PERIODS:
        if_off = (without_borrowing(ours, theirs, factor) for factor in _SLOPE_FACTORS)
        day_widths = np.fmax(*(log_widths(clustered_by(periods, sides)) for sides in if_off))
        episode_widths = log_widths(clustered_by(np.arange(len(periods)), as_fitted))
        widths = two_way_widths(campaign_widths, day_widths, episode_widths)
    if ours.draws is not None and theirs.draws is not None:
        errors = np.log(ours.draws / theirs.draws) - np.log1p(lift.lift)
        margin = stdtrit(len(errors) - 1, (1 + confidence) / 2) * errors.std(ddof=1)
        # At the kink of the CPA penalty, noise lowers a value on average. That shifts the draws
        # from the estimate, and may as well have shifted the estimate from the truth.
        widths = np.hypot(widths, margin) + abs(errors.mean())
    if widths is campaign_widths or not widths.any():
        return lift
    return lift.with_log_widths(widths)


def log_widths(lift: Lift) -> np.ndarray:
    """Return how far the interval reaches below and above the estimate, in logs."""
    with np.errstate(divide="ignore"):
        return np.diff(np.log1p([lift.low, lift.lift, lift.high])).clip(0)
