"""Which engine a run takes, and what it says."""

import json
import sys

import pytest

import bidreplay
from bidreplay import BidreplayError, InputError, limits
from bidreplay.engines.spark import session
from tests.support import processes, samples

NEEDS_SPARK = [
    ({"log.query": "SELECT * FROM log"}, "log.query is Spark SQL"),
    ({"log.format": "table"}, "reads from Spark's catalog"),
    ({"model.features": ["price"]}, "model.features fits"),
    ({"log.paths": "s3a://bucket/log"}, "s3a://bucket/log is a remote path"),
    ({"campaigns.paths": "hdfs:///budgets"}, "hdfs:///budgets is a remote path"),
    ({"calibration.reuse": "gs://bucket/bounds"}, "gs://bucket/bounds is a remote path"),
]


@pytest.fixture
def evaluate_without_spark(clean_file, monkeypatch):
    monkeypatch.setattr(session, "find_spec", lambda name: None)
    monkeypatch.setattr(session, "running_session", lambda: None)

    def run(settings, **arguments):
        config = samples.PERIODS | {"log.paths": clean_file} | settings
        return bidreplay.evaluate(config=config, **arguments)

    return run


@pytest.mark.parametrize(("settings", "reason"), [*NEEDS_SPARK, ({"engine": "spark"}, "engine =")])
def test_a_missing_spark_is_named_with_why_and_what_to_install(
    settings, reason, evaluate_without_spark
):
    with pytest.raises(BidreplayError, match=f"needs Spark, because .*{reason}.*pip install 'pysp"):
        evaluate_without_spark(settings)


@pytest.mark.parametrize(("settings", "reason"), NEEDS_SPARK)
def test_the_local_engine_refuses_what_it_cannot_do(settings, reason, evaluate_without_spark):
    with pytest.raises(InputError, match=f"can't do this run, because .*{reason}"):
        evaluate_without_spark(settings | {"engine": "local"})


def test_a_remote_output_takes_spark(evaluate_without_spark):
    with pytest.raises(BidreplayError, match="s3a://bucket/results is a remote path"):
        evaluate_without_spark({}, output="s3a://bucket/results")


@pytest.mark.parametrize(
    ("variable", "reason"),
    [
        ("PYSPARK_GATEWAY_PORT", "spark-submit started it"),
        ("SPARK_REMOTE", "SPARK_REMOTE is set"),
        ("HADOOP_CONF_DIR", "log.csv is on Hadoop's default file system"),
    ],
)
def test_the_surroundings_call_for_spark_unless_the_config_says_local(
    variable, reason, evaluate_without_spark, monkeypatch, tmp_path
):
    (tmp_path / "core-site.xml").write_text("<name>fs.defaultFS</name>")
    monkeypatch.setenv(variable, str(tmp_path))
    with pytest.raises(BidreplayError, match=reason):
        evaluate_without_spark({})
    assert evaluate_without_spark({"engine": "local"}).manifest["engine"] == "local"


def test_auto_takes_the_local_engine_up_to_its_size(
    evaluate_without_spark, clean_file, monkeypatch
):
    monkeypatch.setattr(limits, "LOCAL_ENGINE_BYTES", clean_file.stat().st_size)
    assert evaluate_without_spark({}).manifest["engine"] == "local"
    monkeypatch.setattr(limits, "LOCAL_ENGINE_BYTES", clean_file.stat().st_size - 1)
    with pytest.raises(BidreplayError, match='engine = "local" has no limit'):
        evaluate_without_spark({})


def test_a_session_counts_only_if_it_is_given(spark, caplog):
    caplog.set_level("INFO", "bidreplay")
    log = samples.log()
    for arguments, engine, said in [
        ({"log": log}, "local", "Running on the local engine"),
        ({"log": log, "spark": spark}, "spark", "because it was given a session"),
        ({"log": spark.createDataFrame(log)}, "spark", "because the log is a Spark DataFrame"),
    ]:
        caplog.clear()
        assert bidreplay.evaluate(config=samples.PERIODS, **arguments).manifest["engine"] == engine
        assert said in caplog.text


def test_every_command_runs_with_neither_pyspark_nor_java(tmp_path):
    log = ["--set", "log.paths=data/bidder"]
    days = samples.as_flags({"periods.calibrate": "2026-01-04", "periods.test": "2026-01-05"})
    market = {"log.paths": "data/auctionnet", "log.format": "auctionnet"}
    market |= {
        "periods.calibrate": 7,
        "periods.test": 8,
        "evaluation.strategies": ["pred", "adjust"],
    }
    commands = [
        ["generate", "--scenario", "bidder", "--set", "rows=5000", "--set", "campaigns=3"],
        ["generate", "--set", "auctions=48", "--format", "csv"],
        ["check", "data/bidder"],
        ["calibrate", *log, *days, "--output", "bounds"],
        ["evaluate", *log, *days, "--set", "calibration.reuse=bounds"],
        ["nightly", *log, "--date", "2026-01-05"],
        ["rollout", *samples.as_flags(market)],
        ["report"],
        ["prune", "--keep", "1"],
    ]
    script = (
        "import json, sys; sys.modules['pyspark'] = None; from bidreplay.cli import main; "
        "sys.exit(max(map(main, json.loads(sys.argv[1]))))"
    )
    environment = processes.environment(JAVA_HOME="/nowhere")
    processes.run(sys.executable, "-c", script, json.dumps(commands), cwd=tmp_path, env=environment)
    assert bidreplay.open_run(tmp_path / "results").manifest["engine"] == "local"
