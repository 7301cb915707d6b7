"""The influence of each block of draws on any statistic, from balanced half-samples.

Each half-sample holds half of the blocks twice, so it varies as a bootstrap sample does, and serves
for statistics that have no derivative. The halves are the rows of a Hadamard matrix (McCarthy
1969): one fewer than there are blocks, and orthogonal, so they give each influence exactly.
"""

import numpy as np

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
