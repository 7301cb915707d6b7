"""Models of each column's autocorrelation, all fitted at once from a spectrum, and their average.

The model of order q and decay θ regresses x[t] on x[t-1], ..., x[t-q] and on the tail
x[t-q-1] + θ x[t-q-2] + θ² x[t-q-3] + ... It is an ARMA(q + 1, 1): a plain AR(q + 1) if θ = 0, and
otherwise able to hold a slow component under fast ones at the cost of one coefficient.

A model's memory is N / 4 times the variance of its log TAVC. It is a number of draws, and for an
AR(1) it is the autocorrelation time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from arviz_tavc.blocks.chains import Chains
from arviz_tavc.estimators.auto.periodogram import Periodogram
from arviz_tavc.estimators.autocovariance import autocovariance, pair_counts

_MAX_ORDERS = 32  # more lags cost time, and the tails reach further anyway
# The period of the frequency grid over the slowest tail's e-folding time. The part of that tail
# that wraps around is then exp(-6).
_MIN_TAILS_PER_PERIOD = 6
_RIDGE = 1e-12  # white noise, over the variance, which keeps an exactly periodic series fittable

# These were chosen by simulation, on the cases of benchmarks/calibration.py. The costs are
# penalties on a model's log likelihood.
_WHITE_NOISE_COST = -4
_LAG_COST = 1.75  # for each lag after the second
_NEGATIVE_TAIL_COST = 6  # a reversible chain's slow components are all positive
_SEGMENT_BIAS = 1.75  # the factor on the first-order loss at the ends of segments

# Where and how an abrupt end of the autocorrelations is looked for. The scores are in standard
# errors, and high enough that noise rarely reaches them at any of the lags.
_MIN_END_LAG = 4  # an earlier end is within the models' reach
_MAX_END_LAG = 96  # trades the reach of the search for its time
_MIN_END_SCORE = 5.0  # of the anticorrelation that marks an end
_MAX_NOISE_SCORE = 3.5  # of a correlation that counts as none


class Average(NamedTuple):
    """One value for each column."""

    variance: np.ndarray  # of the draws
    tavc: np.ndarray
    log_variance: np.ndarray  # the variance of log(tavc), within and between the models
    memory: np.ndarray


class Fits(NamedTuple):
    """All the models. The arrays are (order, decay, param), and relative to `variance`."""

    variance: np.ndarray  # (param,)
    decays: np.ndarray  # (decay,), starting with 0
    innovation: np.ndarray  # the variance of the residuals
    time: np.ndarray  # the autocorrelation time that the model implies
    memory: np.ndarray
    partial: np.ndarray  # the partial correlation of the tail


class _Tails(NamedTuple):
    """The moments of each tail once the first q lags are regressed out, as (q, decay, param)."""

    variance: np.ndarray
    covariance: np.ndarray  # with x[t]
    weight_sum: np.ndarray  # over all the lags in it


def average(spectrum: Periodogram, ar1_time: np.ndarray, n_draws: int) -> Average:
    """Fit the models, and average their log autocorrelation times by penalised likelihood.

    The variance includes that between the models, as in Buckland, Burnham and Augustin (1997).
    """
    n_orders = min(round(n_draws ** (1 / 3)), _MAX_ORDERS)
    fits = fit(spectrum.power, spectrum.size, n_orders)
    memory_shares = bounded_share(fits.memory, n_draws)
    weights = _weights(fits, memory_shares, n_draws)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.einsum("qdp,qdp->p", weights, values)

    # Centring on the estimated mean lowers each log time by its memory's share of the run.
    lost_at_ends = _lost_at_ends(fits, ar1_time, n_draws / spectrum.n_segments)
    log_times = np.log(fits.time) + memory_shares + lost_at_ends
    log_time, memory_share = mean(log_times), mean(memory_shares)
    tavc = fits.variance * np.exp(log_time) * n_draws / (n_draws - 1)
    within_models = 2 / n_draws + 4 * memory_share
    between_models = mean(log_times**2) - log_time**2
    return Average(fits.variance, tavc, within_models + between_models, n_draws * memory_share)


def bounded_share(span: np.ndarray, whole: float) -> np.ndarray:
    """Return about span / whole, but below 1 where first-order theory no longer holds."""
    return span / (span + whole)


def _weights(fits: Fits, memory_shares: np.ndarray, n_draws: int) -> np.ndarray:
    """Return each model's weight. What is left of 1 is the weight of white noise."""
    n_lags = np.arange(len(fits.time))[:, None, None] + 1
    log_likelihood = -n_draws / 2 * np.log(fits.innovation)
    scores = log_likelihood - _LAG_COST * np.maximum(n_lags - 2, 0)

    # A tail pays for the noise that it brings, so a faint, slow one needs more evidence.
    with_tail = np.s_[:, 1:]
    scores[with_tail] -= np.log1p(n_draws / 2 * memory_shares[with_tail])
    tail_z_score = np.sqrt(n_draws) * fits.partial[with_tail]
    scores[with_tail] -= _NEGATIVE_TAIL_COST * np.clip(-tail_z_score, 0, 1)

    white_noise_score = -_WHITE_NOISE_COST
    best = np.maximum(scores.max(axis=(0, 1)), white_noise_score)
    weights = np.exp(np.maximum(scores - best, -100))  # subnormal numbers are slow
    return weights / (weights.sum(axis=(0, 1)) + np.exp(white_noise_score - best))


def _lost_at_ends(fits: Fits, ar1_time: np.ndarray, segment: float) -> np.ndarray:
    """Return what each model's log autocorrelation time loses at the ends of the segments.

    The periodogram restores only the pairs that an AR(1) would lose there. The loss that remains
    is the rest of the autocorrelation time, times the model's memory over a segment's length.
    """
    time_beyond_ar1 = np.maximum(1 - ar1_time / fits.time, -1)
    memory_beyond_ar1 = bounded_share(np.maximum(fits.memory - ar1_time, 0), segment)
    return _SEGMENT_BIAS * time_beyond_ar1 * memory_beyond_ar1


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
    """Regress one more lag out of all the tails at each step of the Levinson-Durbin recursion."""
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
    decays = 1 - 0.5 ** np.arange(np.log2(size / _MIN_TAILS_PER_PERIOD))
    shift = np.exp(2j * np.pi * np.arange(size // 2 + 1) / size)
    transfer = shift ** np.arange(n_orders + 1)[:, None, None] / (1 - decays[:, None] * shift)
    return decays, (transfer.real * _multiplicity(size) / size).reshape(-1, len(shift))


def _multiplicity(size: int) -> np.ndarray:
    """Return how often each frequency counts, given that a real FFT omits the mirrored half."""
    return np.where(2 * np.arange(size // 2 + 1) % size, 2, 1)


def truncated_sums(chains: Chains, spectrum: Periodogram) -> dict[int, tuple[float, float]]:
    """Return the TAVC, and the variance of its log, of each column whose correlations end abruptly.

    Those of a moving sum do, and an autoregression cannot, so the models are far off. The residuals
    of an AR(2) are then sharply anticorrelated at the lag of the end, and a plain sum of the
    autocovariances up to that lag does well.
    """
    n_draws, longest = chains.n_draws, int(chains.lengths.max())
    n_lags = min(_MAX_END_LAG, longest // 6)
    if n_lags <= _MIN_END_LAG:
        return {}
    scores = _residual_scores(_to_covariances(spectrum.size, n_lags + 3) @ spectrum.power, n_draws)
    columns = np.flatnonzero(scores[_MIN_END_LAG:].min(axis=0) < -_MIN_END_SCORE)
    if not columns.size:
        return {}
    # The periodogram wraps around, which matters once the terms nearly cancel.
    covariances = autocovariance(chains.select(columns), 3 * n_lags)
    covariances *= (n_draws / pair_counts(chains.lengths, 3 * n_lags))[:, None]
    found = {}
    for column, acov in zip(columns.tolist(), covariances.T, strict=True):
        last_sharp = np.flatnonzero(abs(scores[:, column]) > _MAX_NOISE_SCORE + 0.5)[-1]
        if end := _end(acov / acov[0], last_sharp, n_draws):
            share = (2 * end - 1) / n_draws
            found[column] = ((2 * acov[:end].sum() - acov[0]) / (1 - share), 2 * share)
    return found


@lru_cache(maxsize=8)
def _to_covariances(size: int, n_lags: int) -> np.ndarray:
    """Return the matrix that takes a spectrum to `size` times its first autocovariances."""
    angles = 2 * np.pi / size * np.outer(np.arange(n_lags), np.arange(size // 2 + 1))
    return _multiplicity(size) * np.cos(angles)


def _residual_scores(covariances: np.ndarray, n_draws: int) -> np.ndarray:
    """Return the autocorrelations of the residuals of an AR(2), over their standard error."""
    rho = covariances / (covariances[0] + np.finfo(float).tiny)
    second = (rho[2] - rho[1] ** 2) / np.maximum(1 - rho[1] ** 2, 1e-12)
    first, padded = rho[1] * (1 - second), np.concatenate([rho[2:0:-1], rho])
    residual = (
        (1 + first**2 + second**2) * padded[2:-2]
        + first * (second - 1) * (padded[1:-3] + padded[3:-1])
        - second * (padded[:-4] + padded[4:])
    )
    residual /= np.maximum(residual[0], 1e-12)
    # Bartlett's (1946) standard error at each lag, if the correlations at earlier lags are real.
    earlier = 2 * (np.cumsum(residual**2, axis=0) - residual**2) - 1
    return residual * np.sqrt(n_draws / np.maximum(earlier, 1))


def _end(rho: np.ndarray, last_sharp: int, n_draws: int) -> int:
    """Return the first lag to leave out, or 0 if the correlations go on, swing or are slight."""
    error = np.sqrt((2 * rho[:last_sharp] @ rho[:last_sharp] - 1) / n_draws)
    end = last_sharp + int(np.argmax(rho[last_sharp:] < error))
    noise = _MAX_NOISE_SCORE * error
    is_over = abs(rho[end : 3 * end]).max() < noise and rho[:end].min() > -noise
    return end if is_over and rho[1:end].sum() > 0.5 else 0
