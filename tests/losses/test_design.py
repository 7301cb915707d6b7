import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from arviz_tavc import Combination
from arviz_tavc.losses import Check, Linex, Squared, best_combination, loss_curve
from arviz_tavc.theory import AR, VAR1, FiniteSample

SAMPLE = FiniteSample(AR(0.9), draws=1000, chains=2)


def test_squared_loss_curve_is_the_mean_relative_mse():
    sample = FiniteSample(VAR1(np.diag([0.5, 0.9])), draws=500)
    curve = sample.mse_curve([5, 20], method="obm")
    expected = (curve["mse"] / curve["tavc"] ** 2).mean("param")
    assert_allclose(loss_curve(sample, Squared(), [5, 20], method="obm"), expected)


def test_fear_of_underestimates_lengthens_the_batches():
    best = [loss_curve(SAMPLE, Check(tau), method="obm").idxmin() for tau in (0.9, 0.5, 0.1)]
    assert best[0] < best[1] < best[2]


@pytest.mark.parametrize("loss", [Squared(), Linex(-8)], ids=repr)
def test_best_combination_beats_a_grid(loss):
    def expected(combination):
        return loss_curve(SAMPLE, loss, [40], lugsail=combination).item()

    least = expected(best_combination(SAMPLE, loss, batch_size=40))
    pairs = itertools.product(np.linspace(0, 1.5, 7), repeat=2)
    on_grid = min(expected(Combination((1 + u + v, -u, -v), (1, 2, 4))) for u, v in pairs)
    assert 0.9 * on_grid < least <= on_grid


def test_a_heavy_ridge_leaves_the_plain_estimator():
    best = best_combination(SAMPLE, Squared(), batch_size=40, ridge=10)
    assert_allclose(best.weights, [1, 0, 0])


def test_terms_must_be_plain():
    with pytest.raises(ValueError, match="plain"):
        best_combination(SAMPLE, Squared(), batch_size=40, method="lugsail")
