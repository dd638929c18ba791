"""The planner's forecast of a window's later days, on which it means to bid as it does today.

They are usual days, at a price level that is the mean of all the days that it knows of: those of
calibration, the window's earlier ones, and today so far.
"""

import math
from typing import Any

import numpy as np

from bidreplay.bidders.base import Episode, Window
from bidreplay.compiling.kernels import inlined, kernel
from bidreplay.method.interpolation import interpolated

VALUE, COST = 0, 1  # of a curve


def start_later_days(episode: Episode, usual_curve: np.ndarray, past_days: int) -> dict[str, Any]:
    """Return these fields of the planner's state. `usual_curve` is for one auction."""
    assert episode.history is not None
    window = episode.window or Window(episode.budget, days=1)
    auctions = (past_days * episode.history.weights.sum() + episode.auctions) / (past_days + 1)
    level = _level_of_earlier_days(window, auctions * usual_curve)
    earlier_days = 0 if level is None else window.days_before
    return {
        "later_auctions": float(auctions * (window.days - 1)),
        "later_budget": float(window.budget - episode.budget),  # beyond what today may spend
        "later_caps": float(window.later_caps),
        "usual_curve": usual_curve,
        "later_curve": np.zeros_like(usual_curve),
        "known_days": float(past_days + earlier_days),
        "known_levels": earlier_days * (level or 0.0),  # their sum; calibration's are 0
    }


def _level_of_earlier_days(window: Window, curve: np.ndarray) -> float | None:
    """Return the log of what the earlier days paid for their value, over what usual days would."""
    if not (window.days_before and window.spend > 0 and window.value > 0 and curve[-1, VALUE] > 0):
        return None
    value, spend = window.value / window.days_before, window.spend / window.days_before
    usual_spend = np.interp(value, curve[:, VALUE], curve[:, COST])
    return math.log(spend / usual_spend) if usual_spend > 0 else None


@kernel
def forecast_later_days(state: Any, todays_level: float, share_seen: float) -> None:
    """Fill in `later_curve`: the later days' value and cost at each bucket, within their caps."""
    # numba can't hold a record's array and a plain one in one variable, so this takes a view.
    curve, scale, level = state.usual_curve[:], state.later_auctions, 0.0
    if state.calibrated:
        level = (state.known_levels + share_seen * todays_level) / (state.known_days + share_seen)
    else:
        curve, scale = state.curves[-1], scale / max(state.recorded, 1)
    buckets, values, costs = np.empty(len(curve)), np.empty(len(curve)), np.empty(len(curve))
    for bucket in range(len(curve)):
        buckets[bucket], values[bucket] = bucket, curve[bucket, VALUE]
        costs[bucket] = scale * math.exp(level) * curve[bucket, COST]
    at_caps = interpolated(state.later_caps, costs, buckets)
    for bucket in range(len(curve)):
        position = min(bucket - level / state.width, at_caps)
        state.later_curve[bucket, VALUE] = scale * interpolated(position, buckets, values)
        state.later_curve[bucket, COST] = interpolated(position, buckets, costs)


@inlined
def later_days_at(curve: np.ndarray, position: float) -> tuple[float, float]:
    """Return the later days' value and cost, at a position below the last bucket."""
    below = np.uint64(position)
    above, fraction = below + np.uint64(1), position - below
    return (
        (1 - fraction) * curve[below, VALUE] + fraction * curve[above, VALUE],
        (1 - fraction) * curve[below, COST] + fraction * curve[above, COST],
    )
