"""The intervals hold the true lift, in markets that break the estimator's assumptions."""

from functools import partial
from itertools import product

import pytest

from benchmarks import incomplete, known_answers, models, revenue, rules, windows, worlds
from tests.support import meeting


def test_intervals_hold_and_no_decision_is_wrong():
    names, seeds = zip(*product(worlds.WORLDS, range(100, 103)), strict=True)
    modelled = partial(known_answers.one_market, truths=["modelled"])
    rows = known_answers.in_parallel(modelled, names, seeds)
    assert rows["held"].mean() >= 0.9
    assert not rows["wrong"].any()
    assert rows["error"].abs().median() < 0.015


def test_an_unchanged_bidder_does_not_beat_its_own_log():
    rows = known_answers.in_parallel(rules.one_aa_test, rules.UNCHANGED, range(100, 108))
    declared = rows[rows["rules"] == "declared"]
    assert declared["error"].abs().max() < 0.01
    assert not declared[["decided", "invalid"]].any(axis=None)
    is_a_stated_limit = (rows["world"] == "exploring") & (rows["rules"] == "undeclared")
    assert not rows["wrong"][~is_a_stated_limit].any()


def test_intervals_hold_under_repeat_exposures():
    rows = known_answers.in_parallel(rules.one_repeat_test, [*rules.EFFECTS] * 2, range(100, 112))
    assert rows["held"].mean() >= 0.9
    assert not rows["wrong"].any()


def test_a_weeks_interval_holds_the_long_run_lift():
    rows = known_answers.in_parallel(known_answers.weeks_of_shocks, [100, 101])
    assert rows["held"].mean() >= 0.9


def test_intervals_hold_when_money_moves_between_days():
    found = windows.coverage(["levels that all share"], range(100, 110))
    assert (found[["holds", "league_holds"]].mean() >= 0.9).all()


@pytest.mark.parametrize("spread", [0, 0.3])
def test_planner_gets_half_of_what_the_oracle_gains_from_a_weekly_budget(spread):
    gains = windows.planners_gain(windows.draw_week(100, spread))
    assert gains["planner"] >= gains["oracle"] / 2 > (0.002 if spread else 0)


def test_intervals_hold_on_logs_that_lack_auctions_or_prices():
    names = [name for name in incomplete.CASES if not name.endswith("no segments")]
    rows = known_answers.in_parallel(incomplete.one_case, names, range(100, 100 + len(names)))
    assert rows["held"].mean() >= 0.9
    assert not rows[["invalid", "informative"]].any(axis=None)
    assert rows["error"].abs().median() < 0.02


def test_intervals_hold_with_heavy_tailed_orders():
    rows = known_answers.in_parallel(revenue.one_market, revenue.WORLDS, range(100, 108))
    assert rows["held"].mean() >= 0.85
    assert not rows[["wrong", "invalid"]].any(axis=None)
    assert (rows["moved"] < rows["width"] / 2).all()


@pytest.mark.parametrize("name", ["informed_rivals", "few_conversions"])
def test_a_campaigns_own_interval_and_group_hold(name):
    calls = known_answers.in_parallel(meeting.campaign_calls, [name] * 2, [100, 101])
    assert calls["held"].mean() > 0.85
    assert calls["wrong"].mean() < 0.04


def test_intervals_hold_the_lift_of_a_new_prediction_model():
    names = [name for name in models.WORLDS if "never won" not in name]
    rows = known_answers.in_parallel(models.one_run, names, range(100, 100 + len(names)))
    assert rows["held"].mean() >= 0.9
    assert not rows["wrong"].any()
    assert list(rows["world"][rows["overfitted"]]) == ["overfitted"]
