"""The manual builds without warnings, and its code and the docstrings' examples run."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import arviz_tavc as azt

ROOT = Path(__file__).resolve().parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if CODE.search(p.read_text())
]
MODULES = [module.name for module in pkgutil.walk_packages(azt.__path__, "arviz_tavc.")]

matplotlib.use("Agg")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)


def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcomes = {name: doctest.testmod(importlib.import_module(name)) for name in MODULES}
    assert sum(outcome.attempted for outcome in outcomes.values()) > 0
    assert [name for name, outcome in outcomes.items() if outcome.failed] == []


def test_sphinx_builds_without_warnings_and_covers_the_api(tmp_path):
    command = [sys.executable, "-m", "sphinx", "--fail-on-warning", "-q", ROOT / "docs", tmp_path]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    api = (tmp_path / "api.html").read_text()
    spaces = [azt, azt.theory, azt.losses, azt.bounds, azt.samplers]
    names = [f"{space.__name__}.{name}" for space in spaces for name in space.__all__]
    assert [name for name in names if f'{name}"' not in api] == []
