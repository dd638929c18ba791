"""A real NameNode and DataNode on loopback, as the default file system: `make test-hdfs`."""

import os
from pathlib import Path

import pytest

import bidreplay
from bidreplay.engines.spark import scan
from tests.support import processes, samples

DAYS = ["2026-01-01", "2026-01-02", "2026-01-03"]
LOG = samples.log(periods=DAYS)
NIGHT = ("nightly", "--set", "calibration.bins=5", "--date", DAYS[1])
PERIODS = {"periods.calibrate": DAYS[0], "periods.test": DAYS[1], "calibration.bins": 5}


@pytest.fixture(scope="session")
def hdfs(tmp_path_factory):
    folder, home = tmp_path_factory.mktemp("hdfs"), Path(os.environ["BIDREPLAY_HDFS"]).resolve()
    name_port, data_port = processes.free_port(), processes.free_port()
    address = f"hdfs://127.0.0.1:{name_port}"
    servers = ("namenode.http-address", "datanode.address", "datanode.http.address")
    settings = {f"dfs.{server}": "127.0.0.1:0" for server in servers} | {
        "dfs.datanode.ipc.address": f"127.0.0.1:{data_port}",
        "dfs.datanode.hostname": "127.0.0.1",
        "dfs.webhdfs.enabled": "false",
        "fs.defaultFS": address,
        "hadoop.tmp.dir": folder,
    }
    rows = (f"<property><name>{k}</name><value>{v}</value></property>" for k, v in settings.items())
    (folder / "hdfs-site.xml").write_text(f"<configuration>{''.join(rows)}</configuration>")
    for page in ("hdfs", "datanode", "static"):
        (folder / "webapps" / page).mkdir(parents=True)

    def java(role):
        options = ("-Xmx256m", "-cp", f"{folder}:{home}/jars/*")
        return home / "java/bin/java", *options, f"org.apache.hadoop.hdfs.server.{role}"

    processes.run(*java("namenode.NameNode"), "-format", "-nonInteractive")
    with (
        processes.server(java("namenode.NameNode"), name_port, folder),
        processes.server(java("datanode.DataNode"), data_port, folder),
    ):
        yield address


@pytest.fixture(scope="session")
def spark(hdfs):
    hadoop = {"spark.hadoop.fs.defaultFS": hdfs, "spark.hadoop.dfs.replication": "1"}
    session = bidreplay.spark_session(hadoop)
    system = session._jvm.org.apache.hadoop.fs.FileSystem.get(session._jsc.hadoopConfiguration())
    processes.wait_for(lambda: len(system.getDataNodeStats()))
    session.createDataFrame(LOG).write.partitionBy("period").parquet("/log")
    yield session
    session.stop()


def scores(run):
    return list(run.scores["score"])


def test_nights_reports_and_pruning(spark, hdfs, command, clean_run):
    night = (*NIGHT, "--set", "log.paths=/log", "--output", "/nights")
    assert command(*night)[0] == 0
    assert "already done" in command(*night)[1]
    assert command(*night, "--force")[0] == 0  # it replaces LATEST
    newest = bidreplay.open_run(f"{hdfs}/nights", spark=spark)
    assert scores(newest) == scores(clean_run)
    assert newest.manifest["inputs"][0]["name"].startswith(f"{hdfs}/log/")

    assert command("report", "/nights", "--html", "page.html")[0] == 0
    assert newest.id in Path("page.html").read_text()
    assert "Removed" in command("prune", "/nights", "--keep", 1)[1]
    stored = spark.read.json("/nights/runs/*/manifest.json", multiLine=True)
    assert [run_id for [run_id] in stored.select("run_id").collect()] == [newest.id]


def test_a_calibration_is_stored_and_reused(spark, clean_run):
    config = PERIODS | {"log.paths": "/log/period=2026-01-0{1,2}/*.parquet"}
    stored = bidreplay.calibrate(config=config, output="/bounds")
    run = bidreplay.evaluate(config=config | {"calibration.reuse": "/bounds"})
    assert (run.manifest["calibration_run"], scores(run)) == (stored.id, scores(clean_run))


def test_many_small_files(spark, clean_run, monkeypatch):
    monkeypatch.setattr(scan, "_FEW_FILES", 1)
    assert scores(bidreplay.evaluate(config=PERIODS | {"log.paths": "/log"})) == scores(clean_run)


def test_through_connect_an_absolute_path_is_never_the_clients(hdfs, clean_file, tmp_path):
    """Arrow needs libhdfs, which this client lacks, so the run must be refused."""
    flags = samples.as_flags(samples.PERIODS | {"log.paths": clean_file.as_uri()})
    with processes.connect_server(tmp_path, {"hadoop.fs.defaultFS": hdfs}) as client:
        command = (*processes.BIDREPLAY, "evaluate", *flags, "--output", tmp_path / "out")
        failed = processes.run(*command, env=client, status=2)
    assert f"can't open {hdfs}{tmp_path}/out through Spark Connect" in failed.stderr
    assert not (tmp_path / "out").exists()
