import nbclient
import nbformat
import pytest

from tests.support.shared import ROOT


@pytest.mark.parametrize("name", ["paper.ipynb", "one-campaign.ipynb", "rollout.ipynb"])
def test_a_notebook_runs_and_shows_tables_and_figures(name):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    nbclient.execute(notebook, cwd=str(ROOT / "notebooks"), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for o in outputs for kind in o.get("data", ())}
