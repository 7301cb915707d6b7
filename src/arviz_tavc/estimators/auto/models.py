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
    leverage: np.ndarray  # N / 4 times the variance of log(time)
    partial: np.ndarray  # the partial correlation of the tail


def fit(power: np.ndarray, size: int, n_orders: int) -> Fits:
    """Run Levinson's recursion over the order, and add each tail as one more regressor."""
    decays, waves = _tail_waves(size, n_orders)
    # reach[j] is the covariance of x[t] with the tail that starts at x[t - j].
    reach = (waves @ power).reshape(n_orders + 1, len(decays), -1)
    variance = reach[0, 0] + np.finfo(float).tiny
    reach /= variance
    reach[0] += _RIDGE

    # Of each tail, once the q lags are regressed out: its variance, its covariance with x[t], and
    # the sum of its weights. The tail of decay 0 is the next lag, and drives the recursion.
    spread, shared, mass = np.empty((3, n_orders + 1, *reach.shape[1:]))
    spread[0] = (2 * reach[0] - reach[0, 0]) / (1 - decays[:, None] ** 2)
    mass[0] = 1 / (1 - decays[:, None])
    polynomial = np.zeros((n_orders + 1, len(variance)))
    polynomial[0] = 1
    for q in range(n_orders):
        shared[q] = np.einsum("kp,kdp->dp", polynomial[: q + 1], reach[q + 1 : 0 : -1])
        pull = shared[q] / spread[q, 0]
        spread[q + 1], mass[q + 1] = spread[q] - pull * shared[q], mass[q] - pull * mass[q, 0]
        polynomial[: q + 2] -= pull[0] * polynomial[q + 1 :: -1]
    spread, shared, mass = spread[:-1], shared[:-1], mass[:-1]

    # Of the plain AR(q): its residual variance, and its polynomial at 1.
    error, root = spread[:, :1], mass[:, :1]
    slope, gain = shared / spread, mass**2 / spread
    innovation = error - slope * shared
    time = innovation / (root - slope * mass) ** 2
    precision = np.cumsum(gain[:, :1], axis=0) - gain[:, :1] + gain  # 1' Γ⁻¹ 1
    partial = shared / np.sqrt(spread * error)
    return Fits(variance, decays, innovation, time, time * precision, partial)


@lru_cache(maxsize=8)
def _tail_waves(size: int, n_orders: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the decays, and the matrix that takes a spectrum to the covariances with tails."""
    decays = 1 - 0.5 ** np.arange(np.log2(size / _LEAST_SPANS))
    frequencies = np.arange(size // 2 + 1)
    shift = np.exp(2j * np.pi * frequencies / size)
    waves = shift ** np.arange(n_orders + 1)[:, None, None] / (1 - decays[:, None] * shift)
    mirrored = np.where(2 * frequencies % size, 2, 1)
    return decays, (waves.real * mirrored / size).reshape(-1, len(shift))
