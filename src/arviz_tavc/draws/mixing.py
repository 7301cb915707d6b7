"""Chains that are stuck, or that disagree with each other."""

from typing import NamedTuple

import numpy as np

from arviz_tavc.draws.survey import Survey
from arviz_tavc.estimators.batch_means import batch_means
from arviz_tavc.estimators.blocks import Block, Chains, diagonal_sum
from arviz_tavc.estimators.options import Options

_STILL, _MOVE = 1e-6, 1e-3  # of a standardised value
_CONVINCING_MOVES = 20  # missed moves; fewer can be a rare event's bad luck


class Stuck(NamedTuple):
    """A direction in which some chains stand still while others move."""

    direction: np.ndarray  # in whitened coordinates, of length 1
    time: float


def stuck_times(chains: Chains, still: np.ndarray) -> np.ndarray:
    """Return the least autocorrelation time of each column, given which chains stand still in it.

    Autocovariances miss a chain that is stuck near the mean. It is one draw repeated n times, so
    it adds n² / N to the autocorrelation time.
    """
    times = np.zeros(chains.n_params)
    suspects = np.flatnonzero(still.any(axis=0))
    if suspects.size:
        moves = chains.select(suspects).total(_count_moves, halo=1)
        lengths = chains.lengths[:, None].astype(float)
        stuck = still[:, suspects] & (moves * lengths / chains.n_draws > _CONVINCING_MOVES)
        times[suspects] = (stuck * lengths**2).sum(axis=0) / chains.n_draws
    return times


def _count_moves(block: Block) -> np.ndarray:
    return (abs(np.diff(block.values, axis=1)) > _MOVE).sum(axis=(0, 1))


def still_columns(survey: Survey) -> np.ndarray:
    return survey.chain_ranges < _STILL


def still_directions(within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From whitened (chain, rank, rank) covariances, return directions and who is still in each."""
    frozen = np.linalg.eigvalsh(within)[:, 0] < 100 * _STILL**2
    if not frozen.any():
        return np.empty((within.shape[1], 0)), np.empty((len(within), 0), bool)
    directions = np.linalg.eigh(within[frozen])[1][:, :, 0].T
    return directions, np.einsum("rk,crs,sk->ck", directions, within, directions) < 100 * _STILL**2


def between_share(chain_means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each column's variance between chains, from centred (chain, param) means."""
    return lengths / lengths.sum() @ chain_means**2


def disagreeing(
    chains: Chains, chain_means: np.ndarray, variance: np.ndarray | float, searched: int
) -> np.ndarray:
    """Tell for each column if the chains' means differ by more than their own noise explains.

    A column that is the worst of `searched` dimensions differs more by chance alone.
    """
    n_chains = len(chains.lengths)
    share = between_share(chain_means, chains.lengths) / variance
    verdict = share > 0.9
    if n_chains == 1:
        return verdict
    # Twice the far edge of the spectrum of a Wishart matrix, as the noise is itself estimated.
    chance = 2 * (np.sqrt(searched) + np.sqrt(n_chains - 1) + 3) ** 2 / chains.n_draws
    suspects = np.flatnonzero(~verdict & (share > max(0.01, chance)))
    # In a short chain, centring on its own mean hides most of the noise.
    if suspects.size and chains.lengths.min() >= 100:
        means = chain_means[:, None, suspects]
        within = chains.select(suspects).map(lambda b: b.values - means[b.chains], len(suspects))
        size = min(int(chains.lengths.min()) // 8, 4096)
        add_up, halo, _ = batch_means(chains.lengths, {size: 1}, Options())
        noise = within.total(lambda block: add_up(block, diagonal_sum), halo)
        verdict[suspects] = (share * variance)[suspects] > chance * noise
    return verdict
