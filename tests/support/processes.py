"""Running bidreplay as users do, in processes of its own."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pyspark

SPARK_HOME = Path(pyspark.__file__).parent
SUBMIT = SPARK_HOME / "bin" / "spark-submit"
BIDREPLAY = (sys.executable, "-m", "bidreplay")


def environment(**changes):
    """Without what this process's own Spark session has set."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK", "SPARK"))}
    return kept | {name: str(value) for name, value in changes.items()}


def for_submit(python=sys.executable, **changes):
    loopback = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_HOME": SPARK_HOME}
    return environment(PYSPARK_PYTHON=python, **loopback, **changes)


def run(*command, status=0, env=None, **options):
    done = subprocess.run(
        [str(part) for part in command],
        capture_output=True,
        text=True,
        env=env or environment(),
        timeout=900,
        **options,
    )
    assert done.returncode == status, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@contextmanager
def server(command, port, folder, env=None):
    """Runs a server in a folder. It is ready once it listens on this port of loopback."""
    log = folder / f"{port}.log"
    with open(log, "w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            env=env,
            stdout=output,
            stderr=output,
            cwd=folder,
            start_new_session=True,
        )

    def listens():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(listens)
        yield
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def connect_server(folder, settings):
    """Yields the environment of a client that has no Java."""
    port = free_port()
    conf = {"connect.grpc.binding.address": "127.0.0.1", "connect.grpc.binding.port": port}
    conf |= {
        "ui.enabled": "false",
        "sql.shuffle.partitions": 2,
        "default.parallelism": 2,
        **settings,
    }
    command = [SUBMIT, "--master", "local[2]"]
    command += [part for key, value in conf.items() for part in ("--conf", f"spark.{key}={value}")]
    command += [
        "--class",
        "org.apache.spark.sql.connect.service.SparkConnectServer",
        "spark-internal",
    ]
    with server(command, port, folder, for_submit()):
        yield environment(SPARK_REMOTE=f"sc://127.0.0.1:{port}", JAVA_HOME="/nowhere")
