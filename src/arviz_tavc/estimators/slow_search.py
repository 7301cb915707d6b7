"""The slowest combination of more parameters than a joint fit can take.

A search over so many directions always finds one that looks slow. So it is made in one half of
each chain, and what it finds is measured in the other.
"""

import numpy as np
from scipy import linalg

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
