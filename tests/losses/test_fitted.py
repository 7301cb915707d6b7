import numpy as np
import pytest
from scipy import stats

from arviz_tavc import losses


def test_cross_validation_agrees_with_ridge_regression_in_closed_form():
    rng, ridges = np.random.default_rng(4), (0, 0.003, 0.03, 0.3)
    errors = rng.normal([-0.1, -0.25], 0.03, size=(8, 2)) + rng.normal(0, 0.1, size=(8, 1))

    def weights(own, ridge):
        direction = np.linalg.solve(own.T @ own / len(own) + ridge * np.eye(2), np.ones(2))
        second = min(direction[1] / direction.sum(), 0)
        return np.array([1 - second, second])

    def held_out(ridge):
        parts = np.arange(8).reshape(4, 2)
        return sum(
            np.sum((errors[x] @ weights(np.delete(errors, x, 0), ridge)) ** 2) for x in parts
        )

    for choice in (ridges, ridges[:2], ridges[1:2]):
        fitted = losses.fit_combination(
            7 * (1 + errors), losses.Squared(), tavc=7, ratios=(1, 2), ridges=choice, folds=4
        )
        assert held_out(fitted.ridge) == pytest.approx(min(map(held_out, choice)))
        exact = weights(errors, fitted.ridge)
        np.testing.assert_allclose(fitted.combination.weights, exact, atol=1e-5)
    assert exact[1] < -0.01
    with pytest.raises(ValueError, match="a column for each"):
        losses.fit_combination(errors, losses.Squared(), tavc=1)


@pytest.mark.parametrize(("dof", "share"), [(5, 0.27), (20, 0.17), (200, 0.12)])
def test_how_often_the_check_loss_falls_short(dof, share):
    short = stats.chi2.cdf(dof / losses.Check(0.1).multiplier(dof), dof)
    assert short == pytest.approx(share, abs=0.005)
