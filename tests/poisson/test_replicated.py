import numpy as np
import pytest
import xarray as xr
from support import through_netcdf

import arviz_tavc as azt

GRID = np.linspace(-3, 3, 31)


def ornstein_uhlenbeck(x, rng):
    return np.exp(-0.1) * x + np.sqrt(-np.expm1(-0.2) / 2) * rng.normal(size=x.shape)


def on_grid(simulator=ornstein_uhlenbeck, **options):
    options = {"weights": np.exp(-(GRID**2)), "random_seed": 0} | options
    return azt.replicated_tavc(simulator, GRID, **options)


@pytest.mark.parametrize(("observable", "power"), [("linear", 1), ("quadratic", 2)])
def test_a_diffusion(observable, power, tmp_path):
    exact = azt.theory.OrnsteinUhlenbeck(observable=observable)
    result = on_grid(transform=lambda x: x**power, dt=0.1, n_replicates=2000)
    assert result["tavc"].item() == pytest.approx(exact.tavc(dt=0.1), rel=0.06)
    # The sum over steps exceeds the integral by half its first term.
    wanted = exact.poisson_solution(GRID) * (1 + 0.05 * power)
    np.testing.assert_allclose(result["poisson_solution"][:, 0], wanted, atol=0.2)
    xr.testing.assert_identical(through_netcdf(result, tmp_path), result)


def test_a_finite_chain_with_two_observables():
    chain = azt.theory.FiniteChain([[0.1, 0.8, 0.1], [0.1, 0.3, 0.6], [0.7, 0.1, 0.2]])
    g = np.array([[1.0, 0], [0, 2], [-1, 2]])

    def step(states, rng):
        return (rng.random((len(states), 1)) > chain.P.cumsum(axis=1)[states]).sum(axis=1)

    options = {"weights": chain.stationary, "n_replicates": 50_000, "random_seed": 1}
    result = azt.replicated_tavc(step, [0, 1, 2], transform=lambda x: g[x], **options)
    np.testing.assert_allclose(result["tavc"], chain.tavc(g), atol=0.03)
    np.testing.assert_allclose(result["poisson_solution"], chain.poisson_solution(g), atol=0.04)


def test_vector_states_from_a_stationary_sample():
    process = azt.theory.VAR1([[0.6, 0.3], [-0.2, 0.4]])
    starts = process.simulate(1, chains=3000, random_seed=2)[:, 0]

    def step(x, rng):
        return x @ process.phi.T + rng.normal(size=x.shape)

    result = azt.replicated_tavc(step, starts, n_replicates=30, random_seed=2)
    np.testing.assert_allclose(result["tavc"], process.tavc(), atol=0.08 * process.tavc().max())


def test_the_same_seed_gives_the_same_solution_at_any_scale():
    plain = on_grid()["poisson_solution"]
    for scale in (1e-250, 1e250):
        scaled = on_grid(transform=lambda x, scale=scale: scale * x)["poisson_solution"]
        np.testing.assert_allclose(scaled / scale, plain, atol=1e-9)


def test_warnings():
    assert on_grid().attrs["trust"] == "ok"
    with pytest.warns(azt.TAVCWarning, match="longer horizon"):
        assert on_grid(horizon=3).attrs["trust"] == "unreliable"
    with pytest.warns(azt.TAVCWarning, match="stationary law"):
        on_grid(weights=None)
    with pytest.warns(azt.TAVCWarning, match="constant"):
        assert on_grid(transform=np.zeros_like)["tavc"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": lambda x, rng: x[:5]}, "shape it is given"),
        ({"simulator": lambda x, rng: x * np.nan}, "NaN"),
        ({"transform": np.sum}, "a value for each"),
        ({"weights": [1, 2]}, "31 finite numbers"),
        ({"horizon": 2.5}, "in steps"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        on_grid(**options)
