"""The planner's loops against the same maths on whole arrays."""

import numpy as np
import pytest

from bidreplay.bidders import forecast, later_days
from bidreplay.bidders.base import new_state
from bidreplay.method.history.levels import REPEATS, SLICE_WEIGHT, SLICES, SPREADS
from bidreplay.method.interpolation import interpolated


def test_interpolation_equals_numpys():
    knots, values = np.array([-1.0, 0, 0, 2, 7]), np.array([3.0, 1, 2, 2, -4])
    for x in (-np.inf, np.inf, *knots, *np.linspace(-2, 8, 23)):
        assert interpolated(x, knots, values) == pytest.approx(np.interp(x, knots, values))


def test_a_slice_reweights_the_repeats_and_spreads():
    random = np.random.default_rng(0)
    usual, today = random.normal(size=(2, 2, SLICES))
    today[:, 3:] = np.nan
    odds = random.normal(size=(2, len(REPEATS), len(SPREADS)))
    state = new_state(
        usual=usual,
        hours=usual,
        today=today,
        odds=odds,
        slice=3,
        in_slice=[[6.0, 4], [-1, 4]],
        forecast=0 * usual,
        spreads=np.zeros(2),
    )
    forecast._learn_from_slice(state)
    today[:, 3] = np.log(6 / 4), -1 / 4
    for kind, hours in enumerate(usual):
        patterns = hours.mean() + np.outer(REPEATS, hours - hours.mean())
        misses = (today[kind, 3] - patterns[:, [3]]) / SPREADS
        chances = np.exp(odds[kind] - SLICE_WEIGHT * (misses**2 / 2 + np.log(SPREADS)))
        chances /= chances.sum()
        pattern = chances.sum(axis=1) @ patterns
        level = np.nansum(today[kind] - pattern) / (4 + forecast._SETTLING)
        assert state["spreads"][kind] == pytest.approx(chances.sum(axis=0) @ SPREADS)
        assert state["forecast"][kind] == pytest.approx(pattern + level)
    values, prices = (today - usual)[:, :4].mean(axis=1)
    assert forecast._todays_price_level(state) == pytest.approx((prices - values, 4 / SLICES))


@pytest.mark.parametrize("caps", [0.0, 40.0, np.inf])
def test_later_days_are_the_usual_curve_at_the_known_level_within_their_caps(caps):
    curve, buckets = np.random.default_rng(0).random((20, 2)).cumsum(axis=0), np.arange(20)
    state = new_state(
        usual_curve=curve,
        curves=curve[None],
        later_curve=0 * curve,
        later_auctions=10.0,
        later_caps=caps,
        calibrated=True,
        recorded=0,
        known_levels=0.2,
        known_days=1.5,
        width=0.1,
    )
    later_days.forecast_later_days(state, 0.3, 0.5)
    level = (0.2 + 0.5 * 0.3) / 2
    values, costs = 10 * curve[:, 0], 10 * np.exp(level) * curve[:, 1]
    positions = np.minimum(buckets - level / 0.1, np.interp(caps, costs, buckets))
    expected = [np.interp(positions, buckets, column) for column in (values, costs)]
    assert pytest.approx(np.array(expected)) == state["later_curve"].T
