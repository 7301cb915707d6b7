import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import ar1, labelled, through_netcdf

import arviz_tavc as azt


def reach(result):
    return ((result["upper"] - result["lower"]) / 2 / result["mcse"]).sel(stat="mean").values


def test_the_reach_follows_the_number_of_independent_errors():
    values = ar1([0] * 200)
    assert np.median(reach(azt.intervals(values, simultaneous=False))) == pytest.approx(
        1.96, abs=0.01
    )
    sidak = stats.norm.isf((1 - 0.95 ** (1 / 200)) / 2)
    assert np.median(reach(azt.intervals(values))) == pytest.approx(sidak, abs=0.06)
    assert reach(azt.intervals(values[..., :1] * np.arange(1, 201))) == pytest.approx(
        1.96, abs=0.06
    )


def test_correlated_errors_against_brute_force():
    mixing = np.cumsum(np.random.default_rng(0).normal(size=(3, 60)), axis=1)
    errors = np.random.default_rng(1).normal(size=(50_000, 3)) @ mixing
    exact = np.quantile(abs(errors / np.linalg.norm(mixing, axis=0)).max(axis=1), 0.95)
    assert np.median(reach(azt.intervals(ar1([0.5] * 3) @ mixing))) == pytest.approx(
        exact, abs=0.08
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior of .* is skewed")
def test_means_and_quantiles_hold_all_at_once():
    truth = np.array([np.exp(0.125), *np.exp(0.5 * stats.norm.ppf([0.1, 0.9]))])[:, None]
    runs = (np.exp(0.5 * ar1([0.2, 0.7, 0.5], draws=400, seed=seed)) for seed in range(200))
    found = [azt.intervals(run, 0.9, quantiles=[0.1, 0.9]) for run in runs]
    covered = [((x["lower"].values < truth) & (truth < x["upper"].values)).all() for x in found]
    assert np.mean(covered) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 200))


def test_the_figures_are_those_of_the_other_calls(tmp_path):
    data = labelled(ar1([0.3, 0.6])).assign(fixed=lambda d: 0 * d["x"][..., 0] + 2.5)
    result = through_netcdf(azt.intervals(data, quantiles=[0.025, 0.5]), tmp_path)
    assert result["stat"].values.tolist() == ["mean", "2.5%", "50%"]
    np.testing.assert_allclose(
        result["estimate"][1, :2], data["x"].quantile(0.025, ("chain", "draw"))
    )
    np.testing.assert_allclose(result["mcse"][0, :2], azt.mcse(data)["x"])
    np.testing.assert_allclose(result["mcse"][2, :2], azt.mcse(data, "median")["x"])
    assert (result[["lower", "upper"]].sel(param="fixed").to_dataarray() == 2.5).all()
    assert (
        result["upper"][0, :2].values < azt.confidence_region(data)["upper"][:2].values + 0.02
    ).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: azt.intervals(x, quantiles=0.9).to_dataarray(),
        lambda x: azt.report(x, ci_kind="hdi").mcse,
        lambda x: azt.mcse(x, "sd")["x"],
        lambda x: azt.mcse(x, "eti")["x"],
        lambda x: azt.compare_runs(x, -x.isel(draw=slice(600)))["t"],
    ],
)
def test_slabs_dask_and_files_give_the_result_of_memory(call, monkeypatch, tmp_path):
    data = labelled(ar1([0.1, 0.5, 0.3, 0.7, 0.2]))
    data["x"][1, 800:] = np.nan
    expected = call(data)
    monkeypatch.setattr("arviz_tavc.blocks.source.PIECE_VALUES", 16_000)
    data.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "draws.nc", engine="h5netcdf") as in_file:
        for other in (data, data.chunk(chain=1, draw=300), in_file):
            np.testing.assert_allclose(call(other), expected, rtol=1e-4)
