import numpy as np
import pytest

import arviz_tavc as azt

PROCESS = azt.theory.VAR1([[0.3, -0.5], [0.4, 0.2]], noise_cov=[[1, 0.5], [0.5, 4]])


def test_it_is_the_density_of_a_vector_autoregression():
    draws = PROCESS.simulate(50_000, chains=4, random_seed=0)
    result = azt.spectral_density(draws, [0, 1, 3], batch_size=30, window="flat_top")
    for frequency in (0, 1, 3):
        gain = np.linalg.inv(np.eye(2) - PROCESS.phi * np.exp(-1j * frequency))
        exact, at = (
            gain @ PROCESS.noise_cov @ gain.conj().T / (2 * np.pi),
            result.sel(frequency=frequency),
        )
        error = np.sqrt(2 * 40 / 200_000 * np.outer(*[np.diag(exact).real] * 2))
        assert (
            abs(at["cospectrum"].values + 1j * at["quadrature"].values - exact) < 3 * error
        ).all()


def test_at_zero_it_is_the_tavc():
    draws = np.dstack([PROCESS.simulate(500, chains=3, random_seed=0), np.ones((3, 500))])
    density = azt.spectral_density(draws)["cospectrum"]
    np.testing.assert_allclose(2 * np.pi * density[0], azt.tavc(draws, method="spectral")["tavc"])
    with pytest.raises(ValueError, match="frequencies"):
        azt.spectral_density(draws, [np.nan])
