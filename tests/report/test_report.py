import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay import Run
from bidreplay.analysis.verdict import decide
from bidreplay.report import export, terminal
from bidreplay.report.page import render_page
from tests.support import samples


def changed(run, change):
    def read(name):
        return pa.Table.from_pandas(change(name, run.table(name)), preserve_index=False)

    return Run(run.manifest, None, read)


def test_names_stay_text_in_the_page_and_the_terminal(evaluate, spark, tmp_path, capsys):
    log = samples.log(samples.HOSTILE, periods=[1, "<b>\x1b[2J"], rows=100)
    frame = spark.createDataFrame(log.astype({"period": str}))
    run = evaluate(frame, {"periods.test": ["<b>\x1b[2J"]}, output=tmp_path)
    page = Path(run.path, "report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page
    assert not [markup for markup in ("<script>alert", "<img src=//", "<b>") if markup in page]
    terminal.show_run(run)
    assert "period <b>\\x1b[2J" in capsys.readouterr().out


def test_csv_holds_no_formula_and_keeps_its_numbers():
    table = pd.DataFrame({"campaign": ["=1+1", " @x", "-2", "plain"], "d": -0.5})
    rows = list(csv.reader(io.StringIO(export.as_csv(table).decode("utf-8-sig"))))[1:]
    assert rows == [[name, "-0.5"] for name in ("'=1+1", "' @x", "'-2", "plain")]


def test_the_terminal_the_page_and_the_summary_give_one_verdict(clean_run, capsys):
    verdict, folder = decide(clean_run), Path(clean_run.path)
    summary = json.loads((folder / "summary.json").read_text())
    terminal.show_run(clean_run)
    assert "too few campaigns" in verdict.text
    assert (summary["leader"], summary["winner"]) == (verdict.leader, None)
    for text in (summary["verdict"], capsys.readouterr().out, (folder / "report.html").read_text()):
        assert verdict.headline in text
    assert summary["lifts"] == clean_run.lifts.to_dict("records")
    assert clean_run.lifts.set_index("strategy")["lift"]["pred"] == 0


def test_the_page_stays_small_with_50000_campaigns(clean_run):
    def multiplied(name, table):
        if "campaign" not in table:
            return table
        copies = table.loc[np.tile(table.index, 16_667)].reset_index(drop=True)
        return copies.assign(campaign=copies["campaign"] + (copies.index // len(table)).astype(str))

    assert len(render_page(changed(clean_run, multiplied), [])) < 1_000_000
