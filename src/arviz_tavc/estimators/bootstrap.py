"""Resampling schemes for errors that have no formula."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

# The influence of each block of draws on any statistic, from balanced half-samples.
#
# Each half-sample holds half of the blocks twice, so it varies as a bootstrap sample does, and
# serves for statistics that have no derivative. The halves are the rows of a Hadamard matrix
# (McCarthy 1969): one fewer than there are blocks, and orthogonal, so they give each influence
# exactly.

_ORDERS = (4, 8, 12, 24, 48, 72, 108, 132, 168, 192)  # each one more than a prime
_LEAST_BLOCK = 4


def design(n_draws: int) -> np.ndarray:
    """Return (half-sample, block) signs, by Paley's construction."""
    n_blocks = max(order for order in _ORDERS if order <= max(n_draws // _LEAST_BLOCK, 4))
    prime = n_blocks - 1
    residues = np.full(prime, -1)
    residues[np.arange(1, prime) ** 2 % prime] = 1
    shifts = (np.arange(prime) - np.arange(prime)[:, None]) % prime
    signs = np.column_stack([residues[shifts], np.ones(prime, int)])
    # In a shuffled order, what is not linear in the blocks adds white noise to their influences.
    return signs[:, np.random.default_rng(0).permutation(n_blocks)]


def half_sample(signs: np.ndarray, n_draws: int) -> np.ndarray:
    """Return the places of `n_draws` draws, among all chains end to end."""
    blocks = np.array_split(np.arange(n_draws), np.arange(1, len(signs)) * n_draws // len(signs))
    twice = [np.tile(block, 2) for block, sign in zip(blocks, signs, strict=True) if sign > 0]
    places = np.concatenate(twice)
    return places[np.arange(n_draws) * len(places) // n_draws]  # blocks differ by a draw


def influences(signs: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """From (half-sample, statistic) changes to (block, statistic) values whose mean errs alike."""
    return signs.T @ (deviations - deviations.mean(axis=0))


# The largest of many correlated |t| statistics, in time linear in their number.
#
# The means of batches, weighted by normal noise, have the errors' correlations (the multiplier
# bootstrap of Chernozhukov, Chetverikov and Kato 2013). The noise is fixed, so results repeat.

_MULTIPLIER_BATCHES, _REPLICATES = 256, 4096


class Largest(NamedTuple):
    """Simulated maxima of absolute normal scores."""

    maxima: np.ndarray | float = 0.0
    n_series: int = 0

    def plus(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.maxima, other.maxima), self.n_series + other.n_series)

    def independent_count(self, prob: float = 0.95) -> float:
        """Return how many independent statistics would have the same quantile at `prob`."""
        if self.n_series <= 1:
            return 1.0
        if (1 - prob) * _REPLICATES < 20:  # beyond the simulation, so err wide
            return float(self.n_series)
        risk_of_one = 2 * special.ndtr(-np.quantile(self.maxima, prob))
        return float(np.clip(math.log(prob) / math.log1p(-risk_of_one), 1, self.n_series))

    def risk_of_each(self, prob: float) -> float:
        return -math.expm1(math.log(prob) / self.independent_count(prob))


def unit_batches(series: np.ndarray, n_batches: int = _MULTIPLIER_BATCHES) -> np.ndarray:
    """Return centred (batch, column) sums of (draw, column) values; each column has length 1."""
    edges = np.unique(np.arange(n_batches) * len(series) // n_batches)
    sums = np.add.reduceat(series - series.mean(axis=0), edges, axis=0)
    return sums / np.maximum(np.linalg.norm(sums, axis=0), np.finfo(float).tiny)


def simulate_largest(batches: np.ndarray) -> Largest:
    batches = batches[:, batches.any(axis=0)].astype(np.float32)
    if not batches.size:
        return Largest()
    scores = _noise()[:, : len(batches)] @ batches
    return Largest(np.abs(scores, out=scores).max(axis=1), batches.shape[1])


@cache
def _noise() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_REPLICATES, _MULTIPLIER_BATCHES), np.float32)
