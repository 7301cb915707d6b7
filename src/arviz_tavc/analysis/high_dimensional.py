"""The multivariate and worst ESS of many dimensions, in time and memory linear in their number."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_tavc.analysis.column_stats import column_stats
from arviz_tavc.analysis.covariance import measure
from arviz_tavc.blocks.source import Source, loaded, map_column_chunks
from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.results.columns import Columns

# The slowest combination of more parameters than a joint fit can take.
#
# A search over so many directions always finds one that looks slow. So it is made in one half of
# each chain, and what it finds is measured in the other.

_DIRECTIONS, _COLUMNS = 8, 8  # candidates from each batch size, and single parameters
_LONGER = 8  # from the short batches to the long ones


def batch_sums(values: np.ndarray, lengths: np.ndarray, size: int) -> list[np.ndarray]:
    """Return the (batch, column) sums of each half of the chains."""
    halves: tuple[list[np.ndarray], ...] = ([], [])
    for chain, length in zip(values, lengths.tolist(), strict=True):
        n_batches = length // 2 // size
        for half, start in zip(halves, (0, length - n_batches * size), strict=True):
            draws = chain[start : start + n_batches * size]
            half.append(np.ones(size) @ draws.reshape(n_batches, size, values.shape[2]))
    return [np.concatenate(half, dtype=np.float32) for half in halves]


def candidates(sums: np.ndarray) -> np.ndarray:
    """Return (column, k) directions in which the batch sums of unit-variance columns vary most."""
    sums = sums - sums.mean(axis=0)
    longer = np.add.reduceat(sums, np.arange(0, len(sums), _LONGER), axis=0)
    found = [_leading(batches) for batches in (sums, longer)]
    for batches in (sums, longer):
        slowest = np.argsort(-np.einsum("bp,bp->p", batches, batches))[: _COLUMNS // 2]
        found.append((np.arange(sums.shape[1])[:, None] == slowest).astype(np.float32))
    return np.hstack(found).astype(float)


def _leading(batches: np.ndarray) -> np.ndarray:
    """Principal axes, through the products of the few batches and not of the many columns."""
    count = max(min(_DIRECTIONS, len(batches) - 1), 1)
    gram = (batches @ batches.T).astype(float)
    vectors = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1]
    axes = batches.T @ vectors.astype(np.float32)
    return axes / np.maximum(np.linalg.norm(axes, axis=0), np.finfo(np.float32).tiny)


MOST_DIMENSIONS = 350  # a joint fit of more is biased at the usual lengths, and slow at any
_BATCHES = 256  # short ones, in each half
_MOST_WHITENED = 1000
_SUBSET, _DRAWS_A_DIMENSION = 240, 12
_MOST_DOUBT = 0.12  # in the log of the multivariate ESS


class Crowd(NamedTuple):
    multi_ess: float
    worst_ess: float
    loading: np.ndarray  # on columns of unit variance


def takes_crowds(draws: Draws, options: Options) -> bool:
    """A named method keeps its numbers, and walkers and losses need the whole fit."""
    return options == Options() and not draws.ensemble


def estimate_crowd(source: Source, own: Columns) -> Crowd:
    """All columns vary, and `own` has their own figures."""
    sd = own.mcse * np.sqrt(own.ess)
    ess, loading = _slowest_combination(source, own.mean, sd)
    # The least of many noisy figures is too small, so a parameter must be slower beyond doubt.
    own_ess = own.ess * np.exp(np.sqrt(2 * np.log(len(sd)) * 2 / own.dof))
    if not ess < own_ess.min():
        ess, loading = own.ess[own_ess.argmin()], 1.0 * (np.arange(len(sd)) == own_ess.argmin())
    multi_ess = _extrapolated_multi_ess(source, source.n_draws / own.ess)
    loading = loading / np.linalg.norm(loading) * np.sign(loading[abs(loading).argmax()])
    return Crowd(multi_ess, float(np.fmin(ess, multi_ess)), loading)


def _slowest_combination(
    source: Source, mean: np.ndarray, sd: np.ndarray
) -> tuple[float, np.ndarray]:
    lengths = source.lengths
    size = int(np.clip(source.n_draws // (2 * _BATCHES), 1, max(lengths.min() // 2, 1)))
    parts = map_column_chunks(source, partial(_standard_sums, size))
    halves = [np.hstack([part.pop(0) for part in parts]) for _ in range(2)]
    whiten = _whitening(source)
    found = [candidates(sums) for sums in halves]
    if whiten is not None:  # a slow direction of little variance shows only after this
        thin = (whiten @ candidates(sums @ whiten) for sums in halves)
        found = [np.hstack(pair) for pair in zip(found, thin, strict=True)]
    weights = np.hstack(found)
    scaled, offset = weights / sd[:, None], mean / sd @ weights
    series, _ = thinned(
        source.map(lambda b: b.values @ scaled - offset, len(offset)), source.n_draws
    )

    times, loadings = [], []
    for half, own in enumerate(np.split(series, 2, axis=2)):
        held_out = _half(own, lengths, 1 - half)
        fit = _fit(Source.of(*held_out))
        if fit is None:
            return np.nan, np.zeros(len(sd))
        # The slowest of many candidates looks slower than it is, by at most this factor.
        luck = (1 + np.sqrt(len(fit.times) * np.median(fit.times) / held_out[1].sum())) ** 2
        times.append(np.fmax(fit.times[-1] / luck, _crossed_time(*held_out)))
        loadings.append(found[half] @ fit.slowest)
    return source.n_draws / float(np.mean(times)), loadings[int(np.argmax(times))]


def _half(values: np.ndarray, lengths: np.ndarray, which: int) -> tuple[np.ndarray, np.ndarray]:
    """The first (0) or last (1) half of each of the padded chains, and its length."""
    starts = (lengths - lengths // 2) * which
    moved = np.array([np.roll(x, -start, axis=0) for x, start in zip(values, starts, strict=True)])
    return moved[:, : lengths.max() // 2], lengths // 2


def _crossed_time(values: np.ndarray, lengths: np.ndarray) -> float:
    """The time, in each half, of the combination that is slowest in the other."""
    halves, times = [_half(values, lengths, which) for which in (0, 1)], []
    for chosen_in, (other, counts) in (halves, halves[::-1]):
        chosen = _fit(Source.of(*chosen_in))
        measured = chosen and _fit(Source.of(other @ chosen.slowest[:, None], counts))
        times.append(measured.times[0] if measured else np.nan)
    return float(np.mean(times))


def _standard_sums(size: int, slab: Source) -> list[np.ndarray]:
    stats = column_stats(slab)
    values = (loaded(slab) - stats.mean) / stats.scale
    flat = pooled(values, slab.lengths)
    sd = np.sqrt(np.einsum("dp,dp->p", flat, flat) / len(flat)).astype(np.float32)
    return [sums / sd for sums in batch_sums(values, slab.lengths, size)]


def _whitening(source: Source) -> np.ndarray | None:
    if source.n_params > min(_MOST_WHITENED, source.n_draws // 4):
        return None
    moments = measure(source).moments(np.empty(0))
    return moments.basis.whiten * np.sqrt(np.diag(moments.covariance))[:, None]


class _Fit(NamedTuple):
    times: np.ndarray  # increasing
    slowest: np.ndarray  # in the columns' own units


def _fit(source: Source) -> _Fit | None:
    """The default estimate, if the draws support it."""
    scatter = measure(source)
    moments = scatter.moments(np.empty(0))
    basis = moments.basis
    if not 0 < basis.rank < source.n_draws / 3 or source.lengths.min() < 2:
        return None
    times, directions = np.linalg.eigh(auto.joint(scatter.chains, basis, Options()).value)
    slowest = np.zeros(source.n_params)
    slowest[moments.stats.usable] = basis.whiten @ directions[:, -1] / basis.scale
    return _Fit(times, slowest)


def _extrapolated_multi_ess(source: Source, own_times: np.ndarray) -> float:
    """Start from the columns' own times, and measure on nested subsets what dependence changes.

    A few shared factors change the first subset most. If each further column then brings the same
    change, so will the rest; if not, there is no telling.
    """
    n_params, log_times = source.n_params, np.log(own_times)
    largest = min(
        _SUBSET,
        int(source.n_draws / np.exp(log_times.mean()).clip(min=1)) // 6,
        source.n_draws // _DRAWS_A_DIMENSION,
    )
    if largest < 16:
        return np.nan
    order = np.random.default_rng(0).permutation(n_params)
    sizes, changes = np.array([1, 2, 4]) * (largest // 4), []
    for size in sizes:
        columns = np.sort(order[:size])
        fit = _fit(source.select(columns))
        if fit is None or len(fit.times) < size:  # fewer dimensions than columns, but how many?
            return np.nan
        changes.append(np.log(fit.times).sum() - log_times[columns].sum())
    earlier, later = np.diff(changes) / np.diff(sizes)
    if abs(later - earlier) * (1 - sizes[-1] / n_params) > _MOST_DOUBT:
        return np.nan
    change = changes[-1] + later * (n_params - sizes[-1])
    return float(source.n_draws / np.exp(log_times.mean() + change / n_params))
