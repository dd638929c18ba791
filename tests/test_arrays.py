"""The array API reads as `evaluate` does: a setting is applied, or it is refused."""

import re

import numpy as np
import pandas as pd
import pytest

from bidreplay import InputError, calibrate_arrays, replay_arrays
from tests.support import runs, samples

LOG = samples.log("a", periods=(1, 2, 3), rows=600)
PAST, TODAY = LOG.query("period < 3"), LOG.query("period == 3")
SETTINGS = {"periods.calibrate": [1, 2], "periods.test": [3], "calibration.bins": 5}
SCORES = ["wins", "spend", "conversions", "score", "value"]


def replay(past, today, settings):
    calibration = calibrate_arrays(past, SETTINGS | settings, campaign="a")
    return replay_arrays(today, budget=120, target_cpa=40, calibration=calibration, period=3)


def test_prices_in_micros_are_scaled():
    log = {"pcvr": [0.1, 0.1], "price": [1e6, 2e6], "true_cvr": [0.1, 0.1]}
    replayed = replay_arrays(
        log, budget=50, target_cpa=100, strategies=["linear"], config={"log.scale.price": 1e-6}
    )
    assert list(replayed.scores.loc["linear", ["wins", "spend"]]) == [2, 3]


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda log: log, {"calibration.decay": 0.5, "evaluation.incumbent": "planner"}),
        (lambda log: log.assign(pcvr=100 * log["pcvr"]), {"log.scale.pcvr": 0.01}),
        (lambda log: log.replace({"conversion": {0: np.nan}}), {"log.empty_label": 0}),
        (lambda log: log.rename(columns={"price": "cost"}), {"log.columns.price": "cost"}),
        (lambda log: log.assign(true_cvr=0.5), {"log.columns.true_cvr": ""}),
        (lambda log: log.assign(conversion=log["conversion"].map({0: "no", 1: "yes"})), {}),
        (lambda log: pd.concat([log, log[-50:]]), {"log.drop_repeats": True}),
    ],
)
def test_a_setting_gives_what_evaluate_gives(change, settings):
    past, today = change(PAST), change(TODAY)
    run = runs.of_log(pd.concat([past, today]), SETTINGS | settings)
    replayed = replay(past, today, settings)
    pd.testing.assert_frame_equal(replayed.scores[SCORES], run.scores.set_index("strategy")[SCORES])
    assert list(replayed.bids.index) == list(range(600))


def test_what_if_gives_what_evaluate_gives():
    settings = {"what_if": {"budget": [2], "target_cpa": [0.5]}}
    expected = runs.of_log(LOG, SETTINGS | settings).what_if.drop(columns=["campaign", "period"])
    pd.testing.assert_frame_equal(replay(PAST, TODAY, settings).what_if, expected)
    assert replay(PAST, TODAY, {}).what_if.empty


def test_several_periods_come_as_a_dict_or_by_a_column():
    days = {period: rows.drop(columns="period") for period, rows in PAST.groupby("period")}
    settings = SETTINGS | {"calibration.decay": 0.5}
    expected = runs.of_log(LOG, settings).bins.drop(columns="campaign")
    for given in (days, dict(reversed(days.items())), PAST, LOG):
        bins = calibrate_arrays(given, settings, campaign="a").bins
        pd.testing.assert_frame_equal(bins[list(expected)], expected)


def test_arrays_under_our_names_may_share_the_config_of_a_log_with_others():
    renamed = replay(PAST, TODAY, {"log.columns": {"price": "cost", "campaign": "id"}})
    pd.testing.assert_frame_equal(renamed.scores, replay(PAST, TODAY, {}).scores)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("log.query", "SELECT * FROM log"),
        ("log.scale.budget", 0.01),
        ("log.columns.conversion_time", "sold_at"),
        ("labels.as_of", "2026-01-01"),
        ("labels.maturity", {1: 0.5}),
        ("calibration.fields", ["device"]),
        ("calibration.reuse", "bounds"),
        ("model.features", ["age"]),
    ],
)
def test_a_setting_that_cannot_apply_is_refused_by_name(key, value):
    with pytest.raises(InputError, match=key):
        replay(PAST, TODAY, {key: value})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"pcvr": [0.1], "prices": [1], "sigma": [0]}, 'columns = { price = "prices" }'),
        ({"pcvr": [0.1, 2], "price": [1, 1], "sigma": [0, 0]}, "[0, 1]: 1 row, such as '2.0'"),
        ({"pcvr": [0.1], "price": ["x"], "sigma": [0]}, "price is not a number"),
        ({"pcvr": [0.1], "price": [1, 2]}, "one length"),
        ({"pcvr": [[0.1]], "price": [1]}, "one dimension"),
        ({"pcvr": [0.1], "price": [1]}, "no column 'conversion'"),
        ({"pcvr": [0.1] * 2, "price": [1, 1], "conversion": [1, None]}, "log.empty_label"),
        ([PAST, PAST], "as a dict"),
        ({1: PAST, 2: PAST.assign(sigma=0)}, "the same columns"),
    ],
)
def test_bad_arrays_are_refused(columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        calibrate_arrays(columns)


def test_bad_rows_are_never_dropped_since_nothing_would_keep_them():
    with pytest.raises(InputError, match=r"max_bad_share needs bidreplay\.evaluate"):
        replay(PAST, TODAY.assign(price=TODAY["price"] - 0.5), {"log.max_bad_share": 0.5})


def test_a_rate_to_adjust_is_checked():
    with pytest.raises(InputError, match=r"outside \[0, 1\]: 2.0 in row 1"):
        calibrate_arrays(TODAY).adjusted([0.1, 2])
