"""`mcse` of any function of the draws."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ar1, judged, labelled

import arviz_tavc as azt
from arviz_tavc.estimators import bootstrap

VALUES = ar1([0.6, 0.2])
SAMPLE = ("chain", "draw")


@pytest.mark.parametrize("n_draws", [8, 40, 50, 100, 200, 300, 450, 550, 700, 4000])
def test_half_samples_are_balanced_and_orthogonal(n_draws):
    signs = bootstrap.design(n_draws)
    assert not signs.sum(axis=1).any()
    np.testing.assert_array_equal(signs @ signs.T, signs.shape[1] * np.eye(len(signs)))


@pytest.mark.parametrize(
    ("rho", "function", "variance"),
    [
        # By the delta method, with times (1 + rho) / (1 - rho) and (1 + rho²) / (1 - rho²).
        (
            0.6,
            lambda x: (3 + x[..., ::2].mean((0, 1))) / (2 + x[..., 1::2].mean((0, 1))),
            4 * 13 / 16,
        ),
        (0.95, lambda x: x.mean((0, 1)), 39),
        (0.6, lambda x: np.diag(np.corrcoef(x.reshape(4000, -1).T), 1), 1.36 / 0.64),
        (0, lambda x: np.median(x, (0, 1)), np.pi / 2),
        (0, lambda x: (x > 1).mean((0, 1)), 0.1587 * 0.8413),
    ],
    ids=["ratio", "slow mean", "correlation", "median", "probability"],
)
def test_errors_are_the_exact_ones(rho, function, variance):
    ratios = azt.mcse(ar1([rho] * 40), function, progressbar=False)["x"] / np.sqrt(variance / 4000)
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    assert ratios.std() < 0.2


@pytest.mark.parametrize(
    ("data", "function"),
    [
        (VALUES[..., 0], np.mean),
        ({"a": VALUES[..., 0]}, lambda d: d.get("a").sum() / 4000),
        (labelled(VALUES), lambda d: d["x"].isel(k=0).mean(SAMPLE)),
        (labelled(VALUES)["x"].T, lambda d: d[0].mean()),
        (labelled(VALUES).stack(sample=SAMPLE), lambda d: d["x"][0].mean("sample")),
        (
            xr.DataTree.from_dict({"posterior": labelled(VALUES)}),
            lambda d: d.posterior["x"][..., 0].mean(),
        ),
        (xr.DataTree.from_dict({"posterior": labelled(VALUES)}), lambda d: d["x"][..., 0].mean()),
        (
            pd.DataFrame({"chain": np.arange(4000) // 1000, "a": VALUES[..., 0].ravel()}),
            lambda d: d.mean(),
        ),
    ],
)
def test_it_gets_the_draws_as_they_were_given(data, function):
    (error,) = azt.mcse(data, function).values()
    assert error.item() == pytest.approx(azt.mcse(VALUES[..., 0], np.mean)["x"].item())
    assert error.item() == pytest.approx(np.sqrt(4 / 4000), rel=0.15)


def test_one_chain_and_unequal_chains():
    for data, function in (
        (VALUES[..., 0].ravel(), lambda x: x[:].sum() / len(x)),
        ([VALUES[0, :300, 0], *VALUES[1:, :, 0]], lambda chains: np.concatenate(chains).mean()),
    ):
        assert azt.mcse(data, function)["x"].item() == pytest.approx(
            azt.mcse(data)["x"].item(), rel=0.15
        )


def test_labels_calls_and_the_input():
    calls, data = [], labelled(VALUES.copy()).assign_coords(k=["u", "v"])

    def moments(draws):
        calls.append(draws.sizes)
        return {"mean": draws["x"].mean(SAMPLE), "top": draws["x"].values.var()}

    result = azt.mcse(data, moments, coords={"draw": slice(900)})
    assert result["mean"]["k"].values.tolist() == ["u", "v"]
    assert len(calls) == result.attrs["n_calls"] <= 200
    assert {sizes["draw"] for sizes in calls} == {900}
    np.testing.assert_array_equal(data["x"], VALUES)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_elpd_loo_is_resampled_with_the_log_likelihood():
    data = az.load_arviz_data("non_centered_eight")

    def elpd(draws):
        found = az.loo(draws, reff=1)
        return found.elpd_loo if az.__version__.startswith("0.") else found.elpd

    # Its influence is that of the importance weights' mean, whose error ArviZ can give.
    weights = np.exp(-data["log_likelihood"]["obs"])
    influence = (weights / weights.mean(SAMPLE)).sum(weights.dims[-1])
    error = judged(azt.mcse, data, elpd, progressbar=False)[0]["x"].item()
    assert error == pytest.approx(az.mcse(influence.values), rel=0.3)


def test_the_verdict_is_on_the_function():
    cauchy = VALUES[..., 0] / VALUES[..., 1]
    assert "tails of x" in judged(azt.mcse, cauchy, np.mean)[1]
    assert not judged(azt.mcse, cauchy, np.median)[1]
    result, said = judged(azt.mcse, VALUES, lambda x: (x > 9).mean())
    assert "All draws agree" in said
    assert 1.96 * result["x"].item() == pytest.approx(3 / 1000, rel=0.2)
    assert "NaN" in judged(azt.mcse, VALUES, lambda x: np.nan)[1]


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda d: d.mean("draw"), ValueError, "dimension 'chain'.*transform"),
        (lambda d: "text", TypeError, "real numbers"),
        (lambda d: d["y"], KeyError, "y"),
        (lambda d: np.unique(d["x"]), ValueError, "same shape"),
    ],
)
def test_bad_functions(function, error, message):
    with pytest.raises(error, match=message):
        azt.mcse(labelled(VALUES), function)


def test_each_finding_names_its_own_output():
    def outputs(x):
        return {"mean": x.mean(), "never": (x > 9).mean(), "broken": np.nan}

    findings = json.loads(judged(azt.mcse, VALUES, outputs)[0].attrs["findings"])
    assert {x["kind"]: (x["parameters"], x["passing"]) for x in findings} == {
        "not_finite": (["broken"], False),
        "unanimous": (["never"], True),
    }
