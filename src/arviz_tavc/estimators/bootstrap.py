"""Two resampling schemes for errors that have no formula.

Balanced half-samples (McCarthy 1969) give the influence of each block of draws on any statistic,
even one with no derivative. Each holds half of the blocks twice, so it varies as a bootstrap sample
does. The halves are the rows of a Hadamard matrix, which are orthogonal, so they give each
influence exactly.

The multiplier bootstrap (Chernozhukov, Chetverikov and Kato 2013) gives the distribution of the
largest of many correlated |t| statistics, in time linear in their number. It weights batch means by
normal noise, which keeps the errors' correlations. The noise is fixed, so results repeat.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

# The numbers of blocks. Each is a multiple of 4 and one more than a prime (Paley 1933).
_HADAMARD_ORDERS = (4, 8, 12, 24, 48, 72, 108, 132, 168, 192)
_MIN_BLOCK_SIZE = 4  # draws, so that blocks which differ by a draw still weigh about the same

# These trade the precision of the simulated maxima for time.
_MULTIPLIER_BATCHES = 256
_REPLICATES = 4096
_MIN_REPLICATES_BEYOND = 20  # a quantile of the maxima with fewer beyond it is not used


def design(n_draws: int) -> np.ndarray:
    """Return the signs that pick each half-sample's blocks, as (half-sample, block)."""
    n_blocks = max(n for n in _HADAMARD_ORDERS if n <= max(n_draws // _MIN_BLOCK_SIZE, 4))
    prime = n_blocks - 1
    residues = np.full(prime, -1)
    residues[np.arange(1, prime) ** 2 % prime] = 1
    shifts = (np.arange(prime) - np.arange(prime)[:, None]) % prime
    signs = np.column_stack([residues[shifts], np.ones(prime, int)])
    # In a shuffled order, what is not linear in the blocks adds white noise to their influences.
    return signs[:, np.random.default_rng(0).permutation(n_blocks)]


def half_sample(signs: np.ndarray, n_draws: int) -> np.ndarray:
    """Return the indices of one half-sample of `n_draws` draws, with all chains end to end."""
    blocks = np.array_split(np.arange(n_draws), np.arange(1, len(signs)) * n_draws // len(signs))
    twice = [np.tile(block, 2) for block, sign in zip(blocks, signs, strict=True) if sign > 0]
    indices = np.concatenate(twice)
    return indices[np.arange(n_draws) * len(indices) // n_draws]  # blocks differ by a draw


def influences(signs: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Turn (half-sample, statistic) deviations into (block, statistic) influences.

    The mean of a statistic's influences has the same Monte Carlo error as the statistic.
    """
    return signs.T @ (deviations - deviations.mean(axis=0))


class Largest(NamedTuple):
    """Simulated maxima of absolute normal scores."""

    maxima: np.ndarray | float = 0.0
    n_series: int = 0

    def plus(self, other: "Largest") -> "Largest":
        """Return the maxima over both sets of series."""
        return Largest(np.maximum(self.maxima, other.maxima), self.n_series + other.n_series)

    def independent_count(self, prob: float = 0.95) -> float:
        """Return how many independent statistics would have the same quantile at `prob`."""
        if self.n_series <= 1:
            return 1.0
        if (1 - prob) * _REPLICATES < _MIN_REPLICATES_BEYOND:  # so err on the wide side
            return float(self.n_series)
        risk_of_one = 2 * special.ndtr(-np.quantile(self.maxima, prob))
        return float(np.clip(math.log(prob) / math.log1p(-risk_of_one), 1, self.n_series))

    def risk_of_each(self, prob: float) -> float:
        """Return each interval's error rate at which all hold with probability `prob` (Šidák)."""
        return -math.expm1(math.log(prob) / self.independent_count(prob))


def unit_batches(series: np.ndarray, n_batches: int = _MULTIPLIER_BATCHES) -> np.ndarray:
    """Return centred (batch, column) sums of (draw, column) values; each column has length 1."""
    edges = np.unique(np.arange(n_batches) * len(series) // n_batches)
    sums = np.add.reduceat(series - series.mean(axis=0), edges, axis=0)
    return sums / np.maximum(np.linalg.norm(sums, axis=0), np.finfo(float).tiny)


def simulate_largest(batches: np.ndarray) -> Largest:
    """Simulate the largest absolute score among the columns of `unit_batches`."""
    batches = batches[:, batches.any(axis=0)].astype(np.float32)
    if not batches.size:
        return Largest()
    scores = _noise()[:, : len(batches)] @ batches
    return Largest(np.abs(scores, out=scores).max(axis=1), batches.shape[1])


@cache
def _noise() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_REPLICATES, _MULTIPLIER_BATCHES), np.float32)
