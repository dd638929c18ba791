import json
from datetime import date, datetime, timezone
from pathlib import Path

import pytest

import bidreplay
from bidreplay.settings.nights import nights
from tests.support import samples

DAYS = ["2026-01-01", "2026-01-02", "2026-01-03"]
SETTINGS = {"log.paths": "logs", "calibration.bins": 5, "evaluation.strategies": ["pred"]}


@pytest.fixture
def nightly(command_on_engine):
    samples.log(periods=DAYS).to_parquet("logs", partition_cols=["period"])
    return lambda *arguments: command_on_engine("nightly", *samples.as_flags(SETTINGS), *arguments)


def run_count():
    return len(list(Path("results/runs").iterdir()))


@pytest.mark.parametrize(("zone", "day"), [("UTC", 4), ("Asia/Tokyo", 5), ("Pacific/Honolulu", 4)])
def test_yesterday_depends_on_the_time_zone(zone, day):
    now = datetime(2026, 1, 5, 20, tzinfo=timezone.utc)
    assert nights(None, None, zone, now) == [date(2026, 1, day)]


def test_a_backfill_skips_what_is_done_and_redoes_what_changed(nightly, command):
    backfill = ("--from", DAYS[1], "--to", DAYS[2])
    assert nightly(*backfill)[0] == 0
    inputs = [entry["name"] for entry in bidreplay.open_run("results").manifest["inputs"]]
    assert [Path(name).parent.name[-10:] for name in inputs] == DAYS[1:]

    assert nightly(*backfill)[1].count("is already done") == run_count() == 2

    [last_day] = Path(f"logs/period={DAYS[2]}").iterdir()
    samples.log(periods=[0], rows=200).drop(columns="period").to_parquet(last_day)
    assert nightly(*backfill)[1].count("is already done") == 1
    auctions = bidreplay.history("results", "scores").groupby("date")["auctions"]
    assert (list(auctions.size()), list(auctions.max())) == ([6, 6], [300, 200])

    nightly("--date", DAYS[2], "--force")
    nightly("--date", DAYS[2], "--set", "seed=1")
    assert run_count() == 5
    assert command("report", "--html", "page.html")[0] == 0
    assert "The lift, night by night" in Path("page.html").read_text()


@pytest.mark.parametrize(("night", "missing"), [("2026-01-04",) * 2, (DAYS[0], "2025-12-31")])
def test_a_missing_day_is_exit_2_with_its_name(night, missing, nightly):
    status, _, errors = nightly("--date", night)
    assert status == 2
    assert f"period {missing} has no rows" in errors
    assert not Path("results").exists()


def test_a_failed_gate_publishes_and_stays_exit_3_when_skipped(nightly):
    arguments = ("--date", DAYS[1], "--set", "gates.min_ratio.pred=5")
    assert [nightly(*arguments)[0] for _ in range(2)] == [3, 3]
    run = bidreplay.open_run("results")
    summary = json.loads(Path(run.path, "summary.json").read_text())
    assert run_count() == 1
    assert not summary["passed"]
    assert sorted(summary["gates"][0]["campaigns"]) == sorted(run.gates["campaigns"][0]) == [*"abc"]


def test_a_gate_on_a_strategy_that_is_not_run_is_refused(nightly):
    status, _, errors = nightly("--set", "gates.min_ratio.perd=1")
    assert status == 2
    assert "did you mean 'pred'" in errors


def test_an_adaptive_backfill_equals_its_nights_one_by_one(nightly):
    adaptive = ("--set", "nightly.adaptive=true")
    nightly("--from", DAYS[1], "--to", DAYS[2], *adaptive)
    for day in DAYS[1:]:
        nightly("--date", day, "--output", "singly", *adaptive)
    backfill, singly = map(bidreplay.open_run, ("results", "singly"))
    samples.assert_same_tables(backfill, singly)
    missed = (
        1 - bidreplay.history("results", "coverage").query("date == @DAYS[1]")["coverage"].mean()
    )
    assert backfill.manifest["level"] == pytest.approx(0.1 + 0.3 * (0.1 - missed))
    nightly("--date", DAYS[2], "--output", "fixed")
    assert (backfill.bins["adjustment"] > bidreplay.open_run("fixed").bins["adjustment"]).all()
