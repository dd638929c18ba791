"""The local engine's workers and scratch files."""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bidreplay import BidderError, BidreplayError, InputError, TickBidder
from bidreplay.engines.base import Output, as_batch
from bidreplay.engines.local import pool
from bidreplay.engines.scratch import Scratch
from bidreplay.logs.rows.blocks import Kind
from bidreplay.pipeline import steps
from tests.support import processes, runs, samples

pytestmark = pytest.mark.usefixtures("all_cores")

# As a notebook would: it defines a bidder, runs it, changes a global, and runs it again.
WITHOUT_MAIN_GUARD = """
import sys
import bidreplay

print("started")
MULTIPLIER = 1.0

class Mine(bidreplay.AuctionBidder):
    def start(self, episode):
        print("a bidder's message")
        return bidreplay.new_state(unused=0.0)

    @staticmethod
    def bid(state, auction):
        return MULTIPLIER * auction.value

config = {"log.paths": sys.argv[1], "periods": {"calibrate": 1, "test": 2}}
for MULTIPLIER in (1.0, 0.5):
    rivals = {"evaluation.strategies": ["mine", "linear"], "bidders.linear.multiplier": MULTIPLIER}
    run = bidreplay.evaluate(config=config | rivals, bidders={"mine": Mine})
    spend = run.lifts.set_index("strategy")["spend"]
    print(run.manifest["engine"], spend["mine"] == spend["linear"])
"""
STALLING = """
import os, sys, time
import bidreplay

class Stalling(bidreplay.TickBidder):
    def bid(self, tick):
        os.write(1, b"%d\\n" % os.getpid())  # at once, or two workers' lines could mix
        time.sleep(120)
        return tick.values

config = {"log.paths": sys.argv[1], "periods": {"calibrate": 1, "test": 2}}
bidreplay.evaluate(None, config | {"evaluation.strategies": ["x"]}, bidders={"x": Stalling})
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def run_bidder(bid):
    bidder = type("Mine", (TickBidder,), {"bid": lambda self, tick: bid()})
    return runs.of_log(samples.log(), {"evaluation.strategies": ["mine"]}, bidders={"mine": bidder})


def test_a_script_with_no_main_guard_runs_once_and_with_its_current_globals(clean_file, tmp_path):
    (tmp_path / "script.py").write_text(WITHOUT_MAIN_GUARD)
    done = processes.run(sys.executable, tmp_path / "script.py", clean_file)
    assert done.stdout.splitlines() == ["started", "local True", "local True"]
    assert "a bidder's message" in done.stderr


@pytest.mark.parametrize(("rows", "in_workers"), [(pool._LEAST_PARALLEL_ROWS, True), (1000, False)])
def test_only_large_work_is_worth_workers(rows, in_workers, monkeypatch):
    monkeypatch.setattr(pool.loky, "cpu_count", lambda: 2)
    workers = pool.Pool()
    try:
        results = workers.map(lambda task: (task, os.getpid()), range(6), rows)
    finally:
        workers.close()
    tasks, ids = zip(*results, strict=True)
    assert tasks == tuple(range(6))
    assert (os.getpid() not in ids) == in_workers
    assert not any(map(psutil.pid_exists, set(ids) - {os.getpid()}))


@pytest.mark.parametrize(
    ("bid", "error", "message"),
    [
        (lambda: os._exit(1), BidreplayError, "a worker process died"),
        (lambda: sys.exit(0), BidderError, "mine failed in campaign .*SystemExit"),
    ],
)
def test_a_bidder_that_ends_its_process_fails_the_run_and_leaves_no_rows(
    bid, error, message, scratch
):
    with pytest.raises(error, match=message):
        run_bidder(bid)
    assert not list(scratch.glob("bidreplay-*"))


def test_a_run_keeps_its_rows_in_scratch_only_while_it_runs(scratch, monkeypatch):
    compare, held = steps.compare, []

    def watched(*arguments):
        held.extend(scratch.glob("bidreplay-*/*"))
        return compare(*arguments)

    monkeypatch.setattr(steps, "compare", watched)
    runs.of_log(samples.log())
    assert held
    assert not list(scratch.glob("bidreplay-*"))


def test_a_scratch_folder_that_can_not_be_made_is_named(tmp_path):
    (tmp_path / "a file").touch()
    with pytest.raises(BidreplayError, match=r"scratch folder .*a file"), ExitStack() as cleanup:
        Scratch.create(cleanup, str(tmp_path / "a file"))


def test_a_full_scratch_disk_is_named(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(BidreplayError, match=r"scratch folder .*No space left.*TMPDIR"):
        runs.of_log(samples.log())


@contextmanager
def stalled_run(log, scratch):
    """Yields a driver, and a worker of its that is in the middle of a replay."""
    command, environment = (
        [sys.executable, "-c", STALLING, log],
        processes.environment(TMPDIR=scratch),
    )
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as driver:
        try:
            yield driver, psutil.Process(int(driver.stderr.readline()))
        finally:
            driver.kill()


def test_a_killed_run_leaves_no_worker_and_the_next_run_sweeps_its_rows(clean_file, scratch):
    (scratch / "bidreplay-notes").mkdir()
    with stalled_run(clean_file, scratch) as (driver, worker):
        runs.of_log(samples.log())
        assert len(list(scratch.glob("bidreplay-*"))) == 2  # it is still running
        driver.send_signal(signal.SIGKILL)
        driver.communicate(timeout=60)  # the pipe closes when the last worker has ended
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE
    runs.of_log(samples.log())
    assert list(scratch.glob("bidreplay-*")) == [scratch / "bidreplay-notes"]


def test_a_run_that_is_timed_out_leaves_no_rows(clean_file, scratch):
    with stalled_run(clean_file, scratch) as (driver, _):
        assert list(scratch.glob("bidreplay-*/*"))
        driver.terminate()
        driver.communicate(timeout=60)
    assert driver.returncode == -signal.SIGTERM
    assert not list(scratch.glob("bidreplay-*"))


@pytest.mark.parametrize("handler", [signal.SIG_DFL, lambda *_: None])
def test_a_run_leaves_the_programs_signal_handler_as_it_was(handler):
    before = signal.signal(signal.SIGTERM, handler)
    runs.of_log(samples.log())
    assert signal.signal(signal.SIGTERM, before) == handler


def test_a_file_that_grows_after_it_was_listed_fails_the_run(monkeypatch, tmp_path):
    samples.log().to_csv(path := tmp_path / "log.csv")
    scan = steps.scan

    def grow_then_scan(*arguments):
        samples.log("d").to_csv(path, mode="a", header=False)
        return scan(*arguments)

    monkeypatch.setattr(steps, "scan", grow_then_scan)
    with pytest.raises(InputError, match=r"log\.csv changed while it was read"):
        runs.of_log(path)


def blas_threads(_task=None):
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def test_small_work_has_one_blas_thread_like_a_worker_and_the_caller_keeps_its_own():
    with threadpool_limits(2, "blas"):
        assert pool.Pool().map(blas_threads, [0], rows=1) == [{1}]
        assert blas_threads() == {2}


def test_a_task_reads_more_scratch_files_than_it_keeps_open(tmp_path):
    store, process = Scratch(str(tmp_path)), psutil.Process()
    payloads = [bytes([number]) * number for number in range(1, 250)]
    batches = (store.store(as_batch([Output(Kind.ARRAY, "", payload)])) for payload in payloads)
    locations, open_before = [batch["payload"][0].as_py() for batch in batches], process.num_fds()
    with store.reader() as reader:
        assert reader.read(locations * 2).tobytes() == b"".join(payloads * 2)
        assert process.num_fds() <= open_before + 100
    assert process.num_fds() <= open_before
