import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special
from support import ar1, judged, labelled, through_netcdf

import arviz_tavc as azt

RHO = [0.2, 0.6, 0.4]
FIRST, SECOND = ar1(RHO), ar1(RHO, chains=2, draws=3000, seed=1)
DESIGN = np.random.default_rng(0).normal(size=(3, 20))


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize(
    "shape",
    [
        lambda x: {"b": x, "p": special.expit(x @ DESIGN / 3)},
        lambda x: {
            "ratio": x[..., 0] / x[..., 1],
            "size": np.exp(2 * x[..., 2]),
            "flag": x[..., 0] > 1.5,
        },
    ],
    ids=["fitted values", "heavy tails"],
)
@pytest.mark.slow
def test_runs_of_one_posterior_seldom_differ(shape):
    pairs = ((ar1(RHO, 1, 400, seed), ar1([0.7] * 3, 3, 500, 1000 + seed)) for seed in range(100))
    p_values = np.array([azt.compare_runs(*map(shape, pair))["p_value"] for pair in pairs])
    assert (p_values < 0.05).sum() <= 11  # three standard errors above 5
    assert (p_values < 0.5).sum() >= 25


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x + 0.3, "the mean of x[1] is higher"),
        (lambda x: 0.8 * x, "the sd of x[1] is lower"),
        (lambda x: np.where(x > 1.2, 1.2 + (x - 1.2) / 10, x), "the 95% quantile of x[1] is lower"),
    ],
)
def test_a_difference_is_found_and_named(change, words):
    changed = SECOND.copy()
    changed[..., 1] = change(changed[..., 1])
    result = azt.compare_runs(FIRST, changed)
    assert result["p_value"] < 1e-4
    assert words in repr(result)


def test_the_figures_of_a_shift(tmp_path):
    result = azt.compare_runs(5 * FIRST, 5 * (SECOND + np.array([0, 0.3, 0])))
    mean = through_netcdf(pickle.loads(pickle.dumps(result)), tmp_path).sel(
        stat="mean", param="x[1]"
    )
    exact_error = 5 * np.sqrt(4 / 4000 + 4 / 6000)
    assert mean["mcse"] == pytest.approx(exact_error, rel=0.1)
    assert mean["difference"] == pytest.approx(1.5, abs=3 * exact_error)
    assert mean["t"] == pytest.approx(mean["difference"].item() / exact_error, rel=0.1)
    assert mean["difference_in_sds"] == pytest.approx(mean["difference"].item() / 5, rel=0.05)
    assert mean["lower"] < 1.5 < mean["upper"]
    assert f"by {mean['difference_in_sds'].item():.2g} posterior sds" in repr(result)


def test_a_shift_across_a_ridge_that_no_parameter_shows():
    ridge = np.array([[1, 1, 0], [0.01, -0.01, 0], [0, 0, 1]])
    result = azt.compare_runs(FIRST @ ridge, (SECOND + np.array([0, 0.5, 0])) @ ridge)
    assert result["p_value"] < 1e-9
    assert abs(result["t"]).max() < 3.5
    assert abs(result["direction"].values @ [1, -1, 0]) == pytest.approx(np.sqrt(2), rel=0.01)
    assert "along a combination of x[" in repr(result)


def test_more_parameters_than_draws():
    first, second = np.random.default_rng(0).normal(size=(2, 2, 150, 1200))
    assert azt.compare_runs(first, second)["p_value"] > 0.01
    second[..., 700] += 0.8
    assert "mean of x[700] is higher" in repr(azt.compare_runs(first, second))


def test_parameters_are_matched_by_label():
    first = (
        labelled(FIRST + np.array([0, 5, 10]))
        .assign_coords(k=["a", "<b>", "c"])
        .assign(old=lambda d: -d["x"][..., 0])
    )
    second = labelled(SECOND + np.array([10, 9, 0])).assign_coords(k=["c", "d", "a"])
    result = azt.compare_runs(first, second)
    assert result["param"].values.tolist() == ["x[a]", "x[c]"]
    assert result["p_value"] > 0.01
    assert "Not compared: x[<b>], old (only in the first); x[d] (only in the second)." in repr(
        result
    )
    assert "x[<b>]" not in result._repr_html_()
    with pytest.raises(ValueError, match="share no parameter"):
        azt.compare_runs(first, second.rename(x="y"))


def test_an_unreliable_run_is_named_first():
    result, said = judged(azt.compare_runs, FIRST, SECOND * np.array([1, 0.2])[:, None, None])
    assert said.startswith("In the second run: The chains disagree")
    assert repr(result).startswith("Unreliable")


def test_constants():
    runs = [{"x": x, "c": np.full(x.shape[:2], 2.5)} for x in (FIRST, SECOND)]
    assert azt.compare_runs(*runs)["p_value"] > 0.01
    assert "of c is higher" in repr(azt.compare_runs(runs[0], runs[1] | {"c": runs[1]["c"] + 1}))


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        list,
        lambda x: {"x": x},
        lambda x: {"x[1]": x[1]},
        lambda x: pd.Series(x, ["x[0]", "x[1]", "x[2]"]),
        lambda x: xr.Dataset({"x": ("x_dim_0", x)}),
    ],
)
def test_exact_means(form):
    assert azt.compare_runs(FIRST, form([0.0, 0, 0]))["p_value"] > 0.01
    result = azt.compare_runs(FIRST, form([0, 0.2, 0]))
    assert result["p_value"] < 1e-4
    assert result["difference"].sel(param="x[1]").item() == pytest.approx(
        0.2 - FIRST[..., 1].mean()
    )


@pytest.mark.parametrize("wild", [1e33, 1e200])
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_a_wild_draw_does_not_hide_a_difference(wild):
    first, second = np.exp(ar1([0.3])), np.exp(ar1([0.3], seed=1) + 0.2)
    wanted = azt.compare_runs(first, second)["t"]
    first[first == first.max()] = wild
    np.testing.assert_allclose(azt.compare_runs(first, second)["t"], wanted, rtol=0.02)
