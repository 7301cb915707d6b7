"""The lupus study. Downloads go to a loopback server that the test starts, or a closed port."""

import hashlib
import importlib.util
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

# By quadrature, on the table of van Dyk and Meng (2001); `lupus.quadrature` must reproduce them.
EXACT = np.array([-3.018193, 6.913209, 3.980823])


@pytest.fixture(scope="module")
def lupus():
    path = Path(__file__).resolve().parents[2] / "examples" / "lupus.py"
    spec = importlib.util.spec_from_file_location("lupus", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(autouse=True)
def _offline(lupus, monkeypatch, tmp_path):
    """An empty cache, and an address that refuses: the port is ours, but nothing listens."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(lupus.pooch, "os_cache", lambda name: tmp_path / "cache")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(lupus, "URL", f"http://127.0.0.1:{closed.getsockname()[1]}/lupus.rda")
        yield


@pytest.fixture
def served(lupus, monkeypatch, tmp_path):
    """The file that the example will download."""
    (tmp_path / "site").mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(lupus, "URL", f"http://127.0.0.1:{server.server_port}/lupus.rda")
        yield tmp_path / "site" / "lupus.rda"
        server.shutdown()


def test_offline_it_says_what_to_do(lupus):
    with pytest.raises(SystemExit, match=r"(?s)Could not download.*give its path") as caught:
        lupus.main([])
    assert lupus.URL in str(caught.value)


def test_a_wrong_hash_is_refused_and_not_cached(lupus, served, tmp_path):
    served.write_bytes(b"another file")
    with pytest.raises(SystemExit, match="SHA-256 is wrong"):
        lupus.main([])
    assert not list((tmp_path / "cache").iterdir())


def test_the_download_is_cached(lupus, served, monkeypatch):
    served.write_bytes(b"a table")
    monkeypatch.setattr(lupus, "SHA256", hashlib.sha256(b"a table").hexdigest())
    lupus.download()
    served.unlink()
    assert lupus.download().read_bytes() == b"a table"


@pytest.mark.filterwarnings("ignore::UserWarning:rdata")
@pytest.mark.parametrize("name", ["absent.rda", "other.csv", "other.rda"])
def test_a_wrong_path_is_named(lupus, tmp_path, name):
    for other in ("other.csv", "other.rda"):
        (tmp_path / other).write_text("a,b\n1,2\n")
    with pytest.raises(SystemExit, match=name):
        lupus.main([str(tmp_path / name)])


@pytest.mark.external
def test_the_pinned_file_is_the_table(lupus, served, shared):
    served.write_bytes((shared / "data" / "lupus.rda").read_bytes())
    (design, response), (same_design, same) = lupus.load(), lupus.load(shared / "data/lupus.csv")
    assert (len(response), response.sum()) == (55, 18)
    np.testing.assert_array_equal(response, same)
    pd.testing.assert_frame_equal(design, same_design, check_names=False, check_dtype=False)


@pytest.mark.external
@pytest.mark.slow
def test_both_samplers_agree_with_quadrature(lupus, shared, monkeypatch, capsys):
    seen, report = {}, lupus.report

    def keep(name, idata, exact):
        seen[name] = idata
        np.testing.assert_allclose(exact, EXACT, atol=1e-4)
        report(name, idata, exact)

    monkeypatch.setattr(lupus, "report", keep)
    lupus.main([str(shared / "data" / "lupus.rda")])
    assert list(seen) == ["PX-DA", "NUTS"]
    for idata in seen.values():
        batches = idata.posterior["beta"].coarsen(draw=250, boundary="trim").mean()
        batches = batches.values.reshape(-1, len(EXACT))
        assert (abs(batches.mean(axis=0) - EXACT) < 4 * stats.sem(batches)).all()
    printed = capsys.readouterr().out
    assert "van Dyk and Meng" in printed
    for heading in ("ess_bulk", "TAVC, bm", "TAVC, obm", "TAVC, lugsail", "TAVC, online Poisson"):
        assert printed.count(heading) == 2
