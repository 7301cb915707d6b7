import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import rel_entr

from arviz_tavc.theory import FiniteChain

EXAMPLE_5_6 = [[0.5, 0.5, 0], [0, 0, 1], [1, 0, 0]]


@pytest.fixture
def chain():
    return FiniteChain(np.random.default_rng(1).dirichlet(np.full(5, 0.5), size=5))


@pytest.fixture
def g():
    return np.random.default_rng(2).normal(size=(5, 2))


def test_two_states_in_closed_form():
    alpha, beta = 0.3, 0.8
    chain = FiniteChain([[1 - alpha, alpha], [beta, 1 - beta]])
    assert_allclose(chain.stationary, np.array([beta, alpha]) / (alpha + beta))
    assert_allclose(chain.tavc([0, 1]), alpha * beta * (2 - alpha - beta) / (alpha + beta) ** 3)
    assert_allclose([chain.operator_norm(), chain.spectral_gap()], [0.1, 0.9])


def test_poisson_solution_solves_the_equation(chain, g):
    solution = chain.poisson_solution(g)
    assert_allclose(solution - chain.P @ solution, g - chain.mean(g))
    assert_allclose(chain.mean(solution), 0, atol=1e-14)


def test_covariance_sum_poisson_solution_and_cumulant_agree(chain, g):
    lags = chain.autocovariance(g, 300)
    assert_allclose(lags.sum(0) + lags.sum(0).T - lags[0], chain.tavc(g))
    for direction in np.array([[1, 0], [0, 1], [1, 1]]):
        step = 1e-4 * direction
        curvature = (chain.cumulant(g, step) + chain.cumulant(g, -step)) / 1e-8
        assert_allclose(curvature, direction @ chain.tavc(g) @ direction, rtol=1e-5)


@pytest.mark.parametrize("k", [-30, -1, 0.5, 12])
def test_tilted_eigenvalue_of_the_symmetric_two_state_chain(k):
    trace, determinant = 0.7 * (1 + np.exp(k)), 0.4 * np.exp(k)
    expected = (trace + np.sqrt(trace**2 - 4 * determinant)) / 2
    assert_allclose(FiniteChain([[0.7, 0.3], [0.3, 0.7]]).tilted_eigenvalue([0, 1], k), expected)


@pytest.mark.parametrize("s", [0, 0.01, 0.3, 0.31, 0.9, 1])
def test_rate_function_of_coin_tosses_is_relative_entropy(s):
    coin = FiniteChain([[0.7, 0.3], [0.7, 0.3]])
    expected = rel_entr([s, 1 - s], [0.3, 0.7]).sum()
    assert_allclose(coin.rate_function([0, 1], s), expected, atol=1e-8)


def test_rate_function_knows_which_averages_cannot_be_kept_up():
    chain = FiniteChain(EXAMPLE_5_6)  # state 1 comes at most once in three steps
    assert_allclose(chain.rate_function([0, 1, 0], 1 / 3), np.log(2) / 3, rtol=1e-6)
    assert chain.rate_function([0, 1, 0], 0.34) == chain.rate_function([0, 1, 0], -0.01) == np.inf


def test_norm_and_gap_differ_without_reversibility(chain):
    example = FiniteChain(EXAMPLE_5_6)
    assert example.operator_norm() == 1
    assert_allclose(example.spectral_gap(), 1 - np.sqrt(0.5))
    reversal = chain.P.T * chain.stationary / chain.stationary[:, None]
    second = np.sort(np.linalg.eigvals(chain.P @ reversal).real)[-2]
    assert_allclose(chain.operator_norm(), np.sqrt(second))


def test_periodic_chain():
    chain = FiniteChain([[0, 1], [1, 0]])
    assert chain.spectral_gap() == 0
    assert_allclose(chain.tavc([0, 1]), 0, atol=1e-15)


def test_rare_state_keeps_its_relative_accuracy():
    assert_allclose(FiniteChain([[1, 1e-40], [0.5, 0.5]]).stationary[1], 2e-40)


def test_simulation_starts_stationary_and_follows_the_matrix(chain):
    states = chain.simulate(2, chains=40_000, random_seed=3)
    pairs = np.bincount(5 * states[:, 0] + states[:, 1], minlength=25) / 40_000
    expected = (chain.stationary[:, None] * chain.P).ravel()
    assert (np.abs(pairs - expected) < 4 * np.sqrt(expected / 40_000) + 1 / 40_000).all()


@pytest.mark.parametrize(
    ("P", "message"),
    [
        ([[0.5, 0.4], [0.5, 0.5]], "sum to 1"),
        ([[1.5, -0.5], [0.5, 0.5]], "non-negative"),
        (np.eye(2), "irreducible"),
        ([0.5, 0.5], "square"),
        ([[np.nan]], "finite"),
    ],
)
def test_bad_matrix(P, message):
    with pytest.raises(ValueError, match=message):
        FiniteChain(P)


def test_observable_of_the_wrong_length(chain):
    with pytest.raises(ValueError, match="one row per state"):
        chain.tavc([0, 1])
