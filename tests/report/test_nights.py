"""What the page and the terminal say of failed gates and invalid nights."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from bidreplay import Run
from bidreplay.analysis.verdict import decide
from bidreplay.report import gates, terminal
from bidreplay.report.page import render_page
from tests.support.failing_nights import DAYS, run_nights
from tests.support.pages import marks_of


@pytest.fixture(scope="module")
def backfill(tmp_path_factory):
    with redirect_stdout(printed := io.StringIO()), redirect_stderr(printed):
        return run_nights(tmp_path_factory.mktemp("nights")), printed.getvalue()


@pytest.fixture(scope="module")
def nights(backfill):
    return backfill[0]


def page_of(run):
    return Path(run.path, "report.html").read_text()


def test_a_failed_gate_takes_over_the_heading_of_any_run(nights, capsys):
    passed, failed, _, invalid = (re.search("<h1>(.*)</h1>", page_of(run))[1] for run in nights)
    assert passed.startswith("Ship: planner")
    assert failed == "Gate failed: min_ratio for planner"
    assert invalid == (
        "Invalid: the check max_row_change failed, and so did the gate min_ratio for planner"
    )
    undated = Run(nights[1].manifest | {"date": None}, None, nights[1]._read)
    assert decide(undated).decision == "ship"
    assert f"<title>bidreplay: {failed}</title>" in render_page(undated, [])
    terminal.show_run(undated)
    assert capsys.readouterr().out.startswith(f"\n{failed}.\n")


def test_it_says_since_when_a_gate_has_failed(nights):
    assert f"This is new: it did not fail on {DAYS[1]}." in page_of(nights[1])
    assert [failure.since for failure in gates.failures(nights[3], nights[:3])] == [
        f"It has failed since {DAYS[2]}: 3 runs in a row.",
        f"This is new: it did not fail on {DAYS[3]}.",
    ]
    [after_pruning] = gates.failures(nights[2], nights[1:2])
    assert f"since {DAYS[2]}, the first night that is stored" in after_pruning.since
    [after_a_pass] = gates.failures(nights[2], [nights[1], nights[0]])
    assert after_a_pass.since.startswith("This is new")


def test_a_failed_data_gate_is_printed_once(backfill):
    nights, printed = backfill
    finding = nights[-1].gates.set_index("gate")["detail"]["max_row_change"]
    assert printed.count(finding) == 1
    assert re.sub(r"(?s)<details.*?</details>", "", page_of(nights[-1])).count(finding) == 1


def test_an_invalid_night_gives_no_advice(backfill):
    nights, printed = backfill
    valid, invalid = map(page_of, nights[2:])
    for advice in ('class="tiles"', "should switch?", "A/B test", "What if", "decision holds"):
        assert (advice in valid, advice in invalid) == (True, False), advice
    assert "Do not act on them" in invalid
    assert (printed.count("What if"), printed.count("Do not act on them")) == (3, 1)


def test_an_invalid_night_has_no_point_in_the_trend(nights):
    def points(run):
        marks = marks_of(page_of(run), "The lift, night by night")
        [dots] = (mark for mark in marks if (mark["kind"], mark["colour"]) == ("dots", "#D55E00"))
        return sum("nan" not in point for point in dots["points"])

    assert points(nights[1]) + 1 == points(nights[2]) == points(nights[3])
    assert f"shaded, and has no lift: {DAYS[4]}." in page_of(nights[3])
