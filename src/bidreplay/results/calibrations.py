"""A campaign's calibration and outcomes as bytes: a line of JSON that names arrays, then those.

`bidreplay calibrate` stores these, so they are part of the result format. They hold no pickle.
"""

import json
import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bidreplay.method.calibration import Calibration
from bidreplay.method.censored_prices import CensoringIntervals
from bidreplay.method.history import History
from bidreplay.method.orders.summary import CampaignOrders, EpisodeOrders
from bidreplay.method.outcome.features import Features
from bidreplay.method.outcome.labels import CampaignLabels, EpisodeLabels

TABLE = "calibration"
SCHEMA = pa.schema([("campaign", pa.string()), ("payload", pa.binary())])
# The format keeps the censoring intervals as three rows of one array, under this name.
_INTERVALS = "price_evidence"
_OPTIONAL_OF_INTERVALS = ("weights", "segments")
_NO_LOWER_LIMIT = -1
_LABELS = "labels"  # the summaries for the outcome model, which an older payload lacks
_ORDERS = "orders"


class Payload(NamedTuple):
    """What the stages keep of one campaign: its calibration, and summaries for the two models."""

    calibration: Calibration | None = None
    labels: CampaignLabels = ()
    orders: CampaignOrders = ()


def table_rows(blocks: pa.RecordBatch) -> pa.RecordBatch:
    """Return the rows of the `calibration` table that these blocks hold."""
    return blocks.select(SCHEMA.names)


def encode(payload: Payload) -> bytes:
    calibration, labels, orders = payload
    parts = _calibration_parts(calibration) if calibration else {}
    parts[_LABELS] = [
        (episode.period, episode.conversion_points, episode.sampling_variance) for episode in labels
    ]
    for index, labelled in enumerate(labels):
        parts |= _point_parts(f"{_LABELS} {index}", labelled.weights, labelled.features)
    parts[_ORDERS] = [(episode.period, episode.is_predicted) for episode in orders]
    for index, ordered in enumerate(orders):
        parts |= _point_parts(f"{_ORDERS} {index}", ordered.weights, ordered.features)
        parts[f"{_ORDERS} {index} ratios"] = ordered.ratios
    arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
    header = {
        "numbers": {name: part for name, part in parts.items() if name not in arrays},
        "arrays": [(name, array.dtype.str, array.shape) for name, array in arrays.items()],
    }
    return b"".join(
        [json.dumps(header).encode(), b"\n", *(array.tobytes() for array in arrays.values())]
    )


def decode(payload: bytes | None) -> Payload:
    if not payload:
        return Payload()
    offset = payload.index(b"\n") + 1
    header = json.loads(payload[:offset])
    parts: dict[str, Any] = header["numbers"]
    for name, kind, shape in header["arrays"]:
        parts[name] = np.frombuffer(payload, kind, math.prod(shape), offset).reshape(shape).copy()
        offset += parts[name].nbytes
    labels, orders = [], []
    for index, (period, *sampling) in enumerate(parts.pop(_LABELS, [])):
        weights, features = _points_from(parts, f"{_LABELS} {index}")
        labels.append(EpisodeLabels(period, features, weights, *sampling))
    for index, (period, is_predicted) in enumerate(parts.pop(_ORDERS, [])):
        weights, features = _points_from(parts, f"{_ORDERS} {index}")
        ratios = parts.pop(f"{_ORDERS} {index} ratios")
        orders.append(EpisodeOrders(period, is_predicted, features, ratios, weights))
    return Payload(_calibration_from(parts) if parts else None, labels, orders)


def _point_parts(name: str, weights: np.ndarray, features: Features) -> dict[str, np.ndarray]:
    *numbers, categories = features
    return {name: np.stack([weights, *numbers]), f"{name} categories": categories}


def _points_from(parts: dict[str, Any], name: str) -> tuple[np.ndarray, Features]:
    weights, *numbers = parts.pop(name)
    return weights, Features._make([*numbers, parts.pop(f"{name} categories")])


def _calibration_parts(calibration: Calibration) -> dict[str, Any]:
    parts = dict(vars(calibration))
    history, intervals = parts.pop("history"), parts.pop("price_intervals")
    low = np.where(np.isneginf(intervals.low), _NO_LOWER_LIMIT, intervals.low)
    parts[_INTERVALS] = np.stack([intervals.pcvr, low, intervals.high])
    for name in _OPTIONAL_OF_INTERVALS:
        if (column := getattr(intervals, name)) is not None:
            parts[f"{_INTERVALS} {name}"] = column
    return parts | vars(history)


def _calibration_from(parts: dict[str, Any]) -> Calibration:
    history = History(
        **{name: parts.pop(name) for name in History.__dataclass_fields__ if name in parts}
    )
    pcvr, low, high = parts.pop(_INTERVALS, np.empty((3, 0)))
    intervals = CensoringIntervals(
        pcvr,
        np.where(low == _NO_LOWER_LIMIT, -np.inf, low),
        high,
        *(parts.pop(f"{_INTERVALS} {name}", None) for name in _OPTIONAL_OF_INTERVALS),
    )
    return Calibration(history=history, price_intervals=intervals, **parts)
