"""Thousands of values: fitted ones, and more true parameters than a joint fit can take."""

import tracemalloc

import numpy as np
import pytest
from scipy import special
from support import ar1, judged, kinds, labelled

import arviz_tavc as azt


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def time_of(rho):
    return (1 + np.asarray(rho)) / (1 - np.asarray(rho))


@pytest.mark.slow
def test_fitted_values_cost_no_matrix_and_change_no_figure(rng):
    b = ar1(np.linspace(0, 0.7, 12), draws=400)
    data = {"p": special.expit(0.2 * b @ rng.normal(size=(12, 6000))), "b": b}
    tracemalloc.start()
    result = azt.multi_ess(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 3
    alone = azt.multi_ess({"b": b})
    for name in ("multi_ess", "worst_ess", "min_ess"):
        assert result[name].item() == pytest.approx(alone[name].item())
    np.testing.assert_allclose(
        result["worst_direction"][6000:], alone["worst_direction"], atol=1e-9
    )
    assert result.attrs["notes"].startswith("p is determined by the others")
    assert azt.StoppingRule(0.3).check(data).reason == "precise"


@pytest.mark.parametrize(
    ("rho", "chains", "draws"),
    [([0.4] * 700, 4, 500), ([0] * 3000, 1, 1000), (np.linspace(-0.3, 0.6, 900), 8, 400)],
)
def test_the_search_does_not_bias_a_sound_run(rho, chains, draws):
    result, n_draws = azt.multi_ess(ar1(rho, chains, draws)), chains * draws
    exact = n_draws / np.exp(np.log(time_of(rho)).mean())
    assert result["multi_ess"].item() == pytest.approx(exact, rel=0.1)
    assert 0.75 < result["worst_ess"].item() * time_of(rho).max() / n_draws < 1.4
    assert result.attrs["trust"] == "ok"


def test_a_slow_combination_among_more_parameters_than_draws(rng):
    direction = rng.choice([-1, 1], 2500) / 50
    values = rng.normal(size=(4, 500, 2500)) + 3 * ar1([0.98], draws=500) * direction
    assert azt.ess(values[..., :200])["x"].median() > 1200
    result, said = judged(azt.multi_ess, values)
    assert 0.5 < result["worst_ess"].item() / (2000 / (0.9 * 99 + 0.1)) < 2.2
    assert abs(result["worst_loading"].values @ direction) > 0.7
    assert "too short" in said


def test_a_slow_direction_of_little_variance():
    values = ar1([0.1] * 399 + [0.9])
    values[..., -1] = values[..., 0] + 0.1 * values[..., -1]
    result = azt.multi_ess(values)
    assert 0.7 < result["worst_ess"].item() / (4000 / 19) < 2
    assert set(np.argsort(-abs(result["worst_loading"].values))[:2]) == {0, 399}


@pytest.mark.parametrize("n_slow", [5, 40, 150])
@pytest.mark.slow
def test_shared_slow_factors_give_the_right_multivariate_ess_or_none(n_slow, rng):
    rotation = np.linalg.qr(rng.normal(size=(900, 900)))[0]
    rho, scale = np.where(np.arange(900) < n_slow, [[0.7], [10]], [[0], [1]])
    result = azt.multi_ess(ar1(rho) * scale @ rotation)
    if np.isnan(result["multi_ess"]):
        assert n_slow > 5
        assert kinds(result)["crowded"] == result.attrs["trust"] == "caution"
    else:
        exact = 4000 / time_of(0.7) ** (n_slow / 900)
        assert result["multi_ess"].item() == pytest.approx(exact, rel=0.25)
    assert result["worst_ess"].item() == pytest.approx(4000 / time_of(0.7), rel=0.3)


def test_every_call_has_the_same_figures():
    values = ar1([0.3] * 360, draws=600)
    values[0, 500:] = np.nan
    expected, rule = azt.multi_ess(values), azt.StoppingRule()
    verdict = [rule.update(block) for block in np.split(values, 2, axis=1)][-1]
    others = [
        azt.tavc(values),
        azt.summary(values, kind="stats").attrs,
        vars(verdict),
        rule.result(),
    ]
    for other in (*others, azt.multi_ess(labelled(values).chunk(draw=300))):
        for name in ("multi_ess", "worst_ess"):
            assert float(other[name]) == pytest.approx(expected[name].item(), rel=1e-4)


def test_constants_and_nan_among_many(rng):
    values = ar1([0.3] * 400, draws=300)
    values[..., 0], values[1, 5, 1] = 2.5, np.nan
    result, said = judged(azt.multi_ess, values * 1e200)
    assert said.startswith("NaN or infinite draws in x[1]:")
    assert result["multi_ess"].item() == pytest.approx(
        azt.multi_ess(values[..., 2:])["multi_ess"].item()
    )
    assert "constant" in judged(azt.multi_ess, np.ones((2, 50, 400)))[1]
    assert judged(azt.multi_ess, rng.normal(size=(2, 4, 400)))[1]
