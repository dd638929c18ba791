"""The intervals hold the true lift, in markets that break the estimator's assumptions."""

import pandas as pd

from benchmarks import known_answers, worlds


def test_intervals_hold_and_no_decision_is_wrong():
    rows = pd.concat(
        known_answers.one_market(name, seed, ["modelled"])
        for name in worlds.WORLDS
        for seed in range(3)
    )
    assert rows["held"].mean() >= 0.9
    assert not rows["wrong"].any()
    assert rows["error"].abs().median() < 0.015


def test_a_weeks_interval_holds_the_long_run_lift():
    rows = pd.concat(known_answers.weeks_of_shocks(seed, weeks=8) for seed in range(3))
    assert rows["held"].mean() >= 0.9
