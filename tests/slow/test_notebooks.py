import nbclient
import nbformat
import pytest

from tests.support.shared import ROOT


def outputs_of(name):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    nbclient.execute(notebook, cwd=str(ROOT / "notebooks"), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for o in outputs for kind in o.get("data", ())}
    return outputs


@pytest.mark.parametrize("name", ["paper.ipynb", "one-campaign.ipynb", "rollout.ipynb"])
def test_a_notebook_runs_and_shows_tables_and_figures(name):
    assert outputs_of(name)


def test_from_a_log_to_a_trained_policy_to_a_decision(monkeypatch):
    monkeypatch.setenv("TRAINING_STEPS", "3000")
    *_, verdict, league = (
        output["data"] for output in outputs_of("training.ipynb") if "data" in output
    )
    assert "planner" in verdict["text/html"].partition("</p>")[0]
    [row] = [line for line in league["text/plain"].splitlines() if line.startswith("learned")]
    assert 0.1 < float(row.split()[1]) < 1
