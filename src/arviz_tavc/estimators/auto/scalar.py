"""The TAVC of each column on its own: an average over models, checked against long batches.

The constants were chosen by simulation; docs/accuracy.md says on what.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from arviz_tavc.estimators.auto.batches import ever_longer
from arviz_tavc.estimators.auto.models import Fits, fit
from arviz_tavc.estimators.auto.periodogram import periodogram
from arviz_tavc.estimators.blocks import Chains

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
    span: np.ndarray  # the time of an AR(1) whose estimate would be as noisy


def estimate(chains: Chains, rho: np.ndarray, longest_segment: int) -> Scalars:
    """Make one pass over the draws, given each column's lag-1 autocorrelation."""
    spectrum, n_draws = periodogram(chains, rho, longest_segment), chains.n_draws
    fits = fit(spectrum.power, spectrum.size, min(round(n_draws ** (1 / 3)), _MOST_ORDERS))
    ar1_time = (1 + rho) / np.maximum(1 - rho, 1 / n_draws)
    n_segments = int(np.count_nonzero(spectrum.counts))

    logs = _log_times(fits, ar1_time, n_draws, n_segments)
    weights = _weights(fits, n_draws)
    mean, square, leverage = (
        np.einsum("qdp,qdp->p", weights, x) for x in (logs, logs**2, _share(fits.leverage, n_draws))
    )
    tavc = fits.variance * np.exp(mean) * n_draws / (n_draws - 1)
    uncertainty = 2 / n_draws + 4 * leverage + (square - mean**2)  # the variance of log(tavc)

    # A model whose memory outlasts the segments extrapolates without limit. Hold it to a few
    # times the most that the draws show at any frequency or batch size.
    batch_means = [
        (np.einsum("bp,bp->p", batches, batches) / (len(batches) - 1), len(batches) - 1)
        for batches in ever_longer(spectrum.sums, spectrum.counts)
    ]
    peak = np.max([fits.variance, spectrum.power.max(axis=0), *(x for x, _ in batch_means)], axis=0)
    tavc = np.minimum(tavc, (2 + 4 / n_segments) * peak)
    for value, dof in batch_means:
        tavc, uncertainty = _overruled(tavc, uncertainty, value, dof)

    # Skewed draws tie the mean to its estimated error: a run that missed the tail errs in both.
    skewness = spectrum.third_moment / fits.variance / np.sqrt(fits.variance)
    inflation = uncertainty + 2 * _share(skewness**2 * np.maximum(ar1_time, 1), n_draws)
    time = tavc / fits.variance
    slow_part = np.maximum(1 - ar1_time / time, 0) * np.maximum(n_draws * leverage - time, 0)
    return Scalars(tavc, inflation, time + slow_part)


def _weights(fits: Fits, n_draws: int) -> np.ndarray:
    """Weigh the models by penalised likelihood. What is left of 1 is white noise's weight."""
    lags = np.arange(len(fits.time))[:, None, None] + 1
    scores = -n_draws / 2 * np.log(fits.innovation) - _LAG_COST * np.maximum(lags - 2, 0)
    # A tail pays for the noise that it brings, so a faint, slow one needs more evidence.
    scores[:, 1:] -= np.log1p(n_draws / 2 * _share(fits.leverage[:, 1:], n_draws))
    scores[:, 1:] -= _NEGATIVE_TAIL_COST * np.clip(-np.sqrt(n_draws) * fits.partial[:, 1:], 0, 1)
    best = np.maximum(scores.max(axis=(0, 1)), -_WHITE_NOISE_COST)
    weights = np.exp(np.maximum(scores - best, -100))  # subnormal numbers are slow
    return weights / (weights.sum(axis=(0, 1)) + np.exp(-_WHITE_NOISE_COST - best))


def _log_times(fits: Fits, ar1_time: np.ndarray, n_draws: int, n_segments: int) -> np.ndarray:
    """Correct each model's log time for the estimated mean, and for the ends of the segments.

    The periodogram restores only the pairs that an AR(1) would lose at the ends. The loss that
    remains is the rest of the time, times the length of the model's memory over a segment's.
    """
    rest = np.maximum(1 - ar1_time / fits.time, -1)
    memory = _share(np.maximum(fits.leverage - ar1_time, 0), n_draws / n_segments)
    return np.log(fits.time) + _share(fits.leverage, n_draws) + _SEGMENT_BIAS * rest * memory


def _share(span: np.ndarray, whole: float) -> np.ndarray:
    """span / whole, kept below 1 where first-order theory no longer holds."""
    return span / (span + whole)


def _overruled(
    tavc: np.ndarray, uncertainty: np.ndarray, value: np.ndarray, dof: int
) -> tuple[np.ndarray, np.ndarray]:
    """Move up to the batch means' estimate, as far as its likelihood ratio demands."""
    ratio = np.maximum(value / tavc, 1)
    weight = expit(dof / 2 * (ratio - 1 - np.log(ratio)) - _OVERRULING_COST)
    return tavc * ratio**weight, uncertainty + weight**2 * np.maximum(2 / dof - uncertainty, 0)
