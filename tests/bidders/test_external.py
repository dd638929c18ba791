"""Bidders in another process."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import bidreplay
from bidreplay import BidderError, InputError, TickBidder
from bidreplay.bidders.external.command import Command
from bidreplay.bidders.strategies import resolve
from tests.support import runs, samples
from tests.support.processes import wait_for
from tests.support.shared import ROOT

needs_jdk = pytest.mark.skipif(not shutil.which("javac"), reason="needs a Java compiler")
FEEDBACK = ("payments", "win_prices", "conversions", "history")


@pytest.fixture
def program(tmp_path):
    """Gives a command. Afterwards, none of its processes may be left."""
    yield [sys.executable, "-S", str(ROOT / "tests/support/program.py"), str(tmp_path)]
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    assert pids
    wait_for(lambda: not any(map(is_running, pids)), seconds=10)


def is_running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def requests_by_process(folder):
    return [
        [json.loads(line, parse_constant=pytest.fail) for line in path.read_text().splitlines()]
        for path in folder.glob("*.jsonl")
    ]


def replay(table, log=None, python=None, config=None, calibration=None):
    return bidreplay.replay_arrays(
        log or samples.episode(40),
        budget=100,
        target_cpa=40,
        calibration=calibration,
        strategies=["prod", "python" if python else "linear"],
        bidders={"python": python} if python else None,
        config={"bidders.prod": table, "evaluation.ticks": 2} | (config or {}),
    )


def assert_told(sent, record, but=()):
    names = {field.name for field in fields(record)} - {"level_model", *but}
    assert set(sent) - {*but} == names
    for name in names:
        if isinstance(value := getattr(record, name), dict):
            np.testing.assert_equal(sent[name], {key: list(value[key]) for key in value})
        elif value is None:
            assert sent[name] is None, name
        else:
            expected = np.asarray(value)
            np.testing.assert_array_equal(np.array(sent[name], expected.dtype), expected, name)


def test_it_is_told_exactly_what_a_python_bidder_is(program, tmp_path):
    episodes, ticks, outcomes = [], [], []

    class Recorder(TickBidder):
        feedback = FEEDBACK

        def bid(self, tick):
            episodes.append(self.episode)
            ticks.append(tick)
            return tick.values

        def observe(self, tick, outcome):
            outcomes.append(outcome)

    log = samples.episode(40) | {"age": np.arange(40) / 7, "device": ["tv", "pc", "é", "pc"] * 10}
    config = {"log.features": ["age"], "log.segments": ["device"], "campaigns.max_bid": 2.5}
    parameters = {"segments": {"device": ["tv", "é"]}, "gain": 0.1 + 0.2}
    table = {"command": program, "feedback": FEEDBACK, **parameters}
    replayed = replay(table, log, Recorder, config, bidreplay.calibrate_arrays(log, config))

    assert replayed.bids["prod"].equals(replayed.bids["python"])
    assert replayed.traces.query("strategy == 'prod'")["budget_dual"].iloc[-1] == 0.25
    [[hello, start, *calls]] = requests_by_process(tmp_path)
    assert hello == {"id": 0, "type": "hello", "protocol": 1}
    assert start["parameters"] == parameters
    assert_told(start["episode"], episodes[0], but=("random", "seed", "history"))
    assert start["episode"]["seed"] == episodes[0].random.integers(2**31)
    assert_told(start["episode"]["history"], episodes[0].history)
    assert [call["type"] for call in calls] == ["bid", "observe"] * 2
    for bid, observe, tick, outcome in zip(calls[::2], calls[1::2], ticks, outcomes, strict=True):
        assert set(bid) == {"id", "type", "bidder", "tick"}
        assert_told(bid["tick"], tick, but=["segments"])
        assert observe["tick"] == bid["tick"]
        assert_told(observe["outcome"], outcome)
    tv, unnamed, accented, unnamed_again = calls[0]["tick"]["segments"]["device"][:4]
    assert (tv, accented, unnamed[0], unnamed) == ("tv", "é", "#", unnamed_again)


FAULTS = {
    "crash": "(?s)exited with status 1 before it replied.*RuntimeError: out of ideas",
    "killed": "was killed by signal 9",
    "hang": "no reply within its timeout",
    "deaf": "no reply within its timeout",
    "stderr": "(?s)no reply within its timeout.*xxxx$",
    "stdout": "far too long a line",
    "chatter": "'bidding now': expected a JSON object",
    "stale": "id: expected 2",
    "twice": "`observe`|before it had read the request",
    "short": "gave 19 bids in tick 0, where 20 were expected",
    "negative": "bids.19: expected greater than or equal to 0",
    "nan": "bids.19: expected a finite number",
    **dict.fromkeys(("null", "text", "bool"), "bids.19: expected a valid number"),
    "version": "speaks protocol 2",
    "last word": "more than its replies: 'goodbye'",
    "last crash": "exited with status 4",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_fails_the_run(fault, program):
    table = {"command": [*program, fault], "timeout": 1 if "timeout" in FAULTS[fault] else 60}
    with pytest.raises(BidderError, match=FAULTS[fault]) as raised:
        replay(table, samples.episode(10_000) if fault == "deaf" else None)  # it fills the pipe
    assert " prod failed" in str(raised.value)
    assert fault == "stderr" or "standard error:\nwarming up" in str(raised.value)


def test_a_segment_that_the_log_lacks_is_refused(program):
    with pytest.raises(BidderError, match=r"'device', which is not in log\.segments"):
        replay({"command": program, "segments": {"device": ["tv"]}})


def test_an_interrupt_leaves_no_process(program):
    class Interrupted(TickBidder):
        def bid(self, tick):
            if tick.number:
                raise KeyboardInterrupt
            return tick.values

    with pytest.raises(KeyboardInterrupt):
        replay({"command": program}, python=Interrupted)


@pytest.mark.usefixtures("all_cores")
@pytest.mark.skipif(os.cpu_count() < 2, reason="two tasks must run at once")
def test_another_tasks_failure_leaves_no_process(program, evaluate):
    settings = {"bidders.prod.command": [*program, "one of two"], "evaluation.strategies": ["prod"]}
    with pytest.raises(BidderError, match=r"(?s)prod failed in campaign b.*out of ideas"):
        evaluate(samples.log(campaigns="ab"), settings)


def test_a_task_starts_it_once_and_drops_finished_bidders(program, tmp_path):
    settings = {"bidders.prod.command": program, "bidders.prod.gain": [1, 2]}
    settings |= {"evaluation.strategies": ["prod"], "periods.test": [2, 3]}
    runs.of_log(samples.log("a", (1, 2, 3)), settings | {"evaluation.carry_state": True})
    on_driver, in_task = sorted(requests_by_process(tmp_path), key=len)
    assert [request["type"] for request in on_driver] == ["hello"]
    starts = [request for request in in_task if request["type"] == "start"]
    started = {(one["episode"]["period"], one["parameters"]["gain"]) for one in starts}
    assert started == {(period, gain) for period in "123" for gain in (1, 2)}
    assert {request["type"] for request in in_task} == {"hello", "start", "bid", "observe", "drop"}


@pytest.fixture
def twins(monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT / "examples")
    return {"command": ["java", "Pacer.java"]}, {"use": "pacer:Pacer"}


def pacing_log():
    return samples.log("ab", (1, 2, 3), rows=200).assign(budget=30.0)


CARRIED = {"periods.test": [2, 3], "evaluation.carry_state": True, "evaluation.ticks": 12}


@needs_jdk
def test_the_java_example_equals_its_twin(twins, evaluate):
    """A sweep, what-if and carried state keep many bidders alive at once."""
    java, twin = (table | {"step": [0.05, 0.2]} for table in twins)
    settings = CARRIED | {"bidders": {"java": java, "twin": twin}, "what_if.budget": [0.5]}
    settings |= {"evaluation.strategies": ["java", "twin"], "evaluation.traces": True}
    run = evaluate(pacing_log(), settings)
    for name in ("scores", "traces", "what_if"):
        table = run.table(name).dropna(axis=1, how="all")
        of_java, of_twin = (
            table[table["strategy"].str.startswith(bidder)].drop(columns="strategy")
            for bidder in ("java", "twin")
        )
        assert len(of_java)
        pd.testing.assert_frame_equal(of_java.set_axis(of_twin.index), of_twin, check_exact=True)


@needs_jdk
def test_it_equals_its_twin_in_a_tuned_rollout(twins, tmp_path):
    subprocess.run(["javac", "-d", tmp_path, "Pacer.java"], check=True)  # for quicker starts
    log = pacing_log().assign(auction_id=lambda log: log["auction"], outside_price=0.5)
    settings = samples.PERIODS | CARRIED | {"engine": "local", "rollout.repetitions": 1}
    settings |= {"evaluation.strategies": ["linear", "mine"], "rollout.shares": [0.5, 1]}
    tuned = {"step": [0.05, 0.2], "tune": "campaign"}
    java, twin = (
        bidreplay.rollout(log, settings | {"bidders.mine": table | tuned})
        for table in ({"command": ["java", "-cp", tmp_path, "Pacer"]}, twins[1])
    )
    samples.assert_same_tables(java, twin)


def test_a_missing_program_is_named_before_the_log_is_read():
    settings = {"bidders.prod.command": ["./absent"], "evaluation.strategies": ["prod"]}
    with pytest.raises(InputError, match=r"prod\.command: can't find the program '\./absent'"):
        runs.of_log(samples.log().assign(pcvr=-1.0), settings)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"prod": {"command": "java Pacer.java"}}, r"prod\.command: expected a valid list"),
        ({"prod": {"command": ["a"], "timeout": 0}}, r"prod\.timeout: expected greater than 0"),
        ({"prod": {"command": ["a"], "feedback": ["price"]}}, "did you mean 'prices'"),
        ({"pid": {"command": ["a"]}}, "taken by a built-in"),
    ],
)
def test_a_wrong_table_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        resolve([], tables)


def test_a_python_bidder_may_have_a_parameter_called_command():
    class Obedient(TickBidder):
        def __init__(self, command):
            self.command = command

        def bid(self, tick): ...

    tables = {"mine": {"use": "obedient", "command": "sit"}}
    assert resolve(["mine"], tables, {"obedient": Obedient}).strategies[1].build().command == "sit"


def test_it_cannot_be_served():
    config = {"bidders.prod.command": ["java", "Pacer.java"]}
    with pytest.raises(InputError, match="prod is a command"):
        bidreplay.start_bidder("prod", budget=1, target_cpa=1, auctions=1, config=config)


def test_no_shell_reads_the_arguments():
    script = "import sys; sys.exit(repr(sys.argv[1:]))"
    with pytest.raises(BidderError, match=r"\['\$HOME; \*', ''\]$"):
        replay({"command": [sys.executable, "-S", "-c", script, "$HOME; *", ""]})


def test_another_machine_takes_a_shipped_file_only_if_it_is_the_drivers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, text in {"old": "1", "new": "2", "shipped": "2"}.items():
        Path(folder).mkdir()
        Path(folder, "a.jar").write_text(text)
    old, new = (
        replace(Command.here(["sh", f"--jars={folder}/a.jar:b"]), host="driver")
        for folder in ("old", "new")
    )
    shipped = tmp_path / "shipped"
    assert old.located(shipped) == ([shutil.which("sh"), "--jars=old/a.jar:b"], tmp_path)
    Path("new/a.jar").write_text("stale")
    assert new.located(shipped)[0][1] == f"--jars={shipped}/a.jar:b"
    with pytest.raises(InputError, match=r"lacks old/a\.jar"):
        replace(old, folder=tmp_path / "absent").located(shipped)
