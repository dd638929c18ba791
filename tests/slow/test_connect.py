"""Every command through a Spark Connect server on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import bidreplay
from tests.pipeline.test_rollout import LOG, SETTINGS
from tests.slow.test_cluster import wait_for
from tests.support import plugins, processes, runs, samples

# As on serverless compute.
WITHOUT_PERSIST = """
import json, sys, pandas, bidreplay
from pyspark.errors import AnalysisException
spark = bidreplay.spark_session()
frame = spark.createDataFrame(pandas.read_csv("log.csv", float_precision="round_trip"))
def refuse(*_):
    raise AnalysisException("PERSIST TABLE is not supported on serverless compute")
type(frame).persist = refuse
bidreplay.rollout(frame, json.loads(sys.argv[1]), output="results")
"""


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    port, log = processes.free_port(), tmp_path_factory.mktemp("connect") / "log"
    conf = {"connect.grpc.binding.address": "127.0.0.1", "connect.grpc.binding.port": port}
    conf |= {"ui.enabled": "false", "sql.shuffle.partitions": 2, "default.parallelism": 2}
    command = [processes.SUBMIT, "--master", "local[2]"]
    command += [part for key, value in conf.items() for part in ("--conf", f"spark.{key}={value}")]
    command += [
        "--class",
        "org.apache.spark.sql.connect.service.SparkConnectServer",
        "spark-internal",
    ]
    with open(log, "w") as output:
        server = subprocess.Popen(
            command,
            env=processes.for_submit(),
            stdout=output,
            stderr=output,
            cwd=log.parent,
            start_new_session=True,
        )

    def listens():
        assert server.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(listens)
        yield processes.environment(SPARK_REMOTE=f"sc://127.0.0.1:{port}", JAVA_HOME="/nowhere")
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.fixture
def connected(remote, tmp_path):
    return lambda *words, status=0: processes.run(
        *processes.BIDREPLAY, *words, env=remote, cwd=tmp_path, status=status
    )


def test_evaluate_gives_equal_tables_with_a_users_bidder(
    connected, clean_file, monkeypatch, tmp_path
):
    (tmp_path / "mine.py").write_text(Path(plugins.__file__).read_text())
    settings = {
        "bidders.own.use": "mine:PerAuction",
        "evaluation.strategies": ["adjust", "own"],
        "log.max_bad_share": 0.1,
    }
    flags = samples.as_flags(
        samples.PERIODS | settings | {"log.paths": clean_file.parent / "*.csv"}
    )
    connected("evaluate", *flags)
    monkeypatch.syspath_prepend(tmp_path)
    assert bidreplay.open_run(tmp_path / "results").manifest["engine"] == "spark"
    samples.assert_same_tables(
        bidreplay.open_run(tmp_path / "results"), runs.of_log(clean_file, settings)
    )
    failed = connected("evaluate", *flags, "--set", "bidders.own.use=mine:Broken", status=1)
    assert "own failed in campaign b" in failed.stderr


def test_the_other_commands(connected, tmp_path):
    connected("generate", "--scenario", "bidder", "--set", "rows=20000", "--set", "campaigns=3")
    assert "3 campaigns in 5 periods" in connected("check", "data/bidder").stdout
    log = ("--set", "log.paths=data/bidder")
    night = ("nightly", *log, "--set", "log.query=SELECT * FROM log", "--date", "2026-01-05")
    assert "leads" in connected(*night).stdout
    connected("calibrate", *log, "--set", "periods.calibrate=2026-01-04", "--output", "bounds")
    periods = samples.as_flags({"periods.calibrate": "2026-01-04", "periods.test": "2026-01-05"})
    connected("evaluate", *log, *periods, "--set", "calibration.reuse=bounds")
    assert "Removed" in connected("prune", "--keep", "1").stdout


def test_a_rollout_of_a_dataframe_where_nothing_may_be_cached(remote, tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    processes.run(
        sys.executable, "-c", WITHOUT_PERSIST, json.dumps(SETTINGS), env=remote, cwd=tmp_path
    )
    samples.assert_same_tables(
        bidreplay.open_run(tmp_path / "results"), bidreplay.rollout(LOG, SETTINGS)
    )
