import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import arviz_tavc as azt
from arviz_tavc._batch_weights import WINDOWS
from arviz_tavc.theory import AR, VAR1, FiniteSample

THREE_TERMS = azt.Combination((1.67, -0.33, -0.34), (1, 2, 4))


def batch_coefficients(n, m, length, starts):
    """The sum of squares of batch means about the mean of all draws, as a matrix."""
    means = np.array([(np.arange(n) >= s) & (np.arange(n) < s + length) for s in starts]) / length
    deviations = np.kron(np.eye(m), means) - 1 / (m * n)
    return deviations.T @ deviations


def bm(n, m, b, spacing=0):
    return batch_coefficients(n, m, b - spacing, range(0, n - b + 1, b)) * (
        (b - spacing) / (m * (n // b) - 1)
    )


def obm(n, m, b):
    return batch_coefficients(n, m, b, range(n - b + 1)) * n * b / ((m * n - b) * (n - b + 1))


def spectral(n, m, b, window):
    centre = np.eye(m * n) - 1 / (m * n)
    weights = toeplitz(WINDOWS[window].weight(np.arange(n) / b))
    return centre @ np.kron(np.eye(m), weights) @ centre / (m * n)


def weighted(n, m, b, window):
    w = WINDOWS[window].weight(np.arange(b + 2) / b)
    return sum(k * (w[k - 1] - 2 * w[k] + w[k + 1]) * bm(n, m, k) for k in range(1, b + 1))


def estimators(n, m):
    yield {"batch_size": 1}, bm(n, m, 1)
    yield {"batch_size": 7}, bm(n, m, 7)
    yield {"batch_size": n // 2}, bm(n, m, n // 2)
    yield {"method": "obm", "batch_size": 6}, obm(n, m, 6)
    yield {"method": "lugsail", "batch_size": 14}, 2 * bm(n, m, 14) - bm(n, m, 4)
    yield {"method": "obm", "batch_size": 9, "lugsail": "zero"}, 2 * obm(n, m, 9) - obm(n, m, 4)
    yield {"method": "spaced_bm", "batch_size": 9, "spacing": 2}, bm(n, m, 9, 2)
    yield {"method": "spaced_bm", "batch_size": 11}, bm(n, m, 11, 1)
    yield {"method": "weighted_bm", "batch_size": 7}, weighted(n, m, 7, "flat_top")
    yield (
        {"method": "weighted_bm", "batch_size": 5, "window": "parzen"},
        weighted(n, m, 5, "parzen"),
    )
    yield (
        {"batch_size": 13, "lugsail": THREE_TERMS},
        1.67 * bm(n, m, 13) - 0.33 * bm(n, m, 6) - 0.34 * bm(n, m, 3),
    )
    yield (
        {"method": "spectral", "batch_size": 12, "lugsail": "over", "window": "parzen"},
        1.25 * spectral(n, m, 12, "parzen") - 0.25 * spectral(n, m, 4, "parzen"),
    )
    for window in WINDOWS:
        yield {"method": "spectral", "batch_size": 8, "window": window}, spectral(n, m, 8, window)


@pytest.mark.parametrize(("n", "m"), [(45, 1), (32, 3), (61, 2)])
@pytest.mark.parametrize("lags", [AR((1.2, -0.4)).autocovariance(99), [2, -0.7, 0.2], [3]])
def test_moments_are_traces_of_explicit_coefficients(n, m, lags):
    keywords, coefficients = zip(*estimators(n, m), strict=True)
    covariance = np.kron(np.eye(m), toeplitz(np.append(lags, np.zeros(n))[:n]))
    products = np.array(coefficients) @ covariance
    sample = FiniteSample(lags, draws=n, chains=m)
    assert_allclose(
        [sample.expectation(**k) for k in keywords], np.einsum("ast,st", products, np.eye(m * n))
    )
    assert_allclose(sample.covariance(keywords), 2 * np.einsum("ast,bts", products, products))


def test_those_coefficients_are_the_packages_estimators():
    draws = AR(0.3).simulate(200, chains=2, random_seed=1)
    for keywords, coefficients in estimators(200, 2):
        estimate = azt.tavc(draws, **{"method": "bm"} | keywords)["tavc"].item()
        assert_allclose(estimate, draws.ravel() @ coefficients @ draws.ravel())


def test_matrix_expectation_is_that_of_each_linear_combination():
    process = VAR1([[0.8, 0.5], [-0.1, 0.6]])
    matrices = FiniteSample(process, draws=100, chains=2)
    estimator = {"method": "obm", "batch_size": 10}
    for a in np.array([[1, 0], [1, -2], [0, 1]]):
        scalar = FiniteSample(a @ process.autocovariance(500) @ a, draws=100, chains=2)
        assert_allclose(a @ matrices.bias(**estimator) @ a, scalar.bias(**estimator))
    curve = matrices.mse_curve([10], method="obm").isel(batch_size=0, param=1)
    assert_allclose(curve["mse"], scalar.bias(**estimator) ** 2 + scalar.variance(**estimator))


def test_long_run_limits():
    n, b, r, c = 600_000, 600, 3, 0.5
    white = FiniteSample([1], draws=n)
    a = n // b
    nested = 2 / (1 - c) ** 2 * (1 / (a - 1) + (c**2 - 2 * c) / (r * a - 1))
    assert_allclose(white.variance(method="lugsail", batch_size=b), nested)
    cov = white.covariance([{"method": "obm", "batch_size": size} for size in (b, b // r)])
    correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    assert_allclose(correlation, (1.5 - 0.5 / r) / np.sqrt(r), rtol=2 * b / n)
    gamma = 2 * 0.9 / (0.19 * 0.01)
    bias = FiniteSample(AR(0.9), draws=n).bias(batch_size=b)
    assert_allclose(bias, -gamma / b * (1 + 1 / a))


def test_flat_top_has_an_optimum_inside_the_default_curve():
    curve = FiniteSample(AR(0.9), draws=20_000).mse_curve(lugsail="zero")
    assert 30 < curve["mse"].idxmin() < 100
    assert_allclose(curve["expectation"] - curve["bias"], 100)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"batch_size": 51}, "at most 50"),
        ({"batch_size": "mse"}, "integer"),
        ({"batch_size": 5, "method": "auto"}, "'bm', 'obm'"),
        ({"batch_size": 5, "window": "parzen"}, "no window"),
        ({"batch_size": 5, "spacing": 1}, "no spacing"),
        ({"batch_size": 5, "method": "spaced_bm", "spacing": 5}, "leaves nothing"),
        ({"batch_size": 5, "method": "weighted_bm", "window": "quadratic_spectral"}, "'parzen'"),
    ],
)
def test_bad_estimator(keywords, message):
    with pytest.raises(ValueError, match=message):
        FiniteSample([1], draws=100).bias(**keywords)


@pytest.mark.parametrize("lags", [[], [0.0], [1, 2], np.ones((3, 2)), [1, np.nan]])
def test_bad_autocovariance(lags):
    with pytest.raises(ValueError, match="autocovariance"):
        FiniteSample(lags, draws=100)
