"""Spark, the local engine's workers and its own process give equal tables, for every command."""

import pytest

import bidreplay
from bidreplay.engines.local import pool
from tests.support import runs, samples

pytestmark = pytest.mark.usefixtures("all_cores")
DAYS = [f"2026-01-0{day}" for day in range(1, 6)]


@pytest.fixture
def assert_equal_everywhere(spark, monkeypatch, tmp_path):
    def check(function, config):
        def run(engine, name):
            return function(config=config | {"engine": engine}, output=tmp_path / name)

        here, on_spark = run("local", "here"), run("spark", "on-spark")
        monkeypatch.setattr(pool, "_LEAST_PARALLEL_ROWS", 0)
        for other in (on_spark, run("local", "in-workers")):
            samples.assert_same_tables(here, other)
            for key in ("rows", "campaigns", "inputs", "warnings"):
                assert here.manifest[key] == other.manifest[key]
        return here

    return check


@pytest.mark.parametrize(("bins", "truth"), [(100, "observed"), ("auto", "modelled")])
def test_evaluate_on_a_bidders_own_log_with_thin_campaigns(
    bins, truth, assert_equal_everywhere, command
):
    command("generate", "--scenario", "bidder", "--set", "rows=5000", "--set", "campaigns=6")
    config = {
        "log": {"paths": "data/bidder", "columns": {"true_cvr": ""}},
        "periods": {"calibrate": DAYS[:3], "test": DAYS[3:]},
        "evaluation": {"strategies": ["logged", "adjust", "linear", "online_lp"], "traces": True},
        "bidders.linear": {"multiplier": [0.5, 1.0], "tune": "campaign"},
        "what_if.budget": [2],
        "calibration.bins": bins,
        "evaluation.truth": truth,
    }
    run = assert_equal_everywhere(bidreplay.evaluate, config)
    assert {"prices", "delays", "tuning", "fidelity", "what_if"} < set(run.tables)


def test_a_rollout_of_auctionnets_layout(assert_equal_everywhere, command):
    command("generate", "--set", "auctions=200", "--set", "periods=[1, 2]")
    config = samples.PERIODS | {
        "log": {"paths": "data/auctionnet", "format": "auctionnet"},
        "evaluation.strategies": ["pred", "adjust"],
        "rollout.repetitions": 1,
    }
    assert assert_equal_everywhere(bidreplay.rollout, config).rollout["campaigns"].max() == 48


def test_calibrate_with_bad_rows_in_several_files(assert_equal_everywhere, tmp_path):
    log = samples.log("fedcba")
    log.loc[::50, "price"] = -1
    (tmp_path / "log").mkdir()
    log[:500].to_csv(tmp_path / "log/a.csv")
    log[500:2000].to_parquet(tmp_path / "log/b.parquet")
    log[2000:].reset_index(drop=True).to_orc(tmp_path / "log/c.orc")
    config = samples.PERIODS | {"log": {"paths": tmp_path / "log", "max_bad_share": 0.1}}
    run = assert_equal_everywhere(bidreplay.calibrate, config)
    assert (len(run.rejected), list(run.calibration["campaign"])) == (36, list("abcdef"))


@pytest.mark.parametrize("stored", ["parquet", "orc"])
def test_sparks_own_timestamps_are_shown_in_the_same_zone(
    stored, spark, spark_settings, clean_run, tmp_path
):
    spark_settings({"spark.sql.session.timeZone": "Asia/Tokyo"})
    frame = spark.createDataFrame(samples.log())
    midnight = "timestamp(concat('2026-01-0', period))"
    frame.selectExpr(*set(frame.columns) - {"period"}, f"{midnight} AS period").write.save(
        str(tmp_path / "log"), stored
    )
    for engine in ("local", "spark"):
        run = runs.of_log(
            tmp_path / "log", {"periods.calibrate": DAYS[0], "periods.test": DAYS[1]}, engine
        )
        assert list(run.scores["score"]) == list(clean_run.scores["score"])


@pytest.mark.parametrize("file_format", ["parquet", "csv"])
def test_generate_and_check(file_format, spark, command):
    generate = ("generate", "--scenario", "bidder", "--format", file_format, "--set", "rows=3000")
    outputs = []
    for engine in ("local", "spark"):
        assert command(*generate, "--set", "campaigns=3", "--set", f"engine={engine}")[0] == 0
        output = command("check", "data/bidder", "--set", f"engine={engine}")[1]
        outputs.append(output.replace(f'engine = "{engine}"', ""))
    assert outputs[0] == outputs[1]
    assert "3 campaigns in 5 periods" in outputs[0]
