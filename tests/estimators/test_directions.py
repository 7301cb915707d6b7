"""The perturbation formulas, against many simulated runs of independent AR(1) series."""

import numpy as np
import pytest
from scipy import linalg
from support import ar1

from arviz_tavc.estimators.auto import directions

RUNS = 1000  # a mean of squares over them has a relative error of 0.045


def times_of(rho):
    return (1 + rho) / (1 - rho)


def fitted_eigendirections(x):
    lag_one = x[1:].T @ x[:-1]
    return linalg.eigh((lag_one + lag_one.T) / (2 * len(x) - 2), x.T @ x / len(x))


def test_the_admixture_of_one_direction_in_another():
    rho, others = np.array([-0.5, 0.3, 0.8]), ~np.eye(3, dtype=bool)
    shares = np.mean([fitted_eigendirections(x)[1].T ** 2 for x in ar1(rho, RUNS, 1500)], axis=0)
    np.testing.assert_allclose(directions._admixture(rho, 1500)[others], shares[others], rtol=0.15)


def test_the_inflation_is_the_summed_variance_of_chance_correlations():
    rho = np.array([0.2, 0.5, 0.7, 0.8, 0.9])
    squares = np.mean([np.corrcoef(x.T) ** 2 for x in ar1(rho, RUNS, 1000)], axis=0)
    found = directions.chance_correlation(times_of(rho), 1000)
    assert found.inflation == pytest.approx(squares.sum(axis=1).mean() - 1, rel=0.08)
    assert (np.diff(found.correction, prepend=1) > 0).all()  # the slowest lose most


def test_repelled_times_are_pulled_back():
    rho = np.repeat([0.3, 0.8], 8)
    fitted = [times_of(fitted_eigendirections(x)[0]) for x in ar1(rho, 100, 1000)]
    corrected = [x * directions.eigenvalue_repulsion(x, 1000).correction for x in fitted]
    before, after = (np.log(x / times_of(rho)).std() for x in (fitted, corrected))
    assert after < 0.6 * before
