import numpy as np
import pytest
from numpy.testing import assert_allclose

from arviz_tavc.losses import Check, Multivariate, QuadQuad


@pytest.mark.parametrize(("power", "scalar"), [(1, Check(0.2)), (2, QuadQuad(0.2))])
def test_one_error_gives_twice_the_scalar_loss(power, scalar):
    loss = Multivariate([-0.6], power)
    assert_allclose(loss([[-0.3], [2]]), 2 * scalar([-0.3, 2]))
    assert_allclose(loss.expected(0.1, 0.3), 2 * scalar.expected(0.1, 0.3), rtol=2e-3)
    assert_allclose(loss.risk(1.1, 20), 2 * scalar.risk(1.1, 20), rtol=2e-3)
    assert_allclose(loss.multiplier(20), scalar.multiplier(20), rtol=1e-3)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_expectation_of_correlated_errors_by_simulation(power):
    loss, bias, sd = Multivariate([-0.5, 0.3], power), [0.2, -0.1], np.array([0.5, 1])
    corr = np.array([[1, 0.9], [0.9, 1]])
    values = loss(
        np.random.default_rng(1).multivariate_normal(bias, corr * np.outer(sd, sd), 10**5)
    )
    error = loss.expected(bias, sd, corr=corr) - values.mean()
    assert abs(error) < 4 * values.std() / np.sqrt(values.size)


def test_multipliers_are_a_minimum():
    loss = Multivariate([-0.7, 0.2], power=2)
    best = loss.multiplier([15, 60])
    for step in [*np.eye(2), *-np.eye(2)]:
        assert loss.risk(best + 0.005 * step, [15, 60]) > loss.risk(best, [15, 60])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Multivariate([0.8, 0.8], power=2), "2-norm"),
        (lambda: Multivariate([-1.2, 0]), "inf-norm"),
        (lambda: Multivariate([0], power=0.5), "power"),
        (lambda: Multivariate([0, 0])([1, 2, 3]), "2 errors"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
