import threading
import tracemalloc

import pytest
import xarray as xr
from support import ar1
from threadpoolctl import threadpool_info, threadpool_limits

import arviz_tavc as azt
from arviz_tavc.blocks import parallel, source


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    with threadpool_limits(2, user_api="blas"):
        yield


@pytest.mark.usefixtures("small_blocks", "two_cores")
@pytest.mark.parametrize("method", ["auto", "lugsail", "obm"])
def test_threads_change_no_bit(method, monkeypatch):
    draws = ar1([0.3, 0.8])
    together = azt.tavc(draws, method=method)
    # Only our threads vary, because the last bit of an old OpenBLAS depends on its own.
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    xr.testing.assert_identical(azt.tavc(draws, method=method), together)


@pytest.mark.usefixtures("two_cores")
def test_work_is_shared_and_blas_restored_even_after_an_error():
    both_there = threading.Barrier(2, timeout=60)
    places = parallel.ordered_map(lambda _: both_there.wait(), range(2), progressbar=False)
    assert sorted(places) == [0, 1]
    with pytest.raises(ZeroDivisionError):
        list(parallel.ordered_map(lambda x: 1 / x, [1, 0, 2], progressbar=False))
    assert blas_threads() == {2}


@pytest.mark.parametrize("method", ["auto", "lugsail", "obm", "spectral"])
@pytest.mark.slow
def test_the_input_is_not_copied(method, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_VALUES", 2**14)
    draws = ar1([0.5] * 20, chains=1, draws=400_000)
    with threadpool_limits(1, user_api="blas"):
        tracemalloc.start()
        azt.tavc(draws, method=method)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < draws.nbytes / 4
