"""`sample_more` on the kinds of model in PyMC's gallery, with each sampler, by way of a file."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import arviz_tavc as azt
from arviz_tavc.inputs.containers import groups_of, take_group
from arviz_tavc.sampling.continuation import FinishedRun

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("uncompiled")]
X = np.linspace(-1, 1, 6)
Y = np.array([-0.9, 0.1, -0.4, 0.8, 0.3, 1.6])
QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
N_FIRST, N_MORE = 20, 8


def regression(mu):
    fitted = pm.Deterministic("fitted", mu + pm.Normal("slope") * pm.Data("x", X))
    y = pm.StudentT("y", nu=4, mu=fitted, sigma=pm.HalfNormal("sd"), observed=pm.Data("seen", Y))
    pm.Deterministic("residual", y - fitted)


def hierarchical(mu):
    pm.modelcontext(None).add_coord("group", ["b", "c", "a"])
    effects = pm.HalfNormal("tau") * pm.ZeroSumNormal("z", dims="group")
    pm.Bernoulli("y", logit_p=mu + effects[[0, 0, 1, 1, 2, 2]], observed=Y > 0)


def missing_data(mu):
    pm.LogNormal("y", mu, 1, observed=np.where(X[2] == X, np.nan, np.exp(Y)))


def mixture(mu):
    means = pm.Normal("means", mu, shape=2, transform=pm.distributions.transforms.ordered)
    pm.NormalMixture("y", pm.Dirichlet("w", [3, 3]), means, sigma=1, observed=Y)
    return {"means": np.array([-1.0, 1.0])}


def covariance(mu):
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3))
    pm.MvNormal("y", mu * np.ones(2), chol=chol, observed=Y.reshape(3, 2))


def gaussian_process(mu):
    kernel = pm.gp.cov.Exponential(1, pm.LogNormal("length", 0, 0.3))
    pm.Poisson(
        "y", pt.exp(mu + pm.gp.Latent(cov_func=kernel).prior("f", X[:3, None])), observed=[0, 2, 1]
    )


def time_series(mu):
    level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(mu), steps=5)
    pm.Normal("y", level, observed=Y)


def censored(mu):
    upper = pm.Uniform("upper", 1, 2)
    scale = pm.Uniform("scale", 0.5, upper)  # a bound that is itself sampled
    pm.Censored("y", pm.Logistic.dist(mu, scale), None, 1, observed=np.minimum(Y, 1))


def submodel(mu):
    with pm.Model("wind"):
        angle = pm.VonMises("angle", 0, 4)
    pm.Potential("penalty", -((mu - pt.sin(angle)) ** 2))
    pm.CustomDist("y", mu, logp=lambda y, mu: -pt.sqrt(1 + (y - mu) ** 2), observed=Y)


def named_dims(mu):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"row": ["u", "v"], "column": [1, 2, 3]})
    scale = pmd.LogNormal("scale", 0, 0.3, dims=("column", "row"))
    pm.Normal("y", mu, scale.values.ravel(), observed=Y)


def change_point(mu):
    switch = pm.DiscreteUniform("switch", 0, 5)
    pm.Normal("y", pt.where(np.arange(6) > switch, mu, pm.Normal("before")), observed=Y)


def latent_classes(mu):
    included, kind = pm.Bernoulli("included", 0.5, shape=2), pm.Categorical("kind", [0.2, 0.3, 0.5])
    pm.Normal("y", mu + included.sum() * X, 1 + kind, observed=Y)


CONTINUOUS = [
    *(regression, hierarchical, missing_data, mixture, covariance, gaussian_process),
    *(time_series, censored, submodel, named_dims),
]
DISCRETE = [change_point, latent_classes]
CASES = [
    *[(kind, sampler) for sampler in ("pymc", "metropolis") for kind in CONTINUOUS + DISCRETE],
    *[(kind, sampler) for sampler in ("nutpie", "numpyro") for kind in CONTINUOUS],
    *[(kind, "slice") for kind in DISCRETE],
]
CASES.remove((named_dims, "metropolis"))  # PyMC's own Metropolis and Slice fail on pymc.dims


def build(kind, centre=0.0):
    with pm.Model() as model:
        initvals = kind(pm.Normal("mu", centre))
    return model, initvals


def first_run(model, initvals, sampler):
    options = {"initvals": initvals, "compute_convergence_checks": False, **QUIET}
    with model:
        if sampler == "metropolis":
            options["step"] = pm.Metropolis()
        elif sampler == "slice":
            options["step"] = pm.Slice(model.continuous_value_vars)
        else:
            options["nuts_sampler"] = sampler
        if sampler == "pymc":
            options["nuts"] = {"max_treedepth": 3}  # long trajectories are slow in Python
        run = pm.sample(N_FIRST, tune=15, chains=2, **options)
        pm.compute_log_likelihood(run, progressbar=False)
    return run


@pytest.fixture
def nutpie_compiles_once(monkeypatch):
    compile_model, compiled = nutpie.compile_pymc_model, []

    def once(model, initvals, **options):
        if not compiled:  # PyMC 5 does not pass initvals on
            compiled.append(compile_model(model, **options | {"initial_points": initvals}))
        return compiled[0]

    return lambda initvals: monkeypatch.setattr(
        nutpie, "compile_pymc_model", lambda model, **options: once(model, initvals, **options)
    )


@pytest.mark.parametrize(("kind", "sampler"), CASES)
def test_a_saved_run_is_continued(kind, sampler, tmp_path, nutpie_compiles_once):
    model, initvals = build(kind)
    nutpie_compiles_once(initvals)
    first_run(model, initvals, sampler).to_netcdf(tmp_path / "first.nc", engine="h5netcdf")
    saved = az.from_netcdf(tmp_path / "first.nc")
    short = {"tune": 5} | ({"max_treedepth": 3} if sampler == "numpyro" else {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        longer = azt.sample_more(saved, N_MORE, model=build(kind)[0], **QUIET | short)

    said = " ".join(str(warning.message) for warning in caught)
    has_density = kind in CONTINUOUS and sampler not in ("metropolis", "slice")
    assert ("Continuing with" in said) == (sampler == "numpyro")
    assert ("may go unnoticed" in said) != has_density
    assert groups_of(longer) == groups_of(saved)
    for name in groups_of(saved):
        before, after = take_group(saved, name), take_group(longer, name)
        if "draw" in before.dims and not name.startswith("warmup"):
            assert after["draw"].values.tolist() == list(range(N_FIRST + N_MORE))
            after = after.isel(draw=slice(N_FIRST))
        if (name, sampler) == ("sample_stats", "numpyro"):
            after = after[list(before)]
        # A file holds nutpie's messages as NaN if there were none, and else as text.
        before, after = (
            x.drop_vars("divergence_message", errors="ignore") for x in (before, after)
        )
        xr.testing.assert_equal(after, before)
        assert all(after[k].dtype == x.dtype for k, x in before.items() if x.dtype.kind in "biuf")

    # The new draws are the model's, and the rows of the other groups belong to them.
    again = pm.compute_log_likelihood(
        longer, model=model, extend_inferencedata=False, progressbar=False
    )
    for name, values in again.items():
        np.testing.assert_allclose(longer["log_likelihood"][name], values)
    if sampler == "pymc":
        with pytest.raises(ValueError, match="not the one that made the draws"):
            azt.sample_more(longer, 1, model=build(kind, 0.1)[0], **QUIET)
    assert FinishedRun(longer, model).check_density([]) == (-1 if sampler == "numpyro" else 1)

    longer.to_netcdf(tmp_path / "longer.nc", engine="h5netcdf")
    az.loo(longer, var_name=model.observed_RVs[0].name)
    az.plot_trace(longer, var_names=["mu"])
    plt.close("all")
