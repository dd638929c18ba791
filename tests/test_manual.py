"""The manual's examples run, and its links lead somewhere."""

import re

import pytest

import bidreplay
from tests.support import samples
from tests.support.shared import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {"", *(re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_configs_load_and_links_lead_somewhere(page, tmp_path):
    for config in blocks(page, "toml"):
        (tmp_path / "my.toml").write_text(config)
        bidreplay.load_config(tmp_path / "my.toml")
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_the_python_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"log": samples.log(), "yesterday": samples.episode(), "today": samples.episode(seed=1)}
    [code] = blocks(ROOT / "docs/results-format.md", "python")
    exec(code, names)
    assert names["run"].id == bidreplay.open_run("results").id
