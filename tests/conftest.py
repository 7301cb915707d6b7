from functools import partial
from pathlib import Path

import pytest
from support import JUDGES, judged

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and figures, which is no part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the outside data is not in a folder 'shared' beside the checkout")
    return SHARED


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut even short test chains into many blocks and pieces."""
    from arviz_tavc.blocks import source

    monkeypatch.setattr(source, "BLOCK_VALUES", 50)
    monkeypatch.setattr(source, "PIECE_VALUES", 400)


@pytest.fixture(params=JUDGES)
def judge(request):
    """Each kind of call that gives a verdict, as from draws to a result and its warnings."""
    return partial(judged, JUDGES[request.param])
