import numpy as np
import pytest
from scipy.stats import t

from bidreplay.method.inference.lift import Values, backtest_lift, paired_lift
from tests.support import verdicts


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


@pytest.mark.parametrize("sizes", ["even", "skewed"])
@pytest.mark.parametrize("equal", [2, 10])
def test_among_equal_strategies_ship_is_rare(equal, sizes):
    assert verdicts.false_ships(50, sizes, 200, equal, 600) <= 0.05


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


def shocked_week(random, day_sd, campaign_sd=0.03, campaigns=20, days=7):
    """The long-run lift is 10%. Shocks are skewed."""
    campaign, day = (axis.ravel() for axis in np.indices((campaigns, days)))
    theirs = random.lognormal(0, 0.5, campaigns)[campaign]
    shocks = day_sd * (random.gamma(4, 0.5, days) - 2)
    effects = shocks[day] + random.normal(0, campaign_sd, campaigns)[campaign]
    ours = theirs * (1.1 + effects + random.normal(0, 0.05, len(day)))
    return Values(ours), Values(theirs), campaign, day


@pytest.mark.parametrize("day_sd", [0, 0.02, 0.1])
def test_a_weeks_interval_holds_the_long_run_lift(day_sd):
    random = np.random.default_rng(0)
    lifts = [backtest_lift(*shocked_week(random, day_sd), 0.95) for _ in range(500)]
    assert 0.92 <= np.mean([lift.low <= 0.1 <= lift.high for lift in lifts]) < 0.995


def test_two_days_give_the_interval_by_campaign():
    ours, theirs, campaigns, days = shocked_week(np.random.default_rng(0), 0.1, days=2)
    totals = (np.bincount(campaigns, side.by_episode) for side in (ours, theirs))
    assert backtest_lift(ours, theirs, campaigns, days, 0.95) == paired_lift(*totals, 0.95)


@pytest.mark.parametrize(("shared", "width"), [(True, 0), (False, 0.04)])
def test_the_models_error_counts_unless_both_strategies_share_it(shared, width):
    errors, codes = np.exp(0.02 * np.resize([1, -1], 100)), np.arange(20)
    ours = Values(np.full(20, 1.1), 22 * errors)
    theirs = Values(np.ones(20), 20 * (errors if shared else np.ones(100)))
    lift = backtest_lift(ours, theirs, codes, 0 * codes, 0.95)
    ends = 1.1 * np.exp([-width, width]) - 1
    assert (lift.low, lift.high) == pytest.approx(ends, abs=1e-3)
