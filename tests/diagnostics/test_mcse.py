import numpy as np
import pytest
from scipy import stats
from support import ar1

import arviz_tavc as azt

RHO, REPLICATES, N = 0.6, 300, 4000
DRAWS = ar1([RHO] * REPLICATES)


def quantile_mcse(prob):
    cut, lags = stats.norm.ppf(prob), np.arange(1, 40)
    both_below = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]], seed=0).cdf([cut, cut]) for r in RHO**lags
    ]
    tavc = prob * (1 - prob) + 2 * np.sum(np.array(both_below) - prob**2)
    return np.sqrt(tavc / N) / stats.norm.pdf(cut)


@pytest.mark.parametrize(
    ("keywords", "exact"),
    [
        ({"stat": "mean"}, np.sqrt((1 + RHO) / (1 - RHO) / N)),
        ({"stat": "sd"}, np.sqrt((1 + RHO**2) / (1 - RHO**2) / (2 * N))),
        ({"stat": "median"}, quantile_mcse(0.5)),
        ({"stat": "quantile", "prob": 0.1}, quantile_mcse(0.1)),
    ],
)
def test_mcse_of_each_statistic(keywords, exact):
    ratios = azt.mcse(DRAWS, **keywords)["x"].values / exact
    finite_sample_bias = 0.03
    assert abs(ratios.mean() - 1) < finite_sample_bias + 4 * stats.sem(ratios)


def test_ess_and_mcse_agree():
    variance = DRAWS.var(axis=(0, 1), ddof=1)
    np.testing.assert_allclose(azt.ess(DRAWS)["x"] * azt.mcse(DRAWS)["x"] ** 2, variance)


@pytest.mark.parametrize("method", ["auto", "bm", "spectral", "initial_sequence", "autoregressive"])
def test_a_value_does_not_depend_on_the_selection(method, monkeypatch):
    draws = ar1([0, 0.9, -0.5, 0.6] * 40)
    together = azt.ess(draws, method=method)["x"].values
    np.testing.assert_allclose(azt.ess(draws[..., 2], method=method)["x"], together[2], 1e-7)
    monkeypatch.setattr("arviz_tavc.blocks.source.PIECE_VALUES", 1)  # several slabs
    np.testing.assert_allclose(azt.ess(draws, method=method)["x"], together, 1e-7)


def test_walkers_as_one_chain():
    """Walkers that share most of their noise hold little more than one of them does."""
    walkers = 0.9 * ar1([0.5] * 20, 1, 4000) + np.sqrt(0.19) * ar1([0.5] * 20, 8, 4000, seed=1)
    exact = 3 * (0.81 + 0.19 / 8) / 4000
    marginal = azt.mcse(walkers, ensemble=True)["x"].values ** 2 / exact
    result = azt.tavc(walkers, ensemble=True)
    joint = np.diag(result["tavc"]) / result["n_draws"].item() / exact
    assert result["n_draws"] == 32000
    for ratios in (marginal, joint):
        assert abs(ratios.mean() - 1) < 0.02 + 4 * stats.sem(ratios)
