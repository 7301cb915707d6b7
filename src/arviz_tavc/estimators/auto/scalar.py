"""The TAVC of each column: an average of models, checked against batches and the chains' means."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from arviz_tavc.blocks.chains import Chains
from arviz_tavc.estimators.auto import models
from arviz_tavc.estimators.auto.periodogram import Periodogram, growing_batches, periodogram
from arviz_tavc.estimators.between_chains import common_trend_p_value, finite_run_variance

# The log likelihood ratio at which batch means get half the weight against the models. It was
# chosen by simulation, on the cases of benchmarks/calibration.py.
_OVERRULING_COST = 9

# The chains' means are not used up to the first number of chains, and fully from the second. With
# few chains their spread is noisy, and a memory as long as the chains means that the run failed.
_MAX_FEW_CHAINS = 4
_MIN_MANY_CHAINS = 12
# How far log(TAVC) may be from the log finite-run variance if the memory is half a chain. For an
# AR(1), the one is then 4/3 of the other.
_MAX_LOG_GAP_AT_HALF = float(np.log(4 / 3))
# The level of the test that the chains share no trend. A false alarm keeps the models' estimate.
_COMMON_TREND_LEVEL = 1e-4


class ColumnEstimates(NamedTuple):
    """One value for each column."""

    tavc: np.ndarray
    inflation: np.ndarray  # the share by which a squared t statistic exceeds 1, which is 2 / dof
    effective_time: np.ndarray  # the autocorrelation time of an AR(1) whose estimate is as noisy
    model_weight: np.ndarray  # 1, down to 0 where the estimate is from the chains' means alone


class _Noisy(NamedTuple):
    """An estimate with its uncertainty."""

    tavc: np.ndarray
    log_variance: np.ndarray  # the variance of log(tavc)


def estimate(chains: Chains, rho: np.ndarray, max_segment: int) -> ColumnEstimates:
    """Estimate each column's TAVC, given its lag-1 autocorrelation, in one pass or seldom two."""
    spectrum, n_draws = periodogram(chains, rho, max_segment), chains.n_draws
    ar1_time = (1 + rho) / np.maximum(1 - rho, 1 / n_draws)
    variance, tavc, log_variance, memory = models.average(spectrum, ar1_time, n_draws)
    for column, (total, noise) in models.truncated_sums(chains, spectrum).items():
        tavc[column], log_variance[column], memory[column] = total, noise, n_draws * noise / 4

    effective_chains = n_draws / chains.typical_length
    many = float(np.interp(effective_chains, [_MAX_FEW_CHAINS, _MIN_MANY_CHAINS], [0, 1]))
    if many:
        tavc *= _antithetic_excess(tavc / variance, chains.typical_length) ** many
    result = _checked_against_batches(_Noisy(tavc, log_variance), variance, spectrum)

    # A slow component under fast noise is as hard to estimate as its own memory is long.
    time = result.tavc / variance
    slow_share = np.maximum(1 - ar1_time / time, 0)
    effective_time = time + slow_share * np.maximum(memory - time, 0)

    model_weight = np.ones(len(rho))
    if many:
        result, model_weight = _held_to_chain_means(result, memory, chains, spectrum, many)
        ar1_time = ar1_time - many * np.maximum(ar1_time - chains.typical_length, 0)

    # Skewed draws tie the mean to its estimated error: a run that missed the tail errs in both.
    skewness = spectrum.third_moment / variance / np.sqrt(variance)
    squared_skewness_of_mean = models.bounded_share(skewness**2 * np.maximum(ar1_time, 1), n_draws)
    inflation = result.log_variance + 2 * squared_skewness_of_mean
    return ColumnEstimates(result.tavc, inflation, effective_time, model_weight)


def _checked_against_batches(fitted: _Noisy, variance: np.ndarray, spectrum: Periodogram) -> _Noisy:
    """Hold the models to what batch means show, from whole segments up to whole chains."""
    batch_means = []
    for batches in growing_batches(spectrum.sums, spectrum.counts):
        dof = len(batches) - 1
        batch_means.append((np.einsum("bp,bp->p", batches, batches) / dof, dof))

    # A model whose memory outlasts the segments extrapolates without limit. Hold it to a few
    # times the most that the draws show at any frequency or batch size.
    seen = [variance, spectrum.power.max(axis=0), *(value for value, _ in batch_means)]
    ceiling = (2 + 4 / spectrum.n_segments) * np.max(seen, axis=0)
    checked = fitted._replace(tavc=np.minimum(fitted.tavc, ceiling))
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


def _antithetic_excess(time: np.ndarray, length: float) -> np.ndarray:
    """Return an antithetic AR(1)'s finite-run variance over its TAVC; 1 if not antithetic.

    The draws at the ends of such a chain have no neighbour to cancel them.
    """
    time = np.clip(time, np.finfo(float).eps, 1)
    rho = (time - 1) / (time + 1)
    return 1 + (1 / time - time) * (1 - rho ** round(length)) / (2 * length)


def _held_to_chain_means(
    fitted: _Noisy, memory: np.ndarray, chains: Chains, spectrum: Periodogram, many: float
) -> tuple[_Noisy, np.ndarray]:
    """Move to the finite-run variance where many chains are short beside their memory.

    The TAVC is the limit of N var(mean) as the chains grow long, and such chains are far from it:
    each is worth at least one draw, however slowly it mixes. So the estimate may differ from what
    the chains' means show only by a gap, which closes as the memory reaches the chains' length.
    `many` is the weight of this step. The weight that the models keep is returned too.
    """
    sums = spectrum.sums.sum(axis=1)
    chain_means = sums / chains.lengths[:, None] - sums.sum(axis=0) / chains.n_draws
    finite_run, dof = finite_run_variance(chain_means, chains.lengths)
    relative_memory = np.maximum(memory / chains.typical_length, np.finfo(float).eps)
    gap = np.log(np.maximum(finite_run / fitted.tavc, np.finfo(float).eps))
    max_gap = _MAX_LOG_GAP_AT_HALF * np.maximum(1 / relative_memory - 1, 0)
    shift = gap - gap.clip(-max_gap, max_gap)
    excess_noise = np.maximum(fitted.log_variance - 2 / dof, 0)

    # Chains that share a seed or a drift agree too well, so their spread understates the error.
    weight = np.full(len(gap), many)
    if (lowered := np.flatnonzero(shift < 0)).size:
        weight[lowered] *= common_trend_p_value(chains.select(lowered)) > _COMMON_TREND_LEVEL

    held = _Noisy(fitted.tavc * np.exp(weight * shift), fitted.log_variance - weight * excess_noise)
    return held, 1 - weight * np.clip(2 * relative_memory - 1, 0, 1)
