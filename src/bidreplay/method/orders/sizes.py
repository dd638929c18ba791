"""A campaign's mean order, and each auction's predicted order as a multiple of it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bidreplay.method.auctions import Auctions
from bidreplay.method.orders.outliers import without_errors
from bidreplay.method.weights import product

_LEAST_ORDERS = 10  # with fewer, the mean prediction is the better guess
_ROUNDING = 1e-6  # float32 columns


class Orders(NamedTuple):
    """The conversions whose value the log shows."""

    rows: np.ndarray
    amounts: np.ndarray  # of whole orders, also where a row is credited with a share of one
    weights: np.ndarray  # how many orders each stands for

    @classmethod
    def of(cls, auctions: Auctions) -> "Orders":
        values, labels = auctions.conversion_value, auctions.conversion
        if values is None or labels is None:
            return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))
        rows = np.flatnonzero((labels > 0) & ~np.isnan(values))
        weights = labels[rows] if auctions.weight is None else labels[rows] * auctions.weight[rows]
        return cls(rows, values[rows] / labels[rows], weights)


def has_predictions(auctions: Auctions) -> bool:
    return auctions.predicted_value is not None and bool((auctions.predicted_value > 0).any())


def are_as_predicted(ratios: np.ndarray) -> bool:
    """Return whether every order equals its prediction, as with a fixed price."""
    return bool((np.abs(ratios - 1) <= _ROUNDING).all())


def mean_order(auctions: Auctions) -> float:
    """Return the mean observed order, or with few of those the mean predicted one. Else NaN."""
    orders, predicted = Orders.of(auctions), mean_prediction(auctions)
    if orders.amounts.any() and (len(orders.rows) >= _LEAST_ORDERS or math.isnan(predicted)):
        return _mean(without_errors(orders.amounts), orders.weights)
    return predicted


def mean_prediction(auctions: Auctions) -> float:
    """Return the mean of `predicted_value` over the conversions that pcvr expects, or NaN."""
    if auctions.predicted_value is None or not has_predictions(auctions):
        return math.nan
    known = ~np.isnan(auctions.predicted_value)
    weights = product(np.maximum(auctions.pcvr, _ROUNDING**2), auctions.auctions_per_row)
    assert weights is not None
    return _mean(without_errors(auctions.predicted_value[known]), weights[known])


def with_order_sizes(auctions: Auctions, in_calibration: float | None) -> tuple[Auctions, float]:
    """Return the rows with their `order_size`, and the mean order that it is a multiple of.

    A campaign whose calibration gave no mean order takes it from these rows: from their
    predictions if it can, since those give no outcome away. It is NaN if nothing tells.
    """
    if auctions.predicted_value is None:
        return auctions, math.nan
    mean = math.nan if in_calibration is None else in_calibration
    if math.isnan(mean):
        mean = mean_prediction(auctions) if has_predictions(auctions) else mean_order(auctions)
    sizes = np.ones(len(auctions))
    if has_predictions(auctions):
        sizes = np.nan_to_num(auctions.predicted_value / mean, nan=1)
    return replace(auctions, order_size=sizes), mean


def order_totals(auctions: Auctions) -> dict[str, float | None]:
    """Return the columns of `episodes` that describe the order values as they were logged."""
    if auctions.predicted_value is None:
        return {}
    orders, predicted = Orders.of(auctions), mean_prediction(auctions)
    return {
        "orders": len(orders.rows),
        "observed_revenue": float(orders.amounts @ orders.weights),
        "median_order": float(np.median(orders.amounts)) if len(orders.rows) else None,
        "mean_predicted_value": None if math.isnan(predicted) else predicted,
        "largest_predicted_value": float(np.nan_to_num(auctions.predicted_value).max()) or None,
    }


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    middle = float(np.median(values[:99]))  # so that the mean of equal values is exactly that value
    return middle + float(np.average(values - middle, weights=weights))
