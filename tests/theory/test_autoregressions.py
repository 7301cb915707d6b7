import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from arviz_tavc.theory import AR, VAR1

SKEWED = VAR1([[0.8, 0.5], [-0.1, 0.6]], noise_cov=[[1, 0.5], [0.5, 2]])


def assert_has_covariance(rows, expected):
    standard_error = np.sqrt((expected**2 + np.outer(*[np.diag(expected)] * 2)) / len(rows))
    assert (np.abs(rows.T @ rows / len(rows) - expected) < 4.5 * standard_error).all()


def test_ar1_in_closed_form():
    assert_allclose(AR(0.9, sigma=2).autocovariance(50), 4 * 0.9 ** np.arange(50) / 0.19)


@pytest.mark.parametrize("phi", [0, -0.9, (0.5, 0.3), (1.2, -0.8, 0.1)])
def test_ar_covariances_sum_to_the_tavc(phi):
    process = AR(phi, sigma=3)
    lags = process.autocovariance(2000)
    assert_allclose(2 * lags.sum() - lags[0], process.tavc())


def test_ar_is_stationary_from_the_first_draw():
    process = AR((1.2, -0.8, 0.1), sigma=3)
    draws = process.simulate(6, chains=50_000, random_seed=1)
    assert_has_covariance(draws, toeplitz(process.autocovariance(6)))


def test_var_covariance_sum_and_poisson_solution_give_the_tavc():
    lags = SKEWED.autocovariance(500)
    assert_allclose(lags.sum(0) + lags.sum(0).T - lags[0], SKEWED.tavc())
    cross = SKEWED.poisson_solution(SKEWED.cov)
    assert_allclose(cross + cross.T - SKEWED.cov, SKEWED.tavc())


def test_var_is_stationary_from_the_first_draw_and_across_segments():
    lags = SKEWED.autocovariance(11)
    blocks = [[lags[s - t] if s >= t else lags[t - s].T for t in range(11)] for s in range(11)]
    draws = SKEWED.simulate(11, chains=50_000, random_seed=2)
    assert_has_covariance(draws.reshape(50_000, 22), np.block(blocks))


def test_same_seed_same_draws():
    assert (SKEWED.simulate(9, random_seed=3) == SKEWED.simulate(9, random_seed=3)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AR(1), "no stationary process"),
        (lambda: AR((0.5, 0.5)), "no stationary process"),
        (lambda: AR(np.eye(2) / 2), "use VAR1"),
        (lambda: AR(0.5).simulate(0), "draws must"),
        (lambda: VAR1(np.eye(2) / 2, noise_cov=[[1, 2], [2, 1]]), "semidefinite"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_fit_recovers_the_process_in_any_units():
    draws = AR((0.5, 0.3), sigma=2).simulate(25_000, chains=4, random_seed=4)
    fitted = AR.fit(1e-200 * (draws + 50), order=2)
    assert_allclose(fitted.phi, [0.5, 0.3], atol=4 / np.sqrt(draws.size))
    assert_allclose(fitted.sigma, 2e-200, rtol=4 / np.sqrt(2 * draws.size))
    assert_allclose(AR.fit(draws).tavc(), 100, rtol=0.1)
    assert_allclose(AR.fit(draws, order=0).tavc(), draws.var())
