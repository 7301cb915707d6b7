"""Streaming batch means of a size that the user chose."""

from typing import Any

import numpy as np

from arviz_tavc._batch_weights import as_combination
from arviz_tavc.estimators.base import Estimate, Options, at_least, is_positive_definite
from arviz_tavc.estimators.lag_weighted import NOT_DEFINITE_REPAIR
from arviz_tavc.estimators.quadratic import batch_means_dof
from arviz_tavc.online.growing import weighted_sizes
from arviz_tavc.online.pooling import Pool
from arviz_tavc.online.tally import Piece, Tally, fill_batches
from arviz_tavc.online.track import State


def advance(state: State, piece: Piece, size: int, options: Options) -> State:
    """Tally the means of the batches of each size in the lugsail, less the chain's origin."""
    entries, zeros = {}, np.zeros_like(piece.shift)
    for term in {size, *weighted_sizes(options, size, np.array([size]))}:
        prefix = f"batch{term}_"
        partial = state.get(prefix + "partial", zeros)
        means, entries[prefix + "partial"] = fill_batches(piece, term, partial)
        if len(means):
            tally = Tally.read(state, prefix) if prefix + "n" in state else Tally.at(means[0])
            entries |= tally.add(means)[0].entries(prefix)
    return entries


def estimate(pooled: Pool, size: int, options: Options) -> Estimate:
    lengths, basis = pooled.moments.stats.lengths, pooled.moments.basis
    terms = weighted_sizes(options, size, lengths)
    details: dict[str, Any] = {"batch_size": size}
    if options.lugsail is not None:
        lugsail = as_combination(options.lugsail, order=1, batches_per_chain=lengths.mean() / size)
        details["lugsail_weights"] = np.array(lugsail.weights)
        details["lugsail_ratios"] = np.array(lugsail.ratios)
    if (lengths // size).sum() < 2:  # not yet: the region is unbounded
        return Estimate(np.full((basis.rank,) * 2, np.nan), 0.0, details)
    value = basis.whitened(np.sum([w * _batch_means(pooled, b) for b, w in terms.items()], axis=0))
    if options.lugsail is not None and not is_positive_definite(value):
        value = at_least(value, basis.whitened(_batch_means(pooled, size)))
        details["fallback"] = NOT_DEFINITE_REPAIR
    dof = batch_means_dof(terms, {b: int((lengths // b).sum()) for b in terms})
    return Estimate(value, dof, details)


def _batch_means(pooled: Pool, size: int) -> Any:
    stats, scale, prefix = pooled.moments.stats, pooled.moments.basis.scale, f"batch{size}_"
    usable, scatter = np.flatnonzero(stats.usable), 0.0
    for state, origin in zip(pooled.states, pooled.origins, strict=True):
        if prefix + "n" in state:
            tally = Tally.read(state, prefix)
            mean = (tally.origin + tally.offset)[usable] / scale + origin
            scatter += tally.scatter_in(scale, usable) + tally.n * np.outer(mean, mean)
    return scatter * size / ((stats.lengths // size).sum() - 1)
