"""The TAVC of each column on its own: an average over models, checked against long batches."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from arviz_tavc.blocks.chains import Chains
from arviz_tavc.estimators.auto.models import Fits, fit
from arviz_tavc.estimators.auto.periodogram import Periodogram, ever_longer, periodogram
from arviz_tavc.estimators.autocovariance import autocovariance, pair_counts

# Autocorrelations that end abruptly, as those of a moving sum do.
#
# An autoregression cannot end, and is far off on these. But they have a signature: the residuals of
# a short one are sharply anticorrelated at the lag of the end. Up to there, a plain sum does well.

_FIRST_LAG, _LAST_LAG = 4, 96  # an earlier end is within the models' reach
_SHARP, _NOISE = 5.0, 3.5  # in standard errors


def truncated_sums(chains: Chains, spectrum: Periodogram) -> dict[int, tuple[float, float]]:
    """For each column that ends abruptly: its TAVC, and the variance of the log of that."""
    n_draws, longest = chains.n_draws, int(chains.lengths.max())
    n_lags = min(_LAST_LAG, longest // 6)
    if n_lags <= _FIRST_LAG:
        return {}
    scores = _residual_scores(_to_covariances(spectrum.size, n_lags + 3) @ spectrum.power, n_draws)
    columns = np.flatnonzero(scores[_FIRST_LAG:].min(axis=0) < -_SHARP)
    if not columns.size:
        return {}
    # The periodogram wraps round, which matters once the terms nearly cancel.
    covariances = autocovariance(chains.select(columns), 3 * n_lags)
    covariances *= (n_draws / pair_counts(chains.lengths, 3 * n_lags))[:, None]
    found = {}
    for column, own in zip(columns.tolist(), covariances.T, strict=True):
        last_sharp = np.flatnonzero(abs(scores[:, column]) > _NOISE + 0.5)[-1]
        if end := _end(own / own[0], last_sharp, n_draws):
            share = (2 * end - 1) / n_draws
            found[column] = ((2 * own[:end].sum() - own[0]) / (1 - share), 2 * share)
    return found


@lru_cache(maxsize=8)
def _to_covariances(size: int, n_lags: int) -> np.ndarray:
    frequencies = np.arange(size // 2 + 1)
    multiplicity = np.where(2 * frequencies % size, 2, 1)
    return multiplicity * np.cos(2 * np.pi / size * np.outer(np.arange(n_lags), frequencies))


def _residual_scores(covariances: np.ndarray, n_draws: int) -> np.ndarray:
    """The autocorrelations of the residuals of an AR(2), over their standard error."""
    rho = covariances / (covariances[0] + np.finfo(float).tiny)
    second = (rho[2] - rho[1] ** 2) / np.maximum(1 - rho[1] ** 2, 1e-12)
    first, padded = rho[1] * (1 - second), np.concatenate([rho[2:0:-1], rho])
    residual = (
        (1 + first**2 + second**2) * padded[2:-2]
        + first * (second - 1) * (padded[1:-3] + padded[3:-1])
        - second * (padded[:-4] + padded[4:])
    )
    residual /= np.maximum(residual[0], 1e-12)
    # Bartlett's error at each lag, were the earlier ones real.
    earlier = 2 * (np.cumsum(residual**2, axis=0) - residual**2) - 1
    return residual * np.sqrt(n_draws / np.maximum(earlier, 1))


def _end(rho: np.ndarray, last_sharp: int, n_draws: int) -> int:
    """The first lag to leave out, or 0 if the correlations go on, swing, or are slight."""
    error = np.sqrt((2 * rho[:last_sharp] @ rho[:last_sharp] - 1) / n_draws)
    end = last_sharp + int(np.argmax(rho[last_sharp:] < error))
    beyond = rho[end : 3 * end]
    is_over = abs(beyond).max() < _NOISE * error and rho[:end].min() > -_NOISE * error
    return end if is_over and rho[1:end].sum() > 0.5 else 0


# The TAVC of each column on its own: an average over models, checked against long batches.
#
# The constants were chosen by simulation; docs/methods/accuracy.md says on what.

_MOST_ORDERS = 32
# What a model pays, in units of log-likelihood.
_WHITE_NOISE_COST = -4
_LAG_COST = 1.75  # for each lag after the second
_NEGATIVE_TAIL_COST = 6  # a reversible chain's slow components are all positive
_OVERRULING_COST = 9  # of batch means that contradict the models

_SEGMENT_BIAS = 1.75


class Scalars(NamedTuple):
    """One value for each column."""

    tavc: np.ndarray
    inflation: np.ndarray  # the share by which a squared t statistic exceeds 1, which is 2 / dof
    effective_time: np.ndarray  # that of an AR(1) whose estimate would be as noisy


class _Noisy(NamedTuple):
    tavc: np.ndarray
    log_variance: np.ndarray  # the variance of log(tavc)


def estimate(chains: Chains, rho: np.ndarray, longest_segment: int) -> Scalars:
    """Make one pass over the draws, seldom two, given each column's lag-1 autocorrelation."""
    spectrum, n_draws = periodogram(chains, rho, longest_segment), chains.n_draws
    n_orders = min(round(n_draws ** (1 / 3)), _MOST_ORDERS)
    fits = fit(spectrum.power, spectrum.size, n_orders)
    ar1_time = (1 + rho) / np.maximum(1 - rho, 1 / n_draws)

    averaged, memory_share = _average_of_models(fits, ar1_time, n_draws, spectrum.n_segments)
    for column, (total, noise) in truncated_sums(chains, spectrum).items():
        averaged.tavc[column], averaged.log_variance[column] = total, noise
        memory_share[column] = noise / 4
    tavc, log_variance = _checked_against_batches(averaged, fits.variance, spectrum)

    # Skewed draws tie the mean to its estimated error: a run that missed the tail errs in both.
    skewness = spectrum.third_moment / fits.variance / np.sqrt(fits.variance)
    squared_skewness_of_mean = _share(skewness**2 * np.maximum(ar1_time, 1), n_draws)
    inflation = log_variance + 2 * squared_skewness_of_mean

    # A slow component under fast noise is as hard to estimate as its own memory is long.
    time = tavc / fits.variance
    slow_share = np.maximum(1 - ar1_time / time, 0)
    memory_beyond_time = np.maximum(n_draws * memory_share - time, 0)
    return Scalars(tavc, inflation, time + slow_share * memory_beyond_time)


def _average_of_models(
    fits: Fits, ar1_time: np.ndarray, n_draws: int, n_segments: int
) -> tuple[_Noisy, np.ndarray]:
    """Average the models' log times. Also return their mean memory, as a share of the run."""
    weights = _model_weights(fits, n_draws)

    def average(values: np.ndarray) -> np.ndarray:
        return np.einsum("qdp,qdp->p", weights, values)

    log_times = _unbiased_log_times(fits, ar1_time, n_draws, n_segments)
    log_time, memory_share = average(log_times), average(_share(fits.memory, n_draws))
    tavc = fits.variance * np.exp(log_time) * n_draws / (n_draws - 1)
    within_models = 2 / n_draws + 4 * memory_share
    between_models = average(log_times**2) - log_time**2
    return _Noisy(tavc, within_models + between_models), memory_share


def _model_weights(fits: Fits, n_draws: int) -> np.ndarray:
    """Weigh the models by penalised likelihood. What is left of 1 is white noise's weight."""
    n_lags = np.arange(len(fits.time))[:, None, None] + 1
    log_likelihood = -n_draws / 2 * np.log(fits.innovation)
    scores = log_likelihood - _LAG_COST * np.maximum(n_lags - 2, 0)

    # A tail pays for the noise that it brings, so a faint, slow one needs more evidence.
    with_tail = np.s_[:, 1:]
    scores[with_tail] -= np.log1p(n_draws / 2 * _share(fits.memory[with_tail], n_draws))
    tail_z_score = np.sqrt(n_draws) * fits.partial[with_tail]
    scores[with_tail] -= _NEGATIVE_TAIL_COST * np.clip(-tail_z_score, 0, 1)

    white_noise_score = -_WHITE_NOISE_COST
    best = np.maximum(scores.max(axis=(0, 1)), white_noise_score)
    weights = np.exp(np.maximum(scores - best, -100))  # subnormal numbers are slow
    return weights / (weights.sum(axis=(0, 1)) + np.exp(white_noise_score - best))


def _unbiased_log_times(
    fits: Fits, ar1_time: np.ndarray, n_draws: int, n_segments: int
) -> np.ndarray:
    """Correct each model's log time for the estimated mean, and for the ends of the segments.

    The periodogram restores only the pairs that an AR(1) would lose at the ends. The loss that
    remains is the rest of the time, times the length of the model's memory over a segment's.
    """
    lost_to_centring = _share(fits.memory, n_draws)
    time_beyond_ar1 = np.maximum(1 - ar1_time / fits.time, -1)
    memory_beyond_ar1 = _share(np.maximum(fits.memory - ar1_time, 0), n_draws / n_segments)
    lost_at_ends = _SEGMENT_BIAS * time_beyond_ar1 * memory_beyond_ar1
    return np.log(fits.time) + lost_to_centring + lost_at_ends


def _share(span: np.ndarray, whole: float) -> np.ndarray:
    """span / whole, kept below 1 where first-order theory no longer holds."""
    return span / (span + whole)


def _checked_against_batches(models: _Noisy, variance: np.ndarray, spectrum: Periodogram) -> _Noisy:
    """Hold the models to what batch means show, from whole segments up to whole chains."""
    batch_means = []
    for batches in ever_longer(spectrum.sums, spectrum.counts):
        dof = len(batches) - 1
        batch_means.append((np.einsum("bp,bp->p", batches, batches) / dof, dof))

    # A model whose memory outlasts the segments extrapolates without limit. Hold it to a few
    # times the most that the draws show at any frequency or batch size.
    seen = [variance, spectrum.power.max(axis=0), *(value for value, _ in batch_means)]
    ceiling = (2 + 4 / spectrum.n_segments) * np.max(seen, axis=0)
    checked = models._replace(tavc=np.minimum(models.tavc, ceiling))
    for value, dof in batch_means:
        checked = _raised_towards(checked, value, dof)
    return checked


def _raised_towards(current: _Noisy, batch_means: np.ndarray, dof: int) -> _Noisy:
    """Move up to the batch means' estimate, as far as its likelihood ratio demands."""
    ratio = np.maximum(batch_means / current.tavc, 1)
    log_likelihood_ratio = dof / 2 * (ratio - 1 - np.log(ratio))  # of a chi-square
    weight = expit(log_likelihood_ratio - _OVERRULING_COST)
    added_noise = weight**2 * np.maximum(2 / dof - current.log_variance, 0)
    return _Noisy(current.tavc * ratio**weight, current.log_variance + added_noise)
