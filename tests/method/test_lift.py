import numpy as np
import pytest
from scipy.stats import t

from benchmarks import verdicts
from bidreplay.method.lift import paired_lift


@pytest.mark.parametrize("sizes", verdicts.SIZES)
@pytest.mark.parametrize("campaigns", [10, 50, 500])
@pytest.mark.parametrize(("conversions", "effects"), [(20, "normal"), (2000, "lopsided")])
def test_a_promised_interval_holds_the_lift(campaigns, sizes, conversions, effects):
    held, promised = verdicts.coverage(campaigns, sizes, conversions, effects)
    assert held >= 0.93
    assert promised > (0.4 if campaigns == 10 else 0.85)


@pytest.mark.parametrize("sizes", verdicts.SIZES)
@pytest.mark.parametrize("campaigns", [10, 500])
def test_among_ten_equal_strategies_a_winner_is_rare(campaigns, sizes):
    assert verdicts.winners(campaigns, sizes, 200, [0] * 10, 400).count(None) >= 380


def test_a_real_lift_is_found():
    assert verdicts.winners(50, "even", 2000, [0.035, 0], 300).count(0) >= 240


def test_even_campaigns_get_the_jackknifes_t_interval():
    gaps = np.array([-3.0, -2, -1, 0, 1, 2, 3] * 2) + 1
    contrasts = gaps / 100
    half = t.ppf(0.975, 13) * contrasts.std(ddof=1) / 13**0.5
    ends = [(1 + end) / (1 - end) - 1 for end in (0.01 - half, 0.01 + half)]
    assert paired_lift(100 + gaps, 100 - gaps, 0.95) == pytest.approx((2 / 99, *ends, False))


def test_the_skewed_side_is_the_longer_and_swapping_inverts_the_interval():
    theirs = np.full(20, 100.0)
    ours = np.append(theirs[1:], 80)
    lift, back = paired_lift(ours, theirs, 0.95), paired_lift(theirs, ours, 0.95)
    assert lift.lift - lift.low > 2 * (lift.high - lift.lift)
    assert (1 + lift.low) * (1 + back.high) == pytest.approx(1)


@pytest.mark.parametrize(
    ("sizes", "too_few"),
    [([1] * 9, True), ([1] * 10, False), ([1] * 9 + [0], True), ([99, 99] + [1] * 30, True)],
)
def test_few_campaigns_or_money_in_few_hands_is_no_promise(sizes, too_few):
    sizes = np.array(sizes, float)
    assert paired_lift(sizes + np.sqrt(sizes), sizes, 0.95).too_few is too_few


def test_totals_of_zero():
    some, none = np.arange(1.0, 13), np.zeros(12)
    assert paired_lift(none, some, 0.95)[:3] == (-1, -1, -1)
    assert paired_lift(some, none, 0.95).low == np.inf
    assert np.isnan(paired_lift(none, none, 0.95)[:3]).all()
