"""Chains that stand still while others move."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.analysis.column_stats import ColumnStats
from arviz_tavc.analysis.covariance import Moments
from arviz_tavc.blocks.chains import Block, Chains
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding

_STILL, _MOVE = 1e-6, 1e-3  # of a standardised value
_CONVINCING_MOVES = 20  # missed moves; fewer can be a rare event's bad luck


class Stuck(NamedTuple):
    """A direction in which some chains stand still."""

    direction: np.ndarray  # in whitened coordinates, of length 1
    time: float  # the least autocorrelation time that this leaves


def check(run: Evidence) -> Iterator[Finding]:
    if run.stuck.size:
        names = run.names(run.stuck)
        message = (
            f"A chain is stuck in {listing(names)}: it stands still where others move, and counts "
            "as a single draw. Look at the trace, then tune longer or reparametrise."
        )
        yield Finding("stuck", "unreliable", names, message, passing=True)


def in_columns(chains: Chains, stats: ColumnStats) -> np.ndarray:
    """Return the least autocorrelation time of each column; 0 where no chain is stuck."""
    return _least_times(chains, stats.chain_ranges < _STILL)


def in_directions(chains: Chains, moments: Moments) -> list[Stuck]:
    """Look in the parameters, and else in their combinations."""
    basis, within = moments.basis, moments.within
    times, directions = in_columns(chains, moments.stats), basis.colour
    if within is not None and not (moments.stats.chain_ranges < _STILL).any():
        directions, still = _still_directions(basis.whiten.T @ within @ basis.whiten)
        times = _least_times(chains.project(basis.whiten @ directions), still)
    return [
        Stuck(directions[:, k] / np.linalg.norm(directions[:, k]), times[k])
        for k in np.flatnonzero(times)
    ]


def _least_times(chains: Chains, still: np.ndarray) -> np.ndarray:
    """Autocovariances miss a chain that is stuck near the mean.

    It is one draw repeated n times, so it adds n² / N to the autocorrelation time.
    """
    times = np.zeros(chains.n_params)
    suspects = np.flatnonzero(still.any(axis=0))
    if suspects.size:
        moves = chains.select(suspects).total(_count_moves, overlap=1)
        lengths = chains.lengths[:, None].astype(float)
        stuck = still[:, suspects] & (moves * lengths / chains.n_draws > _CONVINCING_MOVES)
        times[suspects] = (stuck * lengths**2).sum(axis=0) / chains.n_draws
    return times


def _count_moves(block: Block) -> np.ndarray:
    return (abs(np.diff(block.values, axis=1)) > _MOVE).sum(axis=(0, 1))


def _still_directions(within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From whitened (chain, rank, rank) covariances, return directions and who is still in each."""
    frozen = np.linalg.eigvalsh(within)[:, 0] < 100 * _STILL**2
    if not frozen.any():
        return np.empty((within.shape[1], 0)), np.empty((len(within), 0), bool)
    directions = np.linalg.eigh(within[frozen])[1][:, :, 0].T
    return directions, np.einsum("rk,crs,sk->ck", directions, within, directions) < 100 * _STILL**2
