"""Sentences that must follow from the figures."""

import re

import pandas as pd
import pytest

import bidreplay
from bidreplay.analysis.checks.estimates import audits
from bidreplay.analysis.next_steps import NextSteps, at_equal_spend
from bidreplay.analysis.paper import asks_for_papers_bidder, asks_for_upper_bound
from bidreplay.analysis.rollout_losses import effect_on_others, losing_everything
from bidreplay.analysis.verdict import decide
from bidreplay.report import checks, layout, meeting, terminal
from bidreplay.report.page import render_page
from bidreplay.report.prose import Prose
from bidreplay.report.rollout_campaigns import campaign_grid
from tests.support import runs, samples


@pytest.mark.parametrize(
    ("equal", "too_few", "ending"),
    [
        (0.05, False, "so it makes better use of the same money."),
        (-0.022, False, "worse use of the same money. Its lead comes from spending more."),
        (0.005, False, "which is no clear gain or loss."),
        (0.05, True, "which is no clear gain or loss."),
    ],
)
def test_the_lift_at_equal_spend_is_read_by_its_interval(equal, too_few, ending):
    ends = {"": equal, "_low": equal - 0.01, "_high": equal + 0.01}
    row = {f"lift_at_equal_spend{end}": lift for end, lift in ends.items()}
    row |= {"lift": 0.1, "spend_lift": 0.2, "too_few_campaigns": too_few}
    assert at_equal_spend(pd.Series(row)).endswith(ending)


def test_keep_names_the_loser_and_plans_no_test_for_it():
    run = runs.of_values({"logged": [100.0] * 12, "new": [60.0] * 12}, penalty=1.0, spend=50.0)
    steps = NextSteps.of(run, verdict := decide(run))
    lift = meeting.tiles(steps, verdict.lifts, run)[0]
    assert (lift.label, lift.figure) == ("Lift in value of new over logged", "-40.0%")
    assert meeting.ab_test_grid(steps) is None
    assert steps.answers()["Which campaigns should switch?"].startswith("Keep them on logged.")


def test_the_campaigns_that_are_counted_as_worse_off_are_those_listed():
    # Campaign 9 underdelivers, 10 spends twice as much for nothing, and 11 loses value.
    values = {"logged": [100.0] * 12, "new": [150.0] * 10 + [101.0, 60.0]}
    spend = [50.0] * 21 + [20.0, 100.0, 50.0]
    run = runs.of_values(values, penalty=1.0, spend=spend, budget=100.0)
    verdict = decide(run)
    assert "leaves 2 campaigns worse off" in verdict.facts
    assert "2 of 12" in layout.lift_grid(verdict, "CPA").rows[0]
    who = NextSteps.of(run, verdict).answers()["Which campaigns should switch?"]
    assert "2 lose" in who
    assert "Hold back 11 and 10. For how it spends, also hold back 9." in who


def test_the_untestable_checks_are_named(clean_run):
    assert re.search(r"untestable \([\w, ]*fixed_rivals", checks.counts(clean_run.checks))


@pytest.mark.parametrize(
    ("observed", "expected", "deciding", "status"),
    [
        (0, 1, "a", "untestable"),
        (0, 1, "b", "passed"),
        (30, 1, "a", "failed"),
        (20, 21, "a", "passed"),
    ],
)
def test_an_audit_of_a_few_conversions_does_not_agree(observed, expected, deciding, status):
    table = pd.DataFrame(
        {"strategy": ["a", "b"], "observed": [observed, 100], "expected": [expected, 100]}
    ).assign(observed_lift=0.0, expected_lift=0.0, lift_z=0.0)
    [audit] = audits(table, ["a", "b"], "observed")
    check = audit.as_check([deciding])
    assert check.status == status
    assert ("a is credited with 1 where" in check.detail) == (expected == 1)


def test_code_is_set_as_code_and_names_stay_text():
    run = runs.of_tables({"episodes": pd.DataFrame({"campaign": ["`a`", "b`", "<i>"]})})
    assert Prose(run)("`a`, b` and <i> have a `true` score of 0") == (
        "`a`, b` and &lt;i&gt; have a <code>true</code> score of 0"
    )


@pytest.mark.parametrize(
    ("settings", "ratios", "bound"),
    [
        ({"evaluation.strategies": ["logged", "pid"]}, False, False),
        ({"evaluation.strategies": ["pid:adjusted"]}, False, True),
        ({"evaluation.strategies": ["pid"], "evaluation.incumbent": "adjust"}, True, True),
        ({"evaluation.strategies": ["mine"], "bidders.mine.use": "mirror_descent"}, True, False),
    ],
)
def test_which_strategies_the_papers_measures_concern(settings, ratios, bound):
    config = bidreplay.load_config(settings).model_dump()
    assert (asks_for_papers_bidder(config), asks_for_upper_bound(config)) == (ratios, bound)


def test_the_papers_measures_are_shown_only_for_its_strategies(clean_run, capsys):
    other = runs.of_log(samples.log(), {"evaluation.strategies": ["pid", "linear"]})
    for run, shown in ((clean_run, True), (other, False)):
        terminal.show_run(run, details=True)
        printed, page = capsys.readouterr().out, render_page(run, [])
        assert ("mean ± SD" in printed, "mean ± SD" in page) == (shown, shown)
        assert ("upper bound" in printed, "upper bound is too low" in page) == (shown, shown)
        assert len(run.ratios)


@pytest.mark.parametrize(
    ("others", "words"),
    [
        (
            [(-0.2, 0.1), (-0.096, -0.01)],
            "are hurt: with 50% switched",
        ),
        (
            [(0.01, 0.1), (-0.096, 0.02)],
            "may be hurt: with 50% switched",
        ),
        ([(0.01, 0.1), (0.05, 0.1)], "Nothing shows that the campaigns that do not switch to new"),
        ([], "add a lower share"),
    ],
)
def test_a_rollout_says_whether_the_others_are_hurt(others, words):
    table = pd.DataFrame(others, columns=["lift", "lift_high"]).assign(
        strategy="new", group="others", lift_low=-0.3, too_few_campaigns=False
    )
    assert words in effect_on_others(table.assign(share=[0.1, 0.5][: len(others)]), "new")


def test_a_rollout_says_who_switched_and_who_loses_everything():
    columns = ["strategy", "share", "repetition", "campaign", "adopted", "value"]
    rows = [("old", 0, 0, name, False, 100.0) for name in "ab"]
    rows += [("new", 0.5, 0, "a", True, 150.0), ("new", 0.5, 0, "b", False, 0.0)]
    rows += [("new", 0.5, 1, "a", True, 170.0), ("new", 0.5, 1, "b", True, 120.0)]
    scores = pd.DataFrame(rows, columns=columns).assign(conversions=1.0, spend=1.0)
    scenario = pd.Series({"strategy": "new", "share": 0.5})
    run = runs.of_tables({"rollout_scores": scores, "episodes": scores[["campaign"]]})
    assert [row[:3] for row in campaign_grid(run, scenario).rows] == [
        ["b", "no", "-100"],
        ["b", "yes", "+20"],
        ["a", "yes", "+60"],
    ]
    assert losing_everything(scores, scenario, {"b": "Boots"}) == [
        "With 50% on new, 1 campaign loses over 90% of its value: Boots (b)."
    ]
