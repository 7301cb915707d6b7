import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from arviz_tavc import samplers
from arviz_tavc.samplers._probit import positive_normal

DESIGN = np.column_stack([np.ones(8), [-2, -1.5, -1, 0, 0.5, 1, 2, 3]])
RESPONSE = np.array([0, 0, 1, 0, 1, 0, 1, 1])


def errors_in_mcse(values, truth):
    """Standardised by 100 long batches, so that no estimator under test takes part."""
    batches = values.reshape(100, -1, values.shape[-1]).mean(axis=1)
    return np.abs(batches.mean(axis=0) - truth) / stats.sem(batches)


@pytest.mark.parametrize("method", ["px_da", "da"])
def test_moments_match_quadrature(method):
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 301)] * 2), axis=-1).reshape(-1, 2)
    weights = special.ndtr((2 * RESPONSE - 1) * (grid @ DESIGN.T)).prod(axis=1)
    idata = samplers.probit(DESIGN, RESPONSE, method=method, draws=50_000, random_seed=1)
    for power in (1, 2):
        truth = np.average(grid**power, weights=weights, axis=0)
        assert errors_in_mcse(idata.posterior["beta"].values ** power, truth).max() < 4


@pytest.mark.external
def test_lupus_matches_quadrature_and_expansion_mixes_faster(shared):
    table = pd.read_csv(shared / "data" / "lupus.csv")
    design = table[["igg_diff", "iga"]].assign(const=1)[["const", "igg_diff", "iga"]]
    beta, plain = (
        samplers.probit(design, table["response"], method=method, draws=100_000, random_seed=2)
        .posterior["beta"]
        .values
        for method in ("px_da", "da")
    )
    mean = np.array([-3.018193, 6.913209, 3.980823])
    assert errors_in_mcse(beta, mean).max() < 4
    variance = np.array([1.710754, 3.241204, 2.125903]) ** 2
    assert errors_in_mcse((beta - mean) ** 2, variance).max() < 4
    assert np.diff(beta[..., 1]).var() > 5 * np.diff(plain[..., 1]).var()


@pytest.mark.parametrize("mean", [3.0, 0.1, 0.0, -0.5, -6.0, -40.0, -1e9, -1e200])
def test_latent_draws_are_exact_in_the_tails(mean):

    rng = np.random.default_rng(3)
    values = [positive_normal(mean, rng) for _ in range(5000)]
    exact = stats.truncnorm(-mean, np.inf, mean) if mean > -100 else stats.expon(scale=-1 / mean)
    assert stats.kstest(values, exact.cdf).pvalue > 1e-3


def test_a_start_far_out_comes_back():
    idata = samplers.probit(DESIGN, RESPONSE, initvals=[1e8, -1e8], tune=50, random_seed=4)
    assert np.abs(idata.posterior["beta"]).max() < 6


def test_labels_units_and_tuning():
    units = np.array([1e-100, 1e100])
    table = pd.DataFrame(DESIGN * units, columns=["const", "dose"])
    scaled = samplers.probit(table, RESPONSE == 1, draws=20, tune=10, random_seed=5).posterior
    plain = samplers.probit(DESIGN, RESPONSE, draws=30, tune=0, random_seed=5).posterior
    assert list(scaled["coefficient"].values) == ["const", "dose"]
    np.testing.assert_allclose(scaled["beta"] * units, plain["beta"][:, 10:], rtol=1e-8)


@pytest.mark.parametrize(
    ("design", "response", "message"),
    [
        (DESIGN, DESIGN[:, 1] > 0, "separates"),
        (DESIGN, np.ones(8), "separates"),
        ([[1, -1], [1, 0], [1, 0], [1, 1]], [0, 0, 1, 1], "separates"),
        (np.column_stack([DESIGN, np.arange(8) == 7]), RESPONSE, "separates"),
        (np.column_stack([DESIGN, DESIGN.sum(axis=1)]), RESPONSE, "rank 2"),
        (DESIGN * [1, 0], RESPONSE, "rank 1"),
        (DESIGN * [1, np.nan], RESPONSE, "NaN"),
        (DESIGN, 2 * RESPONSE - 1, "only 0 and 1"),
        (DESIGN, RESPONSE[1:], "one response for each row"),
    ],
)
def test_bad_designs_are_refused(design, response, message):
    with pytest.raises(ValueError, match=message):
        samplers.probit(design, response)
