"""Installed into a clean venv, and run outside the checkout."""

import os
import venv
from pathlib import Path

import pytest

import bidreplay
from tests.support import processes, samples
from tests.support.shared import ROOT

pytestmark = pytest.mark.usefixtures("all_cores")
ON_SPARK = ("--set", "engine=spark")


def installer(folder):
    venv.create(folder / "venv", with_pip=True)
    pip = (folder / "venv/bin/pip", "install", "--no-compile", "-c", ROOT / "constraints.txt")
    return lambda requirement: processes.run(*pip, requirement)


def without_java(folder):
    tools = folder / "tools"
    tools.mkdir()
    for name in set(os.listdir("/usr/bin")) - {"java"}:
        (tools / name).symlink_to(Path("/usr/bin", name))
    environment = processes.environment(PATH=tools)
    environment.pop("JAVA_HOME", None)
    return environment


def run_demo(folder, environment, *flags, status=0):
    command = folder / "venv/bin/bidreplay", "demo", *flags
    demo = processes.run(*command, cwd=folder, env=environment, status=status)
    if status:
        return demo.stderr
    assert "The data is synthetic" in demo.stdout
    assert Path(demo.stdout.splitlines()[-1].removeprefix("Report: ")).exists()
    assert not [word for word in ("WARN", "Warning", "Traceback") if word in demo.stderr]
    return bidreplay.open_run(folder / "results/demo")


def test_the_wheel_needs_no_java_and_takes_spark_as_an_extra(tmp_path):
    processes.run("make", "dist", cwd=ROOT)
    [wheel], install, no_java = ROOT.glob("dist/*.whl"), installer(tmp_path), without_java(tmp_path)
    install(wheel)
    assert not list(tmp_path.glob("venv/lib/*/site-packages/pyspark"))  # a cluster has its own
    local = run_demo(tmp_path, no_java)
    assert "pyspark is not installed" in run_demo(tmp_path, no_java, *ON_SPARK, status=1)

    install(f"{wheel}[spark]")
    assert "Spark needs Java" in run_demo(tmp_path, no_java, *ON_SPARK, status=1)
    on_spark = run_demo(tmp_path, processes.environment(), *ON_SPARK)
    assert (local.manifest["engine"], on_spark.manifest["engine"]) == ("local", "spark")
    samples.assert_same_tables(local, on_spark)


def test_from_git_with_the_java_extra_on_a_machine_with_no_java(tmp_path, clean_file, clean_run):
    url = ROOT.as_uri().replace("file://", "git+file://localhost")  # an older pip wants a host
    installer(tmp_path)(f"bidreplay[spark,java] @ {url}")
    flags = samples.as_flags(samples.PERIODS | {"log.paths": clean_file})
    command = tmp_path / "venv/bin/bidreplay", "evaluate", *flags, *ON_SPARK
    processes.run(*command, cwd=tmp_path, env=without_java(tmp_path))
    samples.assert_same_tables(bidreplay.open_run(tmp_path / "results"), clean_run)
