"""Constants that no comparison of estimates would notice."""

import numpy as np
import pytest
from support import ar1, labelled

import arviz_tavc as azt


def test_the_first_order_batch_sizes_of_an_autoregression():
    rho, n = 0.8, 400_000
    draws, bias = ar1([rho], chains=1, draws=n), 2 * rho / (1 - rho**2)
    plain, overlapping = (
        azt.tavc(draws, method=x, batch_size="mse").attrs["batch_size"] for x in ("bm", "obm")
    )
    assert plain == pytest.approx((bias**2 * n) ** (1 / 3), rel=0.15)  # the pilot's error
    # Overlapping leaves the bias and two thirds of the variance. The sizes are whole numbers.
    assert (plain / overlapping) ** 3 == pytest.approx(2 / 3, rel=0.015)


def test_the_initial_sequence_has_the_degrees_of_freedom_of_its_spread():
    draws = labelled(ar1([0.6] * 400, chains=1, draws=3000))
    spread = np.log(azt.mcse(draws, method="initial_sequence")["x"].values ** 2).std()
    for rule in ("positive", "monotone"):  # one is joint, and the other scalar along each mode
        dofs = [
            azt.tavc(draws.isel(k=k), method="initial_sequence", rule=rule)["dof"]
            for k in range(40)
        ]
        # The ratio has an error of 8%, and choosing the last lag adds a little noise.
        assert 0.75 < np.median(dofs) * spread**2 / 2 < 1.45


@pytest.mark.parametrize("method", ["obm", "spectral"])
def test_a_window_has_the_degrees_of_freedom_of_its_exact_variance(method):
    keywords, white = {"method": method, "batch_size": 30}, azt.theory.FiniteSample([1], draws=3000)
    exact = 2 * white.expectation(**keywords) ** 2 / white.variance(**keywords)
    assert azt.tavc(ar1([0], 1, 3000), **keywords)["dof"].item() == pytest.approx(exact, rel=0.03)
