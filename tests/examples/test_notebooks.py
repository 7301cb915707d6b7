from pathlib import Path

import nbclient
import nbformat
import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def run(name):
    """Execute a notebook, and return its number of pictures and its text."""
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(EXAMPLES), timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
    assert "TAVCWarning" not in text
    return sum("image/png" in output.get("data", {}) for output in outputs), text


@pytest.fixture(autouse=True)
def _inline_pictures(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)


def test_after_sampling():
    pictures, text = run("after_sampling")
    assert pictures == 4
    assert "Multivariate ESS" in text


def test_online_and_stopping():
    pictures, text = run("online_and_stopping")
    assert pictures == 3
    assert "precise after" in text
    assert "reason='precise'" in text


@pytest.mark.external
def test_lupus_study(shared, monkeypatch):
    monkeypatch.setenv("LUPUS_DATA", str(shared / "data" / "lupus.rda"))
    pictures, text = run("lupus_study")
    assert pictures == 2
    assert "online Poisson" in text


def test_notebooks_are_stored_without_outputs():
    notebooks = [nbformat.read(path, as_version=4) for path in EXAMPLES.glob("*.ipynb")]
    assert len(notebooks) == 3
    assert not any(cell.get("outputs") for notebook in notebooks for cell in notebook.cells)
