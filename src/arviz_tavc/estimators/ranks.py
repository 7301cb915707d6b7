"""The rank-normalised R-hat and the bulk and tail ESS of Vehtari and others (2021).

Values are (chain, draw, param), and chains shorter than the longest are padded with anything.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import pooled, uniform_ranks
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Options

# The tail ESS is that of the share of draws in the outer 5%, as in the paper.
TAIL_SHARE = 0.05


class RankEss(NamedTuple):
    """Each array is (3, param): for the bulk, the lower tail and the upper tail."""

    ess: np.ndarray  # that of all the draws where a series is constant, as at a tie
    dof: np.ndarray


def chain_ranks(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Replace each value by its rank among all draws, between 0 and 1. The padding gets 0.5."""
    ranks = np.full(values.shape, 0.5)
    ranks[np.arange(values.shape[1]) < lengths[:, None]] = uniform_ranks(pooled(values, lengths))
    return ranks


def r_hat(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each column's split R-hat: the larger of those of its ranks and its folded ranks."""
    folded = abs(values - np.median(pooled(values, lengths), axis=0))
    both = special.ndtri(chain_ranks(np.dstack([values, folded]), lengths))
    return np.fmax(*split_r_hat(both, lengths).reshape(2, -1))


def split_r_hat(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Compare the first and last draws of each chain, as many as half of the shortest has."""
    half = int(lengths.min()) // 2
    last = values[np.arange(len(values))[:, None], lengths[:, None] + np.arange(-half, 0)]
    halves = np.concatenate([values[:, :half], last])
    within, between = halves.var(axis=1, ddof=1).mean(axis=0), halves.mean(axis=1).var(0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((half - 1) / half + between / within)


def rank_ess(ranks: np.ndarray, lengths: np.ndarray) -> RankEss:
    """Apply the default estimator to the normal scores, and to being in either tail."""
    series = np.dstack([special.ndtri(ranks), ranks < TAIL_SHARE, ranks > 1 - TAIL_SHARE])
    flat, n_draws = pooled(series, lengths), int(lengths.sum())
    variance = flat.var(axis=0, ddof=1)
    ess, dof = np.full((2, series.shape[2]), float(n_draws))
    if (varies := variance > 0).any():
        centred = Source.of((series - flat.mean(axis=0))[..., varies], lengths)
        tavc, dof[varies], _ = auto.marginal(centred, Options())
        ess[varies] = n_draws * variance[varies] / tavc
    return RankEss(ess.reshape(3, -1), dof.reshape(3, -1))
