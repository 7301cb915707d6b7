"""The eigenfunctions of the tilted operators: their equation, their norm, and their derivative."""

import numpy as np
import pytest

from arviz_tavc.theory import FiniteChain, GradientDiffusion, OrnsteinUhlenbeck


def test_those_of_a_finite_chain():
    chain, g = FiniteChain([[0.6, 0.4, 0], [0.1, 0.5, 0.4], [0.5, 0.1, 0.4]]), np.array([0, 1, 3])
    right, left = chain.eigenfunctions(g, 0.7)
    tilted, value = np.exp(0.7 * g)[:, None] * chain.P, chain.tilted_eigenvalue(g, 0.7)
    np.testing.assert_allclose([tilted @ right, left @ tilted], [value * right, value * left])
    np.testing.assert_allclose([left.sum(), left @ right], 1)
    slope = (chain.eigenfunctions(g, 1e-5)[0] - chain.eigenfunctions(g, -1e-5)[0]) / 2e-5
    np.testing.assert_allclose(slope, chain.poisson_solution(g), atol=1e-7)


@pytest.mark.parametrize(("observable", "power"), [("linear", 1), ("quadratic", 2)])
def test_the_closed_forms_agree_with_the_grid(observable, power):
    process, x = OrnsteinUhlenbeck(1.5, 0.8, observable=observable), np.linspace(-5, 5, 4001)
    on_grid = GradientDiffusion(0.75 * x**2, x, sigma=0.8).eigenfunctions(x**power, 0.6)
    (right, left), middle = process.eigenfunctions(x, 0.6), abs(x) < 2
    np.testing.assert_allclose(on_grid[0][middle], right[middle], rtol=1e-3)
    np.testing.assert_allclose(on_grid[1][middle] / 0.0025, left[middle], rtol=1e-3)
    slope = (process.eigenfunctions(x, 1e-6)[0] - process.eigenfunctions(x, -1e-6)[0]) / 2e-6
    np.testing.assert_allclose(slope, process.poisson_solution(x), atol=1e-6)


def test_too_strong_a_tilt_has_none():
    with pytest.raises(ValueError, match=r"below k = 0\.5"):
        OrnsteinUhlenbeck(observable="quadratic").eigenfunctions(0, 0.5)
