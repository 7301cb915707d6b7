"""The package as a whole: what it loads, what it asks for, and what it has promised to read."""

import subprocess
import sys

import pytest

from arviz_tavc._messages import require


def test_import_loads_no_heavy_package():
    heavy = {"pymc", "pytensor", "numba", "matplotlib", "dask", "arviz"}
    code = f"import sys, arviz_tavc; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "arviz-tavc\[plots\]"'):
        require("matplotlib.pyplot", "plots")
