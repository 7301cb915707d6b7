"""The default on many short chains, against the exact variance of their grand mean."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import ar1, labelled

import arviz_tavc as azt
from arviz_tavc.blocks.source import Source
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Basis, Options
from arviz_tavc.estimators.between_chains import common_trend_p_value, finite_run_variance

pytestmark = pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")


def exact(rho, lengths):
    """N var(mean) of stationary AR(1) chains of unit variance, from the sum over all pairs."""
    lags = np.arange(1, lengths.max())
    pairs = np.maximum(lengths[:, None] - lags, 0).sum(axis=0)
    return 1 + 2 * pairs @ rho**lags / lengths.sum()


def lengths_of(chains, draws, equal=True):
    return np.linspace(draws if equal else max(draws // 5, 2), draws, chains).astype(int)


def marginal(values, lengths):
    mean = values[np.arange(values.shape[1]) < lengths[:, None]].mean(axis=0)
    return auto.marginal(Source.of(values - mean, lengths), Options())


def joint(values):
    """Return the TAVC in the units of the draws, and its degrees of freedom."""
    centred = values - values.mean(axis=(0, 1))
    root = linalg.cholesky(np.cov(centred.reshape(-1, values.shape[2]).T))
    found = auto.joint(Source.of(centred), Basis(linalg.inv(root), root, 1), Options())
    return root.T @ found.value @ root, found.dof


def test_slow_settled_chains_are_worth_more_than_a_draw_each():
    draws = labelled(ar1([0.98] * 10, 256, 20))
    truth = 256 * 20 / exact(0.98, lengths_of(256, 20))
    assert truth == pytest.approx(292, abs=0.5)
    # The mean of ten estimates with 255 degrees of freedom has a relative error of 0.028.
    assert azt.ess(draws)["x"].mean() == pytest.approx(truth, rel=0.09)
    assert azt.tavc(draws)["multi_ess"].item() == pytest.approx(truth, rel=0.09)


@pytest.mark.parametrize("equal", [True, False], ids=["equal", "unequal"])
@pytest.mark.parametrize("draws", [4, 20, 200])
@pytest.mark.parametrize("chains", [16, 128, 1024])
def test_each_column_gets_the_variance_of_its_mean(chains, draws, equal):
    lengths, runs = lengths_of(chains, draws, equal), 4096 // chains
    noise = 3.5 * np.sqrt(2 / (runs * chains / 2))  # unequal chains count for about half
    for rho in (-0.5, 0, 0.5, 0.9, 0.98, 0.995):
        found = marginal(ar1([rho] * runs, chains, draws), lengths)
        ratios, time = found.value / exact(rho, lengths), (1 + rho) / (1 - rho)
        # Chains that outlast their memory still give the limit, which is up to a third larger.
        limit = np.clip(time / exact(rho, lengths), 1, 4 / 3) if time < draws else 1
        assert ratios.mean() > 1 - noise, rho
        assert stats.gmean(ratios) < limit * (1 + noise), rho
        coverage = 2 * stats.norm.cdf(stats.t.ppf(0.975, found.dof) * np.sqrt(ratios)) - 1
        assert 0.935 < coverage.mean() < 0.98, rho


@pytest.mark.parametrize(("chains", "draws"), [(64, 200), (256, 20), (2000, 4)])
def test_offsets_under_fast_noise_give_the_spread_of_the_means(chains, draws):
    values = ar1([0.2] * 20, chains, draws) + ar1([0] * 20, chains, 1, seed=1)
    found = marginal(values, lengths_of(chains, draws))
    np.testing.assert_allclose(found.value, draws * values.mean(axis=1).var(axis=0, ddof=1))
    np.testing.assert_allclose(found.dof, chains - 1, rtol=0.25)


def test_the_spread_of_unequal_independent_chains_is_unbiased():
    lengths = np.array([2, 3, 10, 40])
    means = np.random.default_rng(0).normal(size=(4, 40_000)) / np.sqrt(lengths)[:, None]
    variance, _ = finite_run_variance(means - lengths @ means / lengths.sum(), lengths)
    assert variance.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("cause", ["one seed", "one drift"])
def test_chains_that_agree_too_well_are_not_believed(cause):
    values = np.repeat(ar1([0.98] * 5, 1, 50), 64, axis=0)
    if cause == "one drift":
        values = np.linspace(10, 0, 50)[:, None] + ar1([0] * 5, 64, 50)
    # The spread of the means would give an ESS of at least the number of draws.
    assert (azt.ess(labelled(values))["x"] < 64 * 50 / 5).all()


@pytest.mark.usefixtures("small_blocks")
def test_common_trend_is_a_t_test_of_the_slopes():
    values = ar1([0.5, 0.9], 6, 90)
    slopes = [np.polyfit(np.arange(90), chain, 1)[0] for chain in values]
    found = common_trend_p_value(Source.of(values))
    np.testing.assert_allclose(found, stats.ttest_1samp(slopes, 0).pvalue)


def test_few_chains_do_not_use_their_spread():
    values = 0.01 * ar1([0.5], 4, 100) + np.arange(4)[:, None, None]
    assert azt.ess(labelled(values))["x"].item() == pytest.approx(4 / 2, rel=0.01)


def transitions():
    turn = 0.95 * linalg.expm([[0, 0.3], [-0.3, 0]])
    yield pytest.param(0.98 * np.eye(5), id="all slow")
    yield pytest.param(np.diag([-0.5, 0.3, 0.9, 0.98, 0.995]), id="fast and slow")
    yield pytest.param(linalg.block_diag(turn, 0.99), id="oscillating")
    yield pytest.param(0.9 * np.eye(3) + 0.1 * np.eye(3, k=1), id="shear")


@pytest.mark.parametrize(("chains", "draws", "runs"), [(16, 20, 100), (64, 4, 40), (256, 20, 20)])
@pytest.mark.parametrize("transition", list(transitions()))
def test_regions_cover(transition, chains, draws, runs):
    """The mean of Gaussian draws is all but independent of the rest, so draw it many times."""
    rng, size = np.random.default_rng(0), len(transition)
    stationary = linalg.solve_discrete_lyapunov(transition, np.eye(size))
    values = rng.normal(size=(runs, chains, draws, size))
    values[:, :, 0] = values[:, :, 0] @ linalg.cholesky(stationary)
    truth = stationary.copy()
    for lag in range(1, draws):
        values[:, :, lag] += values[:, :, lag - 1] @ transition.T
        lagged = np.linalg.matrix_power(transition, lag) @ stationary
        truth += (1 - lag / draws) * (lagged + lagged.T)

    covered = []
    for matrix, dof in map(joint, values):
        errors = linalg.cholesky(truth).T @ rng.normal(size=(size, 1000))
        hotelling = dof * size / (dof - size + 1) * stats.f.ppf(0.95, size, dof - size + 1)
        covered.append(np.mean((errors * linalg.solve(matrix, errors)).sum(axis=0) < hotelling))
    # At the most, the matrix may be a third too large, as each variance may.
    assert 0.93 < np.mean(covered) < stats.chi2.cdf(4 / 3 * stats.chi2.ppf(0.95, size), size)
