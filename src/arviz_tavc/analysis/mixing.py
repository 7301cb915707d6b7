"""Find where chains are stuck or disagree. Estimates are repaired there, and the checks say so."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc.analysis.column_stats import Moments
from arviz_tavc.analysis.covariance import SampleCovariance
from arviz_tavc.blocks.chains import Block, Chains, diagonal_sum
from arviz_tavc.estimators.base import Options
from arviz_tavc.estimators.between_chains import between_variance, chain_scores, chance_limit
from arviz_tavc.estimators.quadratic import batch_means

# In standardised values, which span about 1: a chain with a smaller range stands still, and a
# larger step than the second is a move. The gap between them is far above rounding.
_STILL_RANGE = 1e-6
_MIN_MOVE = 1e-3
# A chain is stuck if it missed this many moves. Fewer can be a rare event's bad luck.
_MIN_MISSED_MOVES = 20
# Chains with more than this share of the variance between them disagree, however slow they are.
_MAX_BETWEEN_SHARE = 0.9
# With less than this share (an R-hat of 1.005) they agree, however long they are.
_MIN_BETWEEN_SHARE = 0.01
# In between, the share is compared with the noise of batch means within each chain. In a shorter
# chain than this, centring on its own mean hides most of that noise.
_MIN_CHAIN_LENGTH = 100
_BATCHES_PER_CHAIN = 8
_MAX_BATCH_SIZE = 4096  # which bounds the draws that a block must hold
# A single column gets the margin for chance of the worst of this many, as there are usually more.
_COLUMN_MARGIN = 4


class StuckDirection(NamedTuple):
    direction: np.ndarray  # in whitened coordinates, of length 1
    min_time: float  # the least autocorrelation time that the stuck chains leave


class Mixing(NamedTuple):
    """The whitened directions in which the chains fail to mix."""

    stuck: Sequence[StuckDirection] = ()
    disagreement: np.ndarray | None = None


def find_mixing(moments: SampleCovariance) -> Mixing:
    if not moments.basis.rank:
        return Mixing()
    return Mixing(_stuck_directions(moments), _disagreeing_direction(moments))


def stuck_chain_times(moments: Moments) -> np.ndarray:
    """Return each usable column's least autocorrelation time; 0 where no chain is stuck."""
    return _min_times(moments.chains, _is_still(moments), moments.span)


def disagreement(moments: Moments) -> np.ndarray:
    """Return each usable column's share of variance between the chains; 0 if it is only noise."""
    means = moments.stats.chain_means[moments.held_chains]
    share = between_variance(means, moments.chains.lengths) / moments.variance
    return share * _disagree(moments.chains, means, moments.variance, _COLUMN_MARGIN)


def _is_still(moments: Moments) -> np.ndarray:
    return moments.stats.chain_ranges[moments.held_chains] < _STILL_RANGE


def _stuck_directions(moments: SampleCovariance) -> list[StuckDirection]:
    """Look in the parameters, and else in their combinations."""
    basis = moments.basis
    times, directions = stuck_chain_times(moments), basis.colour
    if moments.within is not None and not _is_still(moments).any():
        directions, is_still = _still_directions(basis.whiten.T @ moments.within @ basis.whiten)
        along = moments.chains.project(basis.whiten @ directions)
        times = _min_times(along, is_still, moments.span)
    return [
        StuckDirection(directions[:, k] / np.linalg.norm(directions[:, k]), times[k])
        for k in np.flatnonzero(times)
    ]


def _min_times(chains: Chains, is_still: np.ndarray, span: int) -> np.ndarray:
    """Count a stuck chain as one draw repeated n times, which adds n² / N to the time.

    Autocovariances miss such a chain if it is stuck near the mean.
    """
    times = np.zeros(chains.n_params)
    suspects = np.flatnonzero(is_still.any(axis=0))

    def count_moves(block: Block) -> np.ndarray:
        # Averaging over `span` draws shrinks the moves of a sound chain.
        return (abs(np.diff(block.values, axis=1)) > _MIN_MOVE / np.sqrt(span)).sum(axis=(0, 1))

    if suspects.size:
        moves = chains.select(suspects).total(count_moves, overlap=1)
        lengths = chains.lengths[:, None].astype(float)
        is_stuck = is_still[:, suspects] & (moves * lengths / chains.n_draws > _MIN_MISSED_MOVES)
        times[suspects] = span * (is_stuck * lengths**2).sum(axis=0) / chains.n_draws
    return times


def _still_directions(within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From whitened (chain, rank, rank) covariances, return directions and who is still in each."""
    max_variance = (10 * _STILL_RANGE) ** 2  # The sd is about a tenth of the standardised range.
    has_one = np.linalg.eigvalsh(within)[:, 0] < max_variance
    if not has_one.any():
        return np.empty((within.shape[1], 0)), np.empty((len(within), 0), bool)
    directions = np.linalg.eigh(within[has_one])[1][:, :, 0].T
    return directions, np.einsum("rk,crs,sk->ck", directions, within, directions) < max_variance


def _disagreeing_direction(moments: SampleCovariance) -> np.ndarray | None:
    """Return the whitened direction in which the chains differ most, if they disagree in it."""
    chains, basis = moments.chains, moments.basis
    # With hardly more draws than dimensions, some direction separates any chains.
    if len(chains.lengths) == 1 or chains.n_draws < 4 * basis.rank:
        return None
    means = moments.stats.chain_means[moments.held_chains] @ basis.whiten
    widest = np.linalg.svd(chain_scores(means, chains.lengths), full_matrices=False)[2][:1].T
    along = chains.project(basis.whiten @ widest)
    return widest[:, 0] if _disagree(along, means @ widest, 1.0, basis.rank)[0] else None


def _disagree(
    chains: Chains, chain_means: np.ndarray, variance: np.ndarray | float, n_searched: int
) -> np.ndarray:
    """Test each column. One that is the worst of `n_searched` differs more by chance alone."""
    n_chains, between = len(chains.lengths), between_variance(chain_means, chains.lengths)
    share = between / variance
    is_apart = share > _MAX_BETWEEN_SHARE
    if n_chains == 1 or chains.lengths.min() < _MIN_CHAIN_LENGTH:
        return is_apart
    chance = chance_limit(n_searched, n_chains - 1) / chains.n_draws
    suspects = np.flatnonzero(~is_apart & (share > max(_MIN_BETWEEN_SHARE, chance)))
    if suspects.size:
        means = chain_means[:, None, suspects]
        within = chains.select(suspects).map(lambda b: b.values - means[b.chains], len(suspects))
        size = min(int(chains.lengths.min()) // _BATCHES_PER_CHAIN, _MAX_BATCH_SIZE)
        add_up, overlap, _ = batch_means(chains.lengths, {size: 1}, Options())
        noise = within.total(lambda block: add_up(block, diagonal_sum), overlap)
        is_apart[suspects] = between[suspects] > chance * noise
    return is_apart
