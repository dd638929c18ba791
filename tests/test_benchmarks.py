"""The manual's tables and the benchmarks that write them."""

import pandas as pd
import pytest

from benchmarks import accuracy, pages, speed, tables
from tests.support.shared import ROOT


def slot(name, text):
    return f"<!-- benchmark {name} -->\n{text}<!-- end -->\n"


@pytest.mark.parametrize(("page", "module"), [("results", accuracy), ("performance", speed)])
def test_a_page_cites_each_of_its_benchmarks_once_and_no_other(page, module):
    assert sorted(pages.cited_by(ROOT / f"docs/{page}.md")) == sorted(module.BENCHMARKS)


@pytest.mark.parametrize("old", ["", "| old |\n"])
def test_a_benchmark_replaces_only_its_own_table(tmp_path, old):
    def text(own):
        return "Prose.\n".join([slot("lift-2", "| 1 |\n"), slot("lift", own), slot("z", "| 2 |\n")])

    page = tmp_path / "page.md"
    page.write_text(text(old), encoding="utf-8")
    pages.write_table(page, "lift", [{"a": "−1"}, {"a": 2, "b": r"\1"}])
    assert page.read_text(encoding="utf-8") == text(
        "| a | b |\n|---|---|\n| −1 |  |\n| 2 | \\1 |\n"
    )


def test_accuracy_is_in_percentage_points_and_zero_has_no_sign():
    lifts = pd.DataFrame({"error": [-0.03, 0.01], "width": [0.1, 0.2], "held": [True, False]})
    assert tables.accuracy(lifts) == {"error": "−1.0", "width": "15.0", "holds": "1/2"}
    assert [tables.signed(lift) for lift in (-0.0004, 0.012)] == ["0.0%", "+1.2%"]
