import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bidreplay
from bidreplay import Run
from bidreplay.analysis import what_if
from bidreplay.analysis.fidelity import replay_fidelity
from bidreplay.analysis.verdict import decide
from bidreplay.report import checks, export, terminal
from bidreplay.report.page import render_page
from tests.support import runs, samples


def changed(run, change):
    def read(name):
        return pa.Table.from_pandas(change(name, run.table(name)), preserve_index=False)

    return Run(run.manifest, None, read)


def test_names_stay_text_in_the_page_and_the_terminal(evaluate, tmp_path, capsys):
    log = samples.log(samples.HOSTILE, periods=[1, "<b>\x1b[2J"], rows=100)
    frame = log.astype({"period": str})
    run = evaluate(frame, {"periods.test": ["<b>\x1b[2J"]}, output=tmp_path)
    page = Path(run.path, "report.html").read_text()
    assert "\\u003cscript\\u003ealert(1)" in page
    assert "<b>" not in run._repr_html_()
    assert not [markup for markup in ("<script>alert", "<img src=//", "<b>") if markup in page]
    terminal.show_run(run)
    assert "period <b>\\x1b[2J" in capsys.readouterr().out


def test_csv_holds_no_formula_and_keeps_its_numbers():
    table = pd.DataFrame({"campaign": ["=1+1", " @x", "-2", "plain"], "d": -0.5})
    rows = list(csv.reader(io.StringIO(export.as_csv(table).decode("utf-8-sig"))))[1:]
    assert rows == [[name, "-0.5"] for name in ("'=1+1", "' @x", "'-2", "plain")]


def test_csv_spells_out_a_list_of_numbers():
    table = pd.DataFrame({"observation": [np.array([1, 0.5], np.float32)]})
    assert export.as_csv(table).decode("utf-8-sig").splitlines()[1] == '"1.0, 0.5"'


def test_the_terminal_the_page_and_the_summary_give_one_verdict(clean_run, capsys):
    verdict, folder = decide(clean_run), Path(clean_run.path)
    summary = json.loads((folder / "summary.json").read_text())
    terminal.show_run(clean_run)
    assert "too few campaigns" in verdict.text
    assert (summary["leader"], summary["winner"]) == (verdict.leader, None)
    for text in (summary["verdict"], capsys.readouterr().out, (folder / "report.html").read_text()):
        assert verdict.headline in text
    lifts = clean_run.lifts
    assert summary["lifts"] == lifts.astype(object).where(lifts.notna(), None).to_dict("records")
    assert clean_run.lifts.set_index("strategy")["lift"]["pred"] == 0


def test_the_terminal_keeps_the_other_tables_behind_a_flag(clean_run, capsys):
    for details, tables in ((False, 3), (True, 7)):
        terminal.show_run(clean_run, details)
        assert capsys.readouterr().out.count("\n──") == tables


def test_a_strategy_keeps_one_colour(evaluate):
    strategies = ["linear", "pred", "pid"]
    run = evaluate(samples.log(), {"evaluation.traces": True, "evaluation.strategies": strategies})
    page = render_page(run, [])
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    in_charts = {line["name"]: line["colour"] for line in data["details"][0]["charts"][0]["lines"]}
    legend = re.search(r'aria-label="Pacing".*?<p class="legend">(.*?)</p>', page, re.S)[1]
    in_figure = {name: colour for colour, name in re.findall(r"(#\w+);.*?</i>(\w+)<", legend)}
    assert [in_figure[name] for name in strategies] == [in_charts[name] for name in strategies]


def with_50000_campaigns(run):
    def multiplied(name, table):
        if "campaign" not in table:
            return table
        copies = table.loc[np.tile(table.index, 16_667)].reset_index(drop=True)
        return copies.assign(campaign=copies["campaign"] + (copies.index // len(table)).astype(str))

    return changed(run, multiplied)


def test_the_page_stays_small_with_50000_campaigns(clean_run):
    assert len(render_page(with_50000_campaigns(clean_run), [])) < 15_000_000


def test_the_logged_bids_are_set_beside_what_happened():
    log = samples.log(rows=3000).assign(
        bid=2.0, budget=1e6, true_cvr=lambda rows: rows["pcvr"] / 1.2
    )
    log.loc[log["campaign"] == "b", "budget"] = 100
    log.loc[log["campaign"] == "c", "conversion"] = 0
    fidelity = replay_fidelity(runs.of_log(log))
    won = log.query("campaign == 'a' and period == 2 and price <= 2")
    row = fidelity.rows.set_index("campaign").loc["a"]
    assert sorted(fidelity.differing_campaigns) == ["b", "c"]
    assert (row.wins, row.actual_wins, row.actual_conversions) == (
        len(won),
        len(won),
        won["conversion"].sum(),
    )
    assert row.actual_spend == pytest.approx(won["price"].sum())


@pytest.mark.parametrize(
    ("budget", "words"),
    [
        (100, "by its budget. With a higher budget, the next conversion costs about 20."),
        (500, "by its target."),
    ],
)
def test_what_holds_a_campaign_back(budget, words):
    points = pd.DataFrame(
        {"budget_factor": [0.5, 1, 2], "spend": [50, 100, 200], "conversions": [7, 10, 15]}
    )
    assert what_if.in_words(
        "x", points.assign(target_factor=1, budget=budget, target_cpa=10)
    ).endswith(words)


def test_a_rollouts_page_recommends_explains_value_and_lists_campaigns():
    log = samples.log("abcdefghijkl").assign(outside_price=lambda log: log["price"], budget=1e4)
    log["auction_id"] = log["campaign"] + log["auction"].astype(str)
    config = samples.PERIODS | {
        "evaluation.strategies": ["bold", "linear"],
        "bidders.bold": {"use": "linear", "multiplier": 9},
        "rollout": {"shares": [1], "repetitions": 1},
    }
    page = render_page(bidreplay.rollout(log.assign(target_cpa=25.0), config), [])
    assert re.search(r"Roll out linear|Keep bold|Stay on bold", page)
    assert "To learn whether those that wait are hurt" in page
    assert re.search(r"Misses of over 5% go from 100% of cases to \d\d?%", page)
    assert page.partition("Each campaign, with 100% on linear")[2].count("<tr>") == 1 + 12


@pytest.mark.parametrize("as_released", [False, True])
def test_a_finding_is_shown_once_though_it_is_a_warning_or_a_caveat(as_released, capsys):
    run = runs.of_log(samples.log().assign(bid_floor=1.0), {"bidders.unused.use": "linear"})
    if as_released:
        del run.manifest["warning_checks"]
    of_check, of_no_check = "bid_floor", "[bidders.unused] is never used"
    of_caveat = runs.check_of(run, "campaign_count").detail
    assert of_check in runs.check_of(run, "data_quality").detail
    terminal.show_run(run)
    shown = capsys.readouterr().out  # warnings were logged as they arose
    assert (shown.count(of_check), shown.count(of_caveat)) == (0, 1)
    others = " ".join(checks.other_warnings(run, run.checks))
    assert (of_check in others, of_no_check in others) == (False, True)
    assert f'<p class="caveat">{of_caveat}' not in render_page(run, [])
