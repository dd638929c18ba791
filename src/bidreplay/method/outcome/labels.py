"""A summary of labels whose size does not depend on the number of rows.

A Poisson likelihood needs only the conversions, and an integral over the labelled rows. So an
episode is reduced to a weighted sample of each, as in a case-control study. Its totals stay exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration.model import CalibrationParameters
from bidreplay.method.landscape.win_rates import median_prices
from bidreplay.method.outcome.features import GOLDEN_RATIO, Features, features_of, positive_pcvr
from bidreplay.method.weights import product

_CAMPAIGN_POINTS = 32_768  # over a campaign's calibration periods, and again over its test periods
LEAST_POINTS = 40  # of an episode
_CONTROLS_FOR_A_CONVERSION = 20  # the sample then adds 5% to the variance of the labels
_SHARE_FOR_CONVERSIONS = 0.25  # of the points, where there are not enough for them all
_OVERSAMPLING = 3  # of a first sample, in auction order, which spares sorting every row


@dataclass(frozen=True)
class EpisodeLabels:
    """One episode's labels, as weighted points. The conversions come first."""

    period: str
    features: Features
    # Of a conversion: how many it stands for. Of a control: how many pcvr expects by now.
    weights: np.ndarray
    conversion_points: int
    sampling_variance: float  # what sampling has added to the 1 / conversions of the labels

    @cached_property
    def conversions(self) -> float:
        return float(self.weights[: self.conversion_points].sum())

    @cached_property
    def predicted(self) -> float:
        return float(self.weights[self.conversion_points :].sum())

    @property
    def efficiency(self) -> float:
        """The share of the labels' information on the curves that the sample has kept."""
        return 1 / (1 + self.conversions * self.sampling_variance)

    def thinned(self, points: int) -> "EpisodeLabels":
        """Return fewer points, stratified by price over pcvr, where strategies differ most."""
        ratios = np.split(self.features.log_price_over_pcvr, [self.conversion_points])
        cases, controls = (np.argsort(part, kind="stable") for part in ratios)
        controls += self.conversion_points
        rows, weights, case_count, variance = _sample(
            cases, self.weights[cases], controls, self.weights[controls], points
        )
        features = self.features.at(rows)
        return EpisodeLabels(
            self.period, features, weights, case_count, self.sampling_variance + variance
        )


# A campaign's episodes. One with no label is left out.
CampaignLabels = Sequence[EpisodeLabels]


def summarise_labels(
    period: str, auctions: Auctions, parameters: CalibrationParameters, periods: int
) -> list[EpisodeLabels]:
    """Return the summary of one of a campaign's `periods`, or none if it has no label.

    Where a won auction shows no price, its median stands in (regression calibration). A random
    imputation would be noise, and would make the price seem to tell nothing of the rate.
    """
    if auctions.conversion is None:
        return []
    labelled = np.flatnonzero(~np.isnan(auctions.conversion))
    if not len(labelled):
        return []
    predicted = positive_pcvr(auctions)[labelled]
    if (exposures := product(auctions.maturity, auctions.label_weights)) is not None:
        predicted = predicted * exposures[labelled]
    converted = np.flatnonzero(auctions.conversion > 0)
    conversions = auctions.conversion[converted]
    if (label_weights := auctions.label_weights) is not None:
        conversions = conversions * label_weights[converted]
    points = max(_CAMPAIGN_POINTS // periods, LEAST_POINTS)
    rows, weights, case_count, variance = _sample(
        converted, conversions, labelled, predicted, points, _OVERSAMPLING
    )
    prices = median_prices(auctions, rows, parameters.rule, parameters.pooled_price_prior)
    features = features_of(auctions, rows, prices, parameters.rule)
    return [EpisodeLabels(period, features, weights, case_count, variance).thinned(points)]


def _sample(
    cases: np.ndarray,
    case_weights: np.ndarray,
    controls: np.ndarray,
    control_weights: np.ndarray,
    points: int,
    oversampling: int = 1,
) -> tuple[np.ndarray, np.ndarray, int, float]:
    """Return the rows to keep, their weights, how many are conversions, and the added variance."""
    case_count = min(len(cases), int(_SHARE_FOR_CONVERSIONS * points))
    wanted_controls = max(_CONTROLS_FOR_A_CONVERSION * case_count, LEAST_POINTS)
    control_count = min(wanted_controls, points - case_count)
    cases, case_weights, case_variance = _resample(cases, case_weights, oversampling * case_count)
    controls, control_weights, variance = _resample(
        controls, control_weights, oversampling * control_count
    )
    return (
        np.concatenate([cases, controls]),
        np.concatenate([case_weights, control_weights]),
        len(cases),
        case_variance + variance,
    )


def _resample(
    rows: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Take one row from each of `count` strata of equal weight. The total weight is kept."""
    if len(rows) <= count:
        return rows, weights, 0.0
    cumulative, strata = np.cumsum(weights), np.arange(count)
    # The place within a stratum varies, so that no regular pattern in the log can match it.
    places = (strata + (0.5 + strata * GOLDEN_RATIO) % 1) / count
    chosen = rows[np.searchsorted(cumulative, places * cumulative[-1])]
    return chosen, np.full(count, cumulative[-1] / count), 1 / count - 1 / len(rows)
