"""Real processes, really killed: earlier runs stay whole, and LATEST names a complete one."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import bidreplay
from bidreplay.results.runs import Results
from tests.support import processes, samples

# Publishes a copy of the latest run, and dies just before its nth change to the disk.
DYING_PUBLISHER = """
import itertools, os, signal, sys
from bidreplay.results.publish import new_run_id, publish
from bidreplay.results.runs import Results

results, steps = Results.at(sys.argv[1], None), itertools.count()
run = results.open(results.find())
tables = {name: run._read(name) for name in run.tables[:2]}
manifest = run.manifest | {"run_id": new_run_id(), "tables": {n: len(tables[n]) for n in tables}}

def watch(event, arguments):
    if str(arguments[:1]).count(sys.argv[1]) and next(steps) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
publish(results, manifest, tables, {})
"""


@pytest.fixture
def output(clean_run, tmp_path):
    return shutil.copytree(Path(clean_run.path).parents[1], tmp_path / "results")


@pytest.fixture(params=["local", "spark"])
def start(request, clean_file, tmp_path):
    def launch(output):
        settings = {"log.paths": clean_file, "output": output, "engine": request.param}
        flags = samples.as_flags(samples.PERIODS | settings)
        return subprocess.Popen(
            [*processes.BIDREPLAY, "evaluate", *flags],
            env=processes.environment(TMPDIR=tmp_path),  # a killed run leaves its scratch
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    return launch


def whole_runs(output, clean_run):
    """The ids of the complete runs, each read to its end."""
    runs = list(Results.at(output, None).newest_first())
    for run in runs:
        assert all(len(run.table(name)) for name in run.tables)
    assert bidreplay.open_run(output).id in [run.id for run in runs]
    samples.assert_same_tables(runs[-1], clean_run)
    return [run.id for run in runs]


def test_a_kill_before_each_step_of_publishing(output, clean_run):
    for step in range(100):
        done = subprocess.run([sys.executable, "-c", DYING_PUBLISHER, output, str(step)])
        newest = whole_runs(output, clean_run)[0]
        if done.returncode != -signal.SIGKILL:
            break
    assert (done.returncode, step > 10) == (0, True)
    assert bidreplay.open_run(output).id == newest != clean_run.id


@pytest.mark.parametrize("written", ["bins/*.parquet", "report.html"])
def test_a_job_killed_while_it_writes(written, start, output, clean_run):
    with start(output) as job:
        while len(list(output.glob(f"runs/*/{written}"))) < 2 and job.poll() is None:
            time.sleep(0.001)
        os.killpg(job.pid, signal.SIGKILL)
    assert job.returncode == -signal.SIGKILL
    assert len(list(output.glob("runs/*"))) == 2
    assert clean_run.id in whole_runs(output, clean_run)


def test_two_runs_at_once(start, output, clean_run):
    with start(output) as first, start(output) as second:
        said = first.communicate()[1] + second.communicate()[1]
    assert (first.returncode, second.returncode) == (0, 0), said
    assert bidreplay.open_run(output).id in whole_runs(output, clean_run)[:2]
    samples.assert_same_tables(bidreplay.open_run(output), clean_run)


def test_a_full_disk(start, output, clean_run, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    size = sum(path.stat().st_size + 4096 for path in output.rglob("*")) + 20_000
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", disk]).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        shutil.copytree(output, disk / "results")
        with start(disk / "results") as job:
            said = job.communicate()[1]
        assert job.returncode == 1
        assert "nothing was published" in said
        assert "No space left" in said
        assert "Traceback" not in said
        assert whole_runs(disk / "results", clean_run) == os.listdir(disk / "results/runs")
    finally:
        subprocess.run(["umount", disk], check=True)
