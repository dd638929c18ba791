"""Running bidreplay as users do, in processes of its own."""

import os
import socket
import subprocess
import sys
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
