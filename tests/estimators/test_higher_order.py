import numpy as np
import pytest
from numpy.testing import assert_allclose

import arviz_tavc as azt
from arviz_tavc.estimators import batch_size
from arviz_tavc.estimators.autoregressive import fit
from arviz_tavc.theory import AR, FiniteSample

ESTIMATORS = [
    {"method": "bm"},
    {"method": "obm"},
    {"method": "lugsail"},
    {"method": "bm", "lugsail": "zero"},
    {"method": "obm", "lugsail": "adaptive"},
    {"method": "bm", "lugsail": azt.Combination((1.67, -0.33, -0.34), (1, 2, 4))},
    {"method": "spaced_bm", "spacing": 3},
    {"method": "weighted_bm"},
    {"method": "spectral", "window": "truncated"},
    {"method": "spectral", "window": "parzen"},
]
DRAWS = np.stack([AR(phi).simulate(1000, chains=4, random_seed=1) for phi in (0.5, 0.9)], axis=-1)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.parametrize("phi", [0.8, (0.3, 0.5)], ids=str)
def test_given_the_true_process_the_size_is_as_good_as_the_exact_optimum(
    monkeypatch, estimator, phi
):
    process = AR(phi)
    truth = fit(process.autocovariance(3)[:, None], 10**6)
    monkeypatch.setattr(batch_size, "pilot_fit", lambda chains: truth)
    size = azt.tavc(DRAWS[..., 0], batch_size="higher_order", **estimator).attrs["batch_size"]
    mse = FiniteSample(process, draws=1000, chains=4).mse_curve(
        [size, *range(4, 70, 2)], **estimator
    )["mse"]
    assert mse[0] < 1.05 * mse.min()


@pytest.mark.parametrize(
    "estimator",
    [
        {"method": "lugsail", "batch_size": "higher_order"},
        {"method": "spectral", "window": "quadratic_spectral", "batch_size": "higher_order"},
        {"method": "obm", "lugsail": "optimal", "loss": azt.losses.Linex(-10)},
    ],
    ids=str,
)
def test_units_and_neighbours_change_nothing(estimator):
    scaled = DRAWS * [1e-100, 3e40]
    assert_allclose(*(azt.tavc(x, **estimator)["multi_ess"] for x in (DRAWS, scaled)))
    alone = [azt.tavc(DRAWS[..., i], **estimator)["multi_ess"] for i in range(2)]
    assert_allclose(azt.ess({"x": scaled}, **estimator)["x"], alone)


@pytest.mark.parametrize(
    ("estimator", "rule"),
    [
        ({"method": "bm"}, "mse"),
        ({"method": "lugsail"}, "mse"),
        ({"method": "obm", "lugsail": "zero"}, "higher_order"),
        ({"method": "weighted_bm"}, "higher_order"),
        ({"method": "spectral", "window": "truncated"}, "higher_order"),
        ({"method": "spectral", "window": "parzen", "lugsail": "zero"}, "higher_order"),
        ({"method": "bm", "loss": azt.losses.Stein()}, "higher_order"),
        ({"method": "bm", "batch_size": 20}, "given"),
    ],
    ids=str,
)
def test_default_rule(estimator, rule):
    assert azt.tavc(DRAWS, **estimator).attrs["batch_size_rule"] == rule


def test_optimal_weights_are_recorded_and_near_the_exact_best():
    draws, loss = DRAWS[..., 1], azt.losses.Squared()
    result = azt.tavc(draws, method="bm", lugsail="optimal", batch_size=80)
    chosen = azt.Combination(result.attrs["lugsail_weights"], result.attrs["lugsail_ratios"])
    assert_allclose(
        result["tavc"], azt.tavc(draws, method="bm", lugsail=chosen, batch_size=80)["tavc"]
    )
    sample = FiniteSample(AR.fit(draws), draws=1000, chains=4)
    best = azt.losses.best_combination(sample, loss, batch_size=80)
    ours, least = (azt.losses.loss_curve(sample, loss, [80], lugsail=c) for c in (chosen, best))
    assert ours < 1.05 * least


def test_many_parameters_keep_a_bounded_region():
    draws = AR(0.8).simulate(1000, chains=60, random_seed=2).T[None]
    result = azt.tavc(draws, method="bm", batch_size="higher_order")
    assert result.attrs["batch_size"] == 15  # the longest batches that leave 62 degrees of freedom


def test_optimal_weights_refuse_the_first_order_rule():
    with pytest.raises(ValueError, match="higher_order"):
        azt.tavc(DRAWS, method="bm", lugsail="optimal", batch_size="mse")
