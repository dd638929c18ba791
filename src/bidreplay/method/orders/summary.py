"""A summary of an episode's orders, whose size does not depend on the number of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.calibration.model import CalibrationParameters
from bidreplay.method.landscape.win_rates import median_prices
from bidreplay.method.orders.sizes import Orders, has_predictions
from bidreplay.method.outcome.features import Features, features_of, positive_sizes
from bidreplay.method.outcome.labels import LEAST_POINTS
from bidreplay.method.weights import thin

_CAMPAIGN_POINTS = 16_384  # over a campaign's calibration periods, and again over its test periods
_MOST_IMPORTANCE = 100  # of a large order in the sample, over that of a median one


@dataclass(frozen=True)
class EpisodeOrders:
    """One episode's orders, or a weighted sample of them."""

    period: str
    is_predicted: bool  # whether the episode has a `predicted_value`
    features: Features
    ratios: np.ndarray  # of each order to `baselines`
    weights: np.ndarray

    def thinned(self, points: int) -> "EpisodeOrders":
        """Return fewer points. Large orders are the likeliest to stay, since they weigh most."""
        if len(self.ratios) <= points:
            return self
        relative = self.ratios / (np.median(self.ratios) or self.ratios.mean() or 1)
        importance = 1 + np.minimum(relative, _MOST_IMPORTANCE)
        rows, weights = thin(self.weights * importance, points)
        return replace(
            self,
            features=self.features.at(rows),
            ratios=self.ratios[rows],
            weights=weights / importance[rows],
        )


# A campaign's episodes. One with no order is left out.
CampaignOrders = Sequence[EpisodeOrders]


def baselines(auctions: Auctions, mean_order: float) -> np.ndarray:
    """Return the order values that the model corrects: the predictions, or else 1.

    The mean order is no baseline, since it comes from the very orders that would correct it.
    """
    if has_predictions(auctions):
        return mean_order * positive_sizes(auctions)
    return np.ones(len(auctions))


def order_features(
    auctions: Auctions, rows: np.ndarray | slice, prices: np.ndarray, rule: AuctionRule
) -> Features:
    """Return the outcome model's inputs, with the predicted order in the place of pcvr."""
    features = features_of(auctions, rows, prices, rule)
    of_values, no_column = auctions.value_disagreement, features.disagreements[:, :0]
    return features._replace(
        disagreements=no_column if of_values is None else of_values[rows],
        log_price_over_models=no_column if of_values is None else features.log_price_over_models,
        log_pcvr=np.log(positive_sizes(auctions)[rows]),
        log_user_counts=features.log_user_counts[:, :0],
    )


def summarise_orders(
    period: str,
    auctions: Auctions,
    mean_order: float,
    parameters: CalibrationParameters,
    periods: int,
) -> list[EpisodeOrders]:
    """Return the summary of one of a campaign's `periods`, or none if it has no order."""
    rows, amounts, weights = Orders.of(auctions)
    if not len(rows):
        return []
    prices = median_prices(auctions, rows, parameters.rule, parameters.pooled_price_prior)
    features = order_features(auctions, rows, prices, parameters.rule)
    ratios = amounts / baselines(auctions, mean_order)[rows]
    summary = EpisodeOrders(period, has_predictions(auctions), features, ratios, weights)
    return [summary.thinned(max(_CAMPAIGN_POINTS // periods, LEAST_POINTS))]
