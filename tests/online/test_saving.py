"""Pickles, saved states and the history."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import ar1, labelled, through_netcdf

import arviz_tavc as azt

DRAWS = labelled(ar1([0.7, 0.0], chains=2, draws=6000)).assign_coords(
    chain=["b", "a"], k=["<b>", "$é"]
)
VERSION_1 = Path(__file__).with_name("state_version_1.nc")


def restored(online, how, folder):
    if how == "pickle":
        return pickle.loads(pickle.dumps(online))
    return azt.OnlineTAVC.from_dataset(through_netcdf(online.to_dataset(), folder))


@pytest.mark.parametrize("how", ["pickle", "netcdf"])
@pytest.mark.parametrize(
    ("pause", "settings"),
    [
        (0, {}),
        (7, {"method": "auto", "var_names": ["x"], "coords": {"k": np.array(["$é"])}}),
        (4096, {"history": False, "lugsail": (2, 0.5)}),
        (5001, {"batch_size": np.int64(90), "lugsail": azt.Combination((2, -1), (1, 2))}),
    ],
)
def test_a_restored_stream_goes_on_as_if_never_stopped(how, pause, settings, tmp_path):
    whole = azt.OnlineTAVC(**settings).update(DRAWS)
    paused = azt.OnlineTAVC(**settings).update(DRAWS.isel(draw=slice(pause)))
    resumed = restored(paused, how, tmp_path).update(DRAWS.isel(draw=slice(pause, None)))
    xr.testing.assert_identical(resumed.result(), whole.result())
    xr.testing.assert_equal(resumed.to_dataset(), whole.to_dataset())


def test_a_function_must_be_given_again():
    online = azt.OnlineTAVC(transform=np.square).update(DRAWS)
    with pytest.raises(TypeError, match="transform"):
        azt.OnlineTAVC.from_dataset(online.to_dataset())
    again = azt.OnlineTAVC.from_dataset(online.to_dataset(), transform=np.square)
    xr.testing.assert_identical(again.update(DRAWS).result(), online.update(DRAWS).result())


def version_1_draws():
    """Integers from a congruential generator, smoothed: the same on every platform for ever."""
    seed, values = 1, []
    for _ in range(2 * 9004):
        seed = 48271 * seed % (2**31 - 1)
        values.append(seed % 100)
    noise = np.reshape(values, (2, 9004))
    return {"a": sum(noise[:, k : k + 9000] for k in range(5)), "b": noise[:, :9000] ** 2}


def test_a_file_of_version_1_still_loads_and_goes_on():
    """It holds `OnlineTAVC(batch_size=30)` after 4,500 draws of chain 0 and 50 of chain 1."""
    saved, draws = xr.load_dataset(VERSION_1, engine="h5netcdf"), version_1_draws()
    assert saved.attrs["state_version"] == 1
    online = azt.OnlineTAVC.from_dataset(saved)
    for chain, length in online.lengths.items():
        online.update({name: x[chain, length:] for name, x in draws.items()}, chain=chain)
    xr.testing.assert_allclose(online.result(), azt.tavc(draws, method="lugsail", batch_size=30))
    xr.testing.assert_allclose(
        online.history(), azt.OnlineTAVC(batch_size=30).update(draws).history()
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved.assign_attrs(state_version=2), "later"),
        (lambda saved: saved.assign_attrs(estimator="OnlinePoisson"), "OnlinePoisson"),
        (lambda saved: saved.drop_vars("state_scatter"), "incomplete"),
        (lambda saved: saved.isel(param=[0]), "incomplete"),
        (lambda saved: DRAWS, "no such state"),
    ],
)
def test_other_datasets_are_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        azt.OnlineTAVC.from_dataset(spoil(azt.OnlineTAVC().update(DRAWS).to_dataset()))


def test_history_holds_what_each_shorter_run_gave(tmp_path):
    history = azt.OnlineTAVC().update(DRAWS).history(prob=0.9)
    assert history["draw"].values[[0, 1, 4, -2, -1]].tolist() == [32, 40, 64, 5120, 6000]
    for length in (320, 4096, 5120, 6000):
        then = azt.OnlineTAVC().update(DRAWS.isel(draw=slice(length))).result()
        region, row = azt.confidence_region(then, 0.9), history.sel(draw=length)
        assert row["multi_ess"] == then["multi_ess"]
        assert row["volume"] == region["volume"]
        assert_allclose(row["mean"], DRAWS["x"][:, :length].mean(["chain", "draw"]))
        assert_allclose(row["mcse"], region["mcse"])
        assert_allclose(row["ess"], 2 * length * np.diag(then["sample_cov"] / then["tavc"]))
    xr.testing.assert_identical(through_netcdf(history, tmp_path), history)


def test_history_ends_with_the_shortest_chain():
    online = azt.OnlineTAVC().update(DRAWS.isel(chain=0))
    assert online.update(DRAWS.isel(chain=1, draw=slice(10))).history().sizes["draw"] == 0
    online.update(DRAWS.isel(chain=1, draw=slice(10, 50)))
    assert online.history()["draw"].values.tolist() == [32, 40, 48]
    with pytest.raises(ValueError, match="history=True"):
        azt.OnlineTAVC(history=False).update(DRAWS).history()
