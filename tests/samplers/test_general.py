"""The samplers that take any target."""

from functools import partial

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from arviz_tavc import samplers

MEAN, COV = np.array([1.0, -2.0]), np.array([[1.0, 1.2], [1.2, 4.0]])
PRECISION = np.linalg.inv(COV)
SWEEPS = ["random", "systematic", "symmetric"]


def logp(x):
    return -(x - MEAN) @ PRECISION @ (x - MEAN) / 2


def conditional(i, x, rng):
    shift = PRECISION[i, 1 - i] * (x - MEAN)[1 - i] / PRECISION[i, i]
    return rng.normal(MEAN[i] - shift, PRECISION[i, i] ** -0.5)


def gamma_logp(x):
    return 2 * np.log(x) - x if x > 0 else -np.inf


SAMPLERS = {
    "random_walk": partial(samplers.random_walk, logp, [0, 0]),
    "mala": partial(samplers.mala, logp, lambda x: PRECISION @ (MEAN - x), [0, 0]),
    "independence": partial(samplers.independence, logp, stats.multivariate_t([0, 0], 2 * COV, 4)),
    **{f"one_{s}": partial(samplers.one_at_a_time, logp, [0, 0], sweep=s) for s in SWEEPS},
    **{f"gibbs_{s}": partial(samplers.gibbs, conditional, [0, 0], sweep=s) for s in SWEEPS},
}


def assert_mean(values, truth):
    batches = values.reshape(40, -1, *values.shape[2:]).mean(axis=1)
    assert np.all(np.abs(batches.mean(axis=0) - truth) < 4 * stats.sem(batches))


@pytest.mark.parametrize("name", SAMPLERS)
def test_correlated_normal(name):
    centred = SAMPLERS[name](draws=4000, chains=2, random_seed=1).posterior["x"].values - MEAN
    assert_mean(centred, 0)
    assert_mean(centred[..., None] * centred[..., None, :], COV)


@pytest.mark.parametrize(
    "sampler",
    [
        partial(samplers.random_walk, gamma_logp, 1.0),
        partial(samplers.one_at_a_time, gamma_logp, 1.0),
        partial(samplers.mala, gamma_logp, lambda x: 2 / x - 1, 1.0),
        partial(samplers.independence, gamma_logp, stats.t(3, 2, 2)),
    ],
)
def test_scalar_target_with_an_edge(sampler):
    x = sampler(draws=4000, chains=2, random_seed=2).posterior["x"].values
    assert x.shape == (2, 4000)
    assert_mean(x, 3)
    assert_mean(x < 1, stats.gamma(3).cdf(1))


@pytest.mark.parametrize("name", SAMPLERS)
def test_container_and_seed(name, tmp_path):
    first, again, other = (SAMPLERS[name](draws=30, tune=5, random_seed=s) for s in (3, 3, 4))
    assert isinstance(first, az.InferenceData if az.__version__[0] == "0" else xr.DataTree)
    x = first.posterior["x"]
    assert dict(x.sizes) == {"chain": 4, "draw": 30, "x_dim_0": 2}
    assert x.equals(again.posterior["x"])
    assert not x.equals(other.posterior["x"])
    assert not np.array_equal(x[0], x[1])
    first.to_netcdf(tmp_path / "run.nc")
    assert az.from_netcdf(tmp_path / "run.nc").posterior["x"].equals(x)


@pytest.mark.parametrize("spread", [1e-3, 1e3])
def test_tuning_finds_the_scale_and_stops(spread):
    run = samplers.random_walk(lambda x: -((x / spread) ** 2) / 2, 0.0, random_seed=5).sample_stats
    assert float(run["accepted"].mean()) == pytest.approx(0.3, abs=0.06)
    assert (run["scale"] == run["scale"][:, 0]).all()


def test_a_given_scale_has_the_exact_acceptance_rate():
    run = samplers.random_walk(lambda x: -(x**2) / 2, 0.0, scale=1.5, draws=4000, random_seed=6)
    assert_mean(run.sample_stats["accepted"].values, 2 / np.pi * np.arctan(2 / 1.5))


@pytest.mark.parametrize(
    ("sweep", "order"), [("systematic", [0, 1, 2]), ("symmetric", [0, 1, 2, 1, 0])]
)
def test_sweeps_see_the_partly_updated_state(sweep, order):
    idata = samplers.gibbs(
        lambda i, x, rng: x.sum() + 1,
        [[0, 0, 0], [1, 0, 0]],
        sweep=sweep,
        draws=1,
        tune=0,
        chains=2,
    )
    expected = np.array([[0, 0, 0], [1, 0, 0]])
    for index in order:
        expected[:, index] = expected.sum(axis=1) + 1
    np.testing.assert_array_equal(idata.posterior["x"][:, 0], expected)


def test_a_marked_draw_is_independent_of_the_one_before():
    mass = np.log([0.05, 0.1, 0.15, 0.7])
    idata = samplers.independence(
        mass.__getitem__, stats.binom(3, 0.4), draws=20_000, random_seed=7
    )
    x = idata.posterior["x"].values
    assert_mean(x[..., None] == np.arange(4), np.exp(mass))

    def independence_pvalue(name):
        chosen = idata.sample_stats[name].values[:, 1:]
        table = stats.contingency.crosstab(x[:, :-1][chosen], x[:, 1:][chosen]).count
        return stats.chi2_contingency(table).pvalue

    assert independence_pvalue("regeneration") > 1e-3
    assert independence_pvalue("accepted") < 1e-10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(samplers.random_walk, gamma_logp, -1.0), "inside the support"),
        (partial(samplers.random_walk, lambda x: np.nan, 0.0), "one number"),
        (partial(samplers.random_walk, lambda x: -(x**2), [0, 0]), "one number"),
        (partial(samplers.random_walk, logp, np.zeros((3, 2))), "each of the 4 chains"),
        (partial(SAMPLERS["random_walk"], scale=0), "scale"),
        (partial(SAMPLERS["random_walk"], draws=0), "draws"),
        (partial(SAMPLERS["one_random"], scale=[1, 2, 3]), "2 of them"),
        (partial(SAMPLERS["one_random"], sweep="forward"), "'symmetric'"),
        (partial(samplers.mala, logp, lambda x: 1.0, [0, 0]), "gradient"),
        (partial(samplers.gibbs, lambda i, x, rng: np.nan, [0, 0]), "finite"),
        (partial(samplers.independence, gamma_logp, stats.uniform(-2, 1)), "support"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_unequal_chances_for_the_coordinates():
    options = {"sweep": "random", "draws": 10_000, "tune": 10, "chains": 1, "random_seed": 0}

    def conditional(i, x, rng):
        return rng.normal()

    draws = samplers.gibbs(conditional, np.zeros(3), probabilities=[0.7, 0.2, 0.1], **options)
    moved = (np.diff(draws.posterior["x"].values[0], axis=0) != 0).mean(axis=0)
    np.testing.assert_allclose(moved, [0.7, 0.2, 0.1], atol=3 * np.sqrt(0.21 / 10_000))
    for chances, message in (([0.5, 0.5, 0], "positive"), ([0.5, 0.5], "3 numbers")):
        with pytest.raises(ValueError, match=message):
            samplers.one_at_a_time(lambda x: -x @ x, np.zeros(3), probabilities=chances, **options)
