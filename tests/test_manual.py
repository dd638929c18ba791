"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest

import bidreplay
from bidreplay.report.summary import summary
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
    for config in blocks(page, "toml") if page.name != "shipping.md" else ():  # that one is run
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


def run_page(name, **names):
    for code in blocks(ROOT / "docs" / name, "python"):
        exec(code, names)
    return names


def test_from_a_log_to_a_decision_to_a_served_bidder(command):
    [generate] = blocks(ROOT / "docs/serving.md", "sh")
    assert command(*generate.split()[1:])[0] == 0
    names = run_page("serving.md")
    assert names["strategy"] in names["summary"]["better"]
    assert 0.4 < names["bid"] < 40
    assert (names["bidder"].spend, names["bidder"].in_flight) == (0.4, [])


@pytest.mark.skipif(not shutil.which("javac"), reason="needs a Java compiler")
def test_the_bounds_in_java(tmp_path):
    calibration = bidreplay.calibrate_arrays(samples.episode(), {"calibration.bins": 10})
    pcvr = [0.0, 0.0123, 0.05, 1.0, *calibration.bins["upper"]]

    def array(values):
        return f"new double[] {{{', '.join(map(str, values))}}}"

    [method] = blocks(ROOT / "docs/serving.md", "java")
    columns = ", ".join(array(calibration.bins[name]) for name in ("upper", "adjustment"))
    loop = f"for (double p : {array(pcvr)}) System.out.println(adjusted(p, {columns}));"
    source = f"class Main {{ static {method} public static void main(String[] a) {{ {loop} }} }}"
    (tmp_path / "Main.java").write_text(source)
    printed = subprocess.check_output(["java", tmp_path / "Main.java"])
    assert list(map(float, printed.split())) == calibration.adjusted(pcvr).tolist()


def test_the_training_example_and_its_table_of_observations():
    pytest.importorskip("gymnasium")
    names = run_page("training.md", log=samples.log())
    assert names["info"]["period"] == "1"
    assert "learned" in set(names["run"].league["strategy"])
    listed = re.findall(r"^\| \d+ \| `(\w+)`", (ROOT / "docs/training.md").read_text(), re.M)
    assert tuple(listed) == names["env"].observation_names


def test_from_a_shadow_model_to_a_decision_to_serving_it(command):
    page = ROOT / "docs/models.md"
    lines = "".join(blocks(page, "sh")).splitlines()
    statuses, outputs, _ = zip(*(command(*line.split()[1:]) for line in lines), strict=True)
    assert set(statuses) == {0}
    Path("shown.toml").write_text(blocks(page, "toml")[0])
    shown, written = (bidreplay.load_config(f"{name}.toml") for name in ("shown", "shadow"))
    assert written.log.predictions == shown.log.predictions
    assert written.evaluation.strategies == shown.evaluation.strategies
    assert "\nShip: pid@v2 wins" in outputs[-1]
    names = run_page("models.md")
    assert 0.4 < names["bid"] < 40
    assert "Calibration curves" in Path(names["run"].path, "report.html").read_text()


def test_the_tutorial(command):
    page = ROOT / "docs/tutorial.md"
    statuses, outputs, _ = zip(
        *(command(*shlex.split(line)[1:]) for line in blocks(page, "sh")), strict=True
    )
    assert set(statuses) == {0}
    assert "\nShip: " in outputs[-2]
    assert "The bids diverge from 00:00" in outputs[-1]
    names = run_page("tutorial.md")
    assert len(names["switch"]) > 12
    report = Path(names["run"].path, "report.html").read_text()
    assert re.search(r"mainly from 0\d:00.* to (19|2\d):00", report)


def test_the_example_on_real_data_prints_what_the_page_shows(shared, command):
    page = ROOT / "docs/ipinyou.md"
    shutil.copytree(ROOT / "conf", "conf")
    Path("data").mkdir()
    Path("data/ipinyou").symlink_to(shared.resolve() / "ipinyou")
    run_page(page.name)
    lines = [line.replace("\\\n", "") for line in blocks(page, "sh")]
    statuses, outputs, _ = zip(*(command(*shlex.split(line)[1:]) for line in lines), strict=True)
    assert set(statuses) == {0}
    printed = " ".join("".join(outputs).split())
    for shown in "".join(blocks(page, "text")).splitlines():
        assert " ".join(shown.split()) in printed


def test_a_night_is_sent_to_a_webhook_and_to_mlflow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released = ROOT / "tests/results/released/format-1/nightly"
    shutil.copytree(released, "results/nightly")
    run = bidreplay.open_run("results/nightly")
    gates = [{"gate": "no_drop", "status": "failed", "detail": "it fell"}]
    lifts = [{"strategy": "pid", "lift": 0.1, "lift_low": None, "lift_high": None}]
    stored = summary(run) | {"gates": gates, "lifts": lifts}
    Path(run.path, "summary.json").write_text(json.dumps(stored))
    monkeypatch.setattr("urllib.request.urlopen", urlopen := MagicMock())
    monkeypatch.setitem(sys.modules, "mlflow", mlflow := MagicMock())
    names = {"WEBHOOK_URL": "http://127.0.0.1/hook"}
    for code in blocks(ROOT / "docs/nightly.md", "python")[1:]:
        exec(code, names)
    text = json.loads(urlopen.call_args.args[0].data)["text"]
    assert text == f"{stored['date']}: {stored['decision']}\nno_drop: it fell"
    mlflow.log_metrics.assert_called_once_with({"lift": 0.1})
