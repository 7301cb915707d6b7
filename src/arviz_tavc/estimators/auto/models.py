"""Autoregressions with a geometric tail, all fitted at once from a spectrum.

The model of order q and decay θ regresses x[t] on x[t-1], ..., x[t-q] and on the tail
x[t-q-1] + θ x[t-q-2] + θ² x[t-q-3] + ... It is an ARMA(q + 1, 1): a plain AR(q + 1) if θ = 0, and
otherwise able to hold a slow component under fast ones at the cost of one coefficient.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

_LEAST_SPANS = 6  # of the longest tail in one period of the grid, so that it does not wrap around
_RIDGE = 1e-12  # white noise, over the variance, which keeps an exactly periodic series fittable


class Fits(NamedTuple):
    """The arrays are (order, decay, param), and relative to the series' `variance`."""

    variance: np.ndarray  # (param,)
    decays: np.ndarray  # (decay,), starting with 0
    innovation: np.ndarray  # the variance of the residuals
    time: np.ndarray  # the autocorrelation time that the model implies
    memory: np.ndarray  # in draws: N / 4 times the variance of log(time); for an AR(1), the time
    partial: np.ndarray  # the partial correlation of the tail


class _Tails(NamedTuple):
    """Of each tail, once the first q lags are regressed out of it, as (q, decay, param)."""

    variance: np.ndarray
    covariance: np.ndarray  # with x[t]
    weight_sum: np.ndarray  # over all the lags in it


def fit(power: np.ndarray, size: int, n_orders: int) -> Fits:
    """Fit each plain autoregression, and add each tail to it as one more regressor."""
    decays, to_covariances = _tail_transform(size, n_orders)
    # Entry j is the covariance of x[t] with the tail that starts at x[t - j].
    covariances = (to_covariances @ power).reshape(n_orders + 1, len(decays), -1)
    variance = covariances[0, 0] + np.finfo(float).tiny
    correlations = covariances / variance
    correlations[0] += _RIDGE
    tails = _levinson(correlations, decays)

    # The tail of decay 0 is the next lag alone. Run backwards, it is the plain AR(q)'s residual.
    plain_innovation, plain_polynomial_at_one = tails.variance[:, :1], tails.weight_sum[:, :1]
    slope = tails.covariance / tails.variance
    innovation = plain_innovation - slope * tails.covariance
    polynomial_at_one = plain_polynomial_at_one - slope * tails.weight_sum
    time = innovation / polynomial_at_one**2

    # The variance of the summed coefficients, 1' Γ⁻¹ 1, gains a term with each regressor.
    from_tail = tails.weight_sum**2 / tails.variance
    from_lags = np.cumsum(from_tail[:, :1], axis=0) - from_tail[:, :1]
    memory = time * (from_lags + from_tail)
    partial = tails.covariance / np.sqrt(tails.variance * plain_innovation)
    return Fits(variance, decays, innovation, time, memory, partial)


def _levinson(correlations: np.ndarray, decays: np.ndarray) -> _Tails:
    """Regress one more lag out of all the tails at each step."""
    n_orders, n_params = len(correlations) - 1, correlations.shape[2]
    variance, covariance, weight_sum = np.empty((3, *correlations.shape))
    variance[0] = (2 * correlations[0] - correlations[0, 0]) / (1 - decays[:, None] ** 2)
    weight_sum[0] = 1 / (1 - decays[:, None])
    polynomial = np.zeros((n_orders + 1, n_params))  # of the plain AR(q)
    polynomial[0] = 1
    for q in range(n_orders):
        covariance[q] = np.einsum("kp,kdp->dp", polynomial[: q + 1], correlations[q + 1 : 0 : -1])
        reflection = covariance[q] / variance[q, 0]
        variance[q + 1] = variance[q] - reflection * covariance[q]
        weight_sum[q + 1] = weight_sum[q] - reflection * weight_sum[q, 0]
        polynomial[: q + 2] -= reflection[0] * polynomial[q + 1 :: -1]
    return _Tails(variance[:-1], covariance[:-1], weight_sum[:-1])


@lru_cache(maxsize=8)
def _tail_transform(size: int, n_orders: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the decays, and the matrix that takes a spectrum to the covariances with tails."""
    decays = 1 - 0.5 ** np.arange(np.log2(size / _LEAST_SPANS))
    frequencies = np.arange(size // 2 + 1)
    shift = np.exp(2j * np.pi * frequencies / size)
    transfer = shift ** np.arange(n_orders + 1)[:, None, None] / (1 - decays[:, None] * shift)
    multiplicity = np.where(2 * frequencies % size, 2, 1)  # a real FFT omits the mirrored half
    return decays, (transfer.real * multiplicity / size).reshape(-1, len(shift))
