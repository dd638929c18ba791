"""Every command through a Spark Connect server on loopback."""

import json
import os
import sys
from pathlib import Path

import pytest
from pyarrow import fs

import bidreplay
from tests.pipeline.test_rollout import LOG, SETTINGS
from tests.support import plugins, processes, runs, samples
from tests.support.processes import connect_server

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


# The server does not see the file with which the client tests whether they share a disk.
ON_ANOTHER_DISK = """
import contextlib, sys, tempfile, types, bidreplay
unseen = types.SimpleNamespace(name="/only/on/the/client")
tempfile.NamedTemporaryFile = lambda **_: contextlib.nullcontext(unseen)
config = {"log.paths": "file:" + sys.argv[1], "periods": {"calibrate": 1, "test": 2}}
bidreplay.evaluate(None, config, output=sys.argv[2])
"""
WRITE = """
import sys, bidreplay
from bidreplay.engines.spark.connect_storage import ConnectStorage
ConnectStorage(bidreplay.spark_session()).write(sys.argv[1], b"results")
"""
S3_PORT, CLOSED_PORT = processes.free_port(), processes.free_port()
# Only the buckets' own settings lead to the S3 server.
S3 = {
    "endpoint": f"http://127.0.0.1:{CLOSED_PORT}",
    "endpoint.region": "us-east-1",
    "access.key": "of-the-session",
    "secret.key": "of-the-session",
    "bucket.ads.endpoint": f"http://127.0.0.1:{S3_PORT}",
    "bucket.vault.endpoint": f"http://127.0.0.1:{S3_PORT}",
    "bucket.vault.encryption.algorithm": "SSE-KMS",
    "bucket.secret-ads.encryption.algorithm": "SSE-KMS",
}
OWN_KEYS = {"AWS_ACCESS_KEY_ID": "of-the-client", "AWS_SECRET_ACCESS_KEY": "of-the-client"}


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    folder = tmp_path_factory.mktemp("connect")
    with connect_server(folder, {f"hadoop.fs.s3a.{key}": S3[key] for key in S3}) as environment:
        yield environment | OWN_KEYS | {"AWS_EC2_METADATA_DISABLED": "true"}


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    command = [os.environ["BIDREPLAY_MOTO"], "--host", "127.0.0.1", "--port", S3_PORT]
    with processes.server(command, S3_PORT, tmp_path_factory.mktemp("s3")):
        options = {"access_key": "any", "secret_key": "any", "region": "us-east-1"}
        store = fs.S3FileSystem(
            endpoint_override=S3["bucket.ads.endpoint"], allow_bucket_creation=True, **options
        )
        for bucket in ("ads", "vault"):
            store.create_dir(bucket)
        yield store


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


def test_s3_is_reached_at_the_buckets_own_endpoint(connected, s3, clean_file):
    flags = samples.as_flags(samples.PERIODS | {"log.paths": clean_file})
    connected("evaluate", *flags, "--output", "s3a://ads/out")
    assert s3.get_file_info("ads/out/LATEST").is_file
    page = connected("report", "s3a://ads/out").stdout.split("s3a://")[1].strip()
    assert b"<html" in s3.open_input_stream(page).read()


def test_nothing_is_written_with_less_encryption_than_the_session_asks_for(
    connected, s3, clean_file
):
    flags = samples.as_flags(samples.PERIODS | {"log.paths": clean_file})
    failed = connected("evaluate", *flags, "--output", "s3a://vault/out", status=2)
    assert "SSE-KMS" in failed.stderr
    assert not s3.get_file_info(fs.FileSelector("vault", recursive=True))


def test_nothing_is_written_to_a_bucket_whose_encryption_is_redacted(remote):
    failed = processes.run(sys.executable, "-c", WRITE, "s3a://secret-ads/a", env=remote, status=1)
    assert "redacts the setting that says how to encrypt s3a://secret-ads/a" in failed.stderr


def test_a_client_that_gets_no_keys_is_told_to_bring_its_own(connected):
    assert "AWS_ACCESS_KEY_ID" in connected("report", "s3a://other/out", status=2).stderr


def test_an_absolute_path_is_refused_if_the_server_has_another_disk(remote, clean_file, tmp_path):
    failed = processes.run(
        sys.executable, "-c", ON_ANOTHER_DISK, clean_file, tmp_path / "out", env=remote, status=1
    )
    assert "is on the server's own disk" in failed.stderr
    assert not (tmp_path / "out").exists()
