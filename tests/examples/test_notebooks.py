import re

import arviz as az
import nbformat
import outputs
import pytest

EXAMPLES = outputs.ROOT / "examples"

pytestmark = pytest.mark.manual


def check(name, pictures, phrase):
    path = EXAMPLES / f"{name}.ipynb"
    stored, fresh = map(outputs.text_of, (nbformat.read(path, 4), outputs.executed(path)))
    assert stored.count("<Figure") == fresh.count("<Figure") == pictures
    assert phrase in fresh
    assert "TAVCWarning" not in fresh
    if az.__version__ >= "1":  # the manual shows this generation
        assert outputs.stale(stored, fresh, is_sampled=True) == [], "run make outputs"


@pytest.fixture(autouse=True)
def _inline_pictures(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)


def test_after_sampling():
    check("after_sampling", 4, "Multivariate ESS")


def test_online_and_stopping():
    check("online_and_stopping", 3, "precise after")


@pytest.mark.external
def test_lupus_study(shared, monkeypatch):
    monkeypatch.setenv("LUPUS_DATA", str(shared / "data" / "lupus.rda"))
    check("lupus_study", 2, "online Poisson")


def test_stored_notebooks_hold_no_local_path():
    texts = [outputs.text_of(nbformat.read(path, 4)) for path in EXAMPLES.glob("*.ipynb")]
    assert len(texts) == 3
    assert not any(re.search(r"(^|\s)/\w+/", text) for text in texts)
