"""A bidder's own log: censored prices and delayed feedback."""

import numpy as np
import pandas as pd
import pytest

import bidreplay
from bidreplay import InputError
from bidreplay.analysis.gates import judge
from bidreplay.analysis.verdict import decide
from bidreplay.report.campaigns import campaign_data
from bidreplay.settings.config import Gates
from tests.support import markets, samples
from tests.support.shared import ROOT

DAYS = [f"2026-01-0{day}" for day in range(1, 9)]
LATE = {
    "periods": {"calibrate": DAYS[4:7], "test": DAYS[7:]},
    "calibration": {"bins": "auto", "sampling_error": True},
    "evaluation.strategies": ["linear"],
    "log.columns.true_cvr": "",
}
GATES = Gates(max_conversion_gap=0.2, max_campaign_conversion_gap=0.5)


@pytest.fixture(scope="module")
def late():
    return markets.delayed_feedback()


def conversions(run):
    return run.lifts.set_index("strategy")["conversions"]["linear"]


def failed(run):
    return [row["status"] == "failed" for row in judge(run, [], GATES)]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"log.scale.pcvr": 0.5, "bidders.linear.multiplier": 2},
        {
            "log.columns.conversion_time": "",
            "labels": {"maturity": {1: 0.37, 3: 0.43, 144: 1}, "as_of": "2026-01-09T04:00:00Z"},
        },
    ],
)
def test_late_labels_give_the_known_conversions(settings, late, evaluate):
    today = late[late["period"] == DAYS[7]]
    known = evaluate(late, LATE | {"log.columns.true_cvr": "true_cvr"})
    run = evaluate(late, LATE | settings)
    assert conversions(run) == pytest.approx(conversions(known), rel=0.07)
    assert run.episodes.query("role == 'test'")["maturity"].mean() == pytest.approx(
        today["conversion"].sum() / today["true_cvr"].sum(), rel=0.06
    )
    assert run.coverage["coverage"].mean() >= 0.85
    assert failed(run) == [False, False]
    assert not [warning for warning in run.warnings if "incomplete" in warning]


def test_a_young_day_with_no_times_is_flagged_and_a_dead_feed_still_fails(late, evaluate):
    run = evaluate(late.drop(columns="conversion_time"), LATE)
    assert any("labels may be incomplete" in warning for warning in run.warnings)
    alive = late["period"] != DAYS[7]
    dead = late.assign(
        conversion=late["conversion"] * alive, conversion_time=late["conversion_time"].where(alive)
    )
    assert failed(evaluate(dead, LATE)) == [True, True]


def test_a_past_night_is_redone_as_it_was_seen(late, evaluate):
    cut = pd.Timestamp("2026-01-08 04:00", tz="UTC")
    settings = LATE | {"periods": {"calibrate": DAYS[5], "test": DAYS[6]}, "labels.as_of": str(cut)}
    then = late[late["time"] <= cut]
    came = then["conversion_time"] <= cut
    then = then.assign(
        conversion=came.astype(int), conversion_time=then["conversion_time"].where(came)
    )
    redone, seen = (evaluate(log, settings) for log in (late, then))
    samples.assert_same_tables(redone, seen)
    assert redone.manifest["rows"]["after_as_of"] == len(late) - len(then)


def test_a_conversion_before_its_auction_is_a_bad_row(evaluate):
    log = samples.log().assign(time=1767486200)
    log["conversion_time"] = np.where(log["conversion"] == 1, 1767486100, np.nan)
    with pytest.raises(InputError, match="conversion_time is before its auction"):
        evaluate(log)


@pytest.mark.parametrize(("rule", "rows"), [("second_price", 60_000), ("first_price", 4_000)])
def test_the_generated_log_runs_with_its_config(rule, rows, command_on_engine):
    sizes = samples.as_flags({"rows": rows, "campaigns": 6, "rule": rule})
    assert command_on_engine("generate", "--scenario", "bidder", *sizes)[0] == 0
    status, output, _ = command_on_engine(
        "evaluate",
        "--details",
        "--config",
        ROOT / "conf/bidder.toml",
        "--set",
        f"auction.rule={rule}",
    )
    assert (status, "estimated ceiling" in output) == (0, True)
    run, log = (
        bidreplay.open_run("results/bidder"),
        pd.read_parquet("data/bidder/period=2026-01-05"),
    )
    logged = run.scores.query("strategy == 'logged'").set_index("campaign")
    assert logged["wins"].to_dict() == log.groupby("campaign")["won"].sum().to_dict()
    assert run.prices.groupby("campaign")["win_chance"].is_monotonic_increasing.all()
    details = campaign_data(run, decide(run), colours={}, first=None)["details"]
    shades = [
        chart["unknown"] for detail in details for chart in detail["charts"] if "unknown" in chart
    ]
    assert shades
    assert all(shade[0] == 0 < shade[-1] and shade == sorted(shade) for shade in shades)
