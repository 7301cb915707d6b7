import arviz as az
import numpy as np
from support import ar1, labelled

from arviz_tavc.estimators.ranks import normal_scores, r_hat, split_chain_times

LENGTHS = np.full(4, 1000)


def test_r_hat_is_that_of_arviz():
    values = np.exp(ar1([0, 0.9, 0.99, 0.3, 0.3]))
    values[0, :, 3] **= 2  # Only the folded draws show this.
    values[..., 4] = values[..., 4].round()
    np.testing.assert_allclose(r_hat(values, LENGTHS), az.rhat(labelled(values))["x"], rtol=5e-4)


def test_padding_does_not_count():
    values, lengths = ar1([0.5, 0.9]), np.array([1000, 700, 1000, 900])
    padded = values.copy()
    padded[1, 700:] = padded[3, 900:] = np.nan
    np.testing.assert_array_equal(r_hat(padded, lengths), r_hat(values, lengths))


def test_the_time_of_a_chain_that_holds_each_value():
    """If a draw is kept with probability 0.8, every function has an autocorrelation time of 9."""
    rng = np.random.default_rng(0)
    values = np.repeat(rng.standard_cauchy(30_000), rng.geometric(0.2, 30_000))[:120_000]
    times = split_chain_times(normal_scores(values.reshape(8, -1, 1)))
    np.testing.assert_allclose(times, 9, rtol=0.1)  # three standard errors
