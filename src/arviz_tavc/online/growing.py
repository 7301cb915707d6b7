"""Estimates from the kept means of consecutive draws, whose TAVC is the draws' over the span."""

import math
from dataclasses import replace

import numpy as np

from arviz_tavc._batch_weights import as_combination, weights_by_size
from arviz_tavc._messages import listing
from arviz_tavc.analysis.covariance import sample_covariance
from arviz_tavc.blocks.chains import Chains, diagonal_sum, outer_sum
from arviz_tavc.blocks.source import Source
from arviz_tavc.estimators.autocovariance import autocovariance
from arviz_tavc.estimators.autoregressive import fit, largest_order
from arviz_tavc.estimators.base import (
    Basis,
    Estimate,
    Options,
    at_least,
    is_positive_definite,
    symmetric,
)
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.estimators.quadratic import batch_means_dof
from arviz_tavc.online.pooling import Pool

_SLOW_MODES = 3
_DOF_A_DIMENSION = 3
# With batches of three memories, the default lugsail is unbiased on a slow AR(1).
_LEAST_MEMORIES = 3
_RAISED = "raised to half the plain estimate wherever it fell below that"


def growing_batch_means(pooled: Pool, options: Options) -> Estimate:
    """Batch means, whose batches are whole numbers of kept means."""
    chains, basis, span = pooled.coarse, pooled.moments.basis, pooled.span
    size = _batch_size(chains, basis, options)
    long = chains.lengths >= size  # a chain that has only begun must not hold the others back
    chains = Source.of(chains.read(slice(None), slice(None))[long], chains.lengths[long])
    options = replace(options, batch_size=size)
    value, dof, details = estimator_for(options).joint(chains, basis, options)
    if options.lugsail is not None:
        # A difference of noisy matrices is far too small in some direction, and regions miss there.
        plain = replace(options, method="bm", lugsail=None)
        floor = estimator_for(plain).joint(chains, basis, plain).value / 2
        if is_positive_definite(floor) and not is_positive_definite(value - floor):
            value, details = at_least(value, floor), {**details, "fallback": _RAISED}
    return Estimate(span * value, dof, {**details, "batch_size": size * span})


def automatic(pooled: Pool, options: Options) -> Estimate:
    """The default estimator of `tavc`, applied to the kept means."""
    outer, span = pooled.moments.basis, pooled.span
    whitened = pooled.coarse.read(slice(None), slice(None)) @ outer.whiten
    moments = sample_covariance(Source.of(whitened, pooled.coarse.lengths))
    if not moments.basis.rank:  # the draws cancel exactly
        return Estimate(np.zeros((outer.rank,) * 2), pooled.coarse.n_draws - 1.0)
    value, dof, details = estimator_for(options).joint(moments.chains, moments.basis, options)
    carry = moments.unwhiten()
    return Estimate(symmetric(span * carry.T @ value @ carry), dof, details)


def of_walkers(pooled: Pool) -> Pool:
    """Replace the chains by their mean, scaled so that it has the TAVC of all the draws."""
    lengths = pooled.moments.stats.lengths
    if np.ptp(lengths):
        raise ValueError(f"ensemble=True needs walkers of equal length; got {listing(lengths)}.")
    walkers = pooled.coarse.read(slice(None), slice(None))
    return pooled._replace(coarse=Source.of(walkers.sum(axis=0)[None] / np.sqrt(len(walkers))))


def _batch_size(chains: Chains, basis: Basis, options: Options) -> int:
    """Suit the slowest parameter or mode, in a size that a lugsail's ratios divide."""
    memory = _longest_memory(chains, basis)
    size = (memory**2 * chains.n_draws) ** (1 / 3)  # plain batch means' least MSE
    if options.lugsail is not None:  # the leading bias is gone, so shorter batches do better
        size = max(0.4 * size, _LEAST_MEMORIES * memory)
    largest = min(int(chains.lengths.max()), chains.n_draws // 2)
    ratios = as_combination(options.lugsail, order=1, batches_per_chain=2).ratios
    step = math.lcm(*(int(ratio) for ratio in ratios if ratio == int(ratio)))
    sizes = range(step * max(min(math.ceil(size / step), largest // step), 1), 0, -step)
    # A region with barely more degrees of freedom than dimensions is too wide to be of use.
    wanted = _DOF_A_DIMENSION * basis.rank
    affordable = (b for b in sizes if b <= largest and _dof(chains, b, options) >= wanted)
    return next(affordable, 1)


def _dof(chains: Chains, size: int, options: Options) -> float:
    lengths = chains.lengths[chains.lengths >= size]
    if (lengths // size).sum() < 2:
        return 0.0
    terms = weighted_sizes(options, size, lengths)
    return batch_means_dof(terms, {b: int((lengths // b).sum()) for b in terms})


def weighted_sizes(options: Options, size: int, lengths: np.ndarray) -> dict[int, float]:
    """Return the weight of each batch size in the lugsail."""
    combination = as_combination(options.lugsail, order=1, batches_per_chain=lengths.mean() / size)
    return weights_by_size(combination, size)


def _longest_memory(chains: Chains, basis: Basis) -> float:
    """Return the largest mean lag of the autocovariances: b times batch means' relative bias."""
    lagged = chains.total(lambda b: outer_sum(b.values[:, :-1], b.values[:, 1:]), overlap=1)
    slow = np.linalg.eigh(basis.whitened(lagged))[1][:, -_SLOW_MODES:]
    candidates = chains.project(np.hstack([np.eye(chains.n_params), basis.whiten @ slow]))
    squares = candidates.total(lambda block: diagonal_sum(block.values, block.values))
    varying = np.flatnonzero(squares > 1e-20 * chains.n_draws)
    if not varying.size:
        return 0.0
    acov = autocovariance(candidates.select(varying), 1 + largest_order(chains.lengths))
    # This count turns AIC into BIC, as a spurious long lag in any one column would set the size.
    chosen = fit(acov, max(round(2 * chains.n_draws / math.log(chains.n_draws)), 1))
    return float(abs(chosen.lag_moment(1) / chosen.tavc).max())
