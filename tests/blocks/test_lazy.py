"""Dask-backed and lazily opened draws give the in-memory result, without being gathered."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import ar1, labelled

import arviz_tavc as azt
from arviz_tavc.blocks import parallel, source

VALUES = ar1([0.2, 0.5, 0.8, 0.6, 0.3], chains=3, draws=600) * [1, 10, 0.1, 1, 3] + 5
VALUES[1, 431:] = np.nan
DATA = xr.Dataset(
    {
        "a": (("draw", "chain"), VALUES[..., 0].T.astype(np.float32)),
        "b": (("chain", "draw", "i", "j"), VALUES[..., 1:].reshape(3, 600, 2, 2)),
    }
)
METHODS = [
    {},
    {"method": "bm", "batch_size": 37},
    {"method": "lugsail"},
    {"method": "obm", "batch_size": 90},
    {"method": "spaced_bm"},
    {"method": "weighted_bm", "window": "parzen", "batch_size": 20},
    {"method": "spectral", "window": "tukey_hanning", "lugsail": "over"},
    {"method": "spectral", "window": "quadratic_spectral", "batch_size": 8},
    {"method": "initial_sequence"},
    {"method": "autoregressive"},
]
CHUNKS = [
    {"chain": 1},
    {"draw": (250, 1, 3, 200, 146)},
    {"i": 1, "j": 1},
    {"chain": (2, 1), "draw": 211, "j": 1},
]


def assert_as_in_memory(lazy, data=DATA, **keywords):
    for call in (azt.tavc, azt.mcse):
        xr.testing.assert_allclose(call(lazy, **keywords), call(data, **keywords), rtol=1e-7)


@pytest.mark.parametrize("keywords", METHODS, ids=str)
def test_every_method(keywords):
    assert_as_in_memory(DATA.chunk(CHUNKS[-1]), **keywords)


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
def test_chunk_edges_anywhere(chunks):
    with dask.config.set(scheduler="synchronous"):
        assert_as_in_memory(DATA.chunk(chunks))
        assert_as_in_memory(DATA.chunk(chunks), method="obm", batch_size=40)


def test_some_variables_in_memory_and_walkers():
    assert_as_in_memory(DATA.assign(b=DATA["b"].chunk(draw=250)))
    walkers = DATA.isel(draw=slice(400))
    assert_as_in_memory(walkers.chunk(draw=250), walkers, ensemble=True)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.slow
def test_zarr_on_a_local_cluster(tmp_path, monkeypatch):
    DATA.chunk(chain=1, draw=250).to_zarr(tmp_path / "draws.zarr")
    lazy = xr.open_zarr(tmp_path / "draws.zarr")
    expected = [azt.confidence_region(DATA), azt.multi_ess(DATA, method="obm"), azt.ess(DATA)]
    monkeypatch.setattr(source, "tiles", None)  # only the workers' own copies can cut blocks
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
        found = [azt.confidence_region(lazy), azt.multi_ess(lazy, method="obm"), azt.ess(lazy)]
    for ours, theirs in zip(found, expected, strict=True):
        xr.testing.assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize(("draws", "passes"), [(2000, 6), (80_000, 3)])
def test_dask_draws_are_read_in_a_few_passes(draws, passes):
    """Two give the moments. The estimates take three more, or one if the run is long.

    The short run's ESS is near the usual threshold, so one more pass takes its ranks.
    """
    reads = []

    def counted(chunk):
        reads.append(chunk.size)
        return chunk

    values = dask.array.from_array(ar1([0.5, 0.8], draws=draws), chunks=(1, draws // 4, 2))
    azt.tavc(values.map_blocks(counted, meta=np.empty((0, 0, 0))))
    assert sum(reads) <= (passes + 0.5) * values.size  # The chains' ends are read first.


def test_a_summary_would_gather_and_points_to_report():
    with pytest.raises(ValueError, match=r"would have to gather.*report"):
        azt.summary(DATA.chunk(draw=250))


def test_a_overlap_that_gathers_much_warns(monkeypatch):
    monkeypatch.setattr(source, "_MAX_QUIET_OVERLAP_VALUES", 1000)
    with pytest.warns(azt.TAVCWarning, match="must gather 599 consecutive draws"):
        azt.tavc(DATA.chunk(draw=250), method="spectral", window="quadratic_spectral")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("chain", [slice(None), 0])
def test_a_file_is_read_in_blocks(tmp_path, monkeypatch, chain):
    DATA.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "draws.nc", engine="h5netcdf") as opened:
        lazy = opened.isel(chain=chain)
        assert_as_in_memory(lazy, DATA.isel(chain=chain), method="bm", batch_size=10)
        assert not any(variable._in_memory for variable in lazy.variables.values())


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("data", [DATA, DATA.chunk(draw=250)], ids=["memory", "dask"])
def test_progress_bar_can_be_switched_off(data, monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_PROGRESS_DELAY", 0)
    azt.tavc(data, method="bm", batch_size=10)
    assert "Reading draws" in capsys.readouterr().err
    azt.tavc(data, method="bm", batch_size=10, progressbar=False)
    assert capsys.readouterr().err == ""


def test_a_call_inside_a_dask_task():
    distributed = pytest.importorskip("distributed")
    values = ar1([0.5, 0.2])

    def task(lazy):
        return azt.tavc(lazy[0]())["tavc"].values

    with distributed.Client(
        n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None
    ) as client:
        future = client.submit(task, [lambda: labelled(values).chunk(draw=250)])
        np.testing.assert_allclose(future.result(timeout=60), azt.tavc(values)["tavc"])
