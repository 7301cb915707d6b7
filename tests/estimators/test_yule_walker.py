import numpy as np
import pytest

from arviz_tavc.estimators.autoregressive import fit


@pytest.mark.parametrize("rho", [0.0, 0.8, -0.5])
def test_lag_moments_are_the_fits_own_whatever_the_noise_beyond_its_order(rho):
    acov = rho ** np.arange(30.0)
    acov[2:] += 1e-3 * np.random.default_rng(0).normal(size=28)
    fitted, lags = fit(acov[:, None], n_draws=1000), np.arange(1, 500)
    np.testing.assert_allclose(fitted.tavc, (1 + rho) / (1 - rho))
    for power in (1, 2):
        exact = 2 * np.sum(lags**power * rho**lags)
        np.testing.assert_allclose(fitted.lag_moment(power), exact, atol=1e-12)
