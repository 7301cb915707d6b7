"""Sums of neighbouring draws, which show what happens over longer spans than a lag or two."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from arviz_tavc.estimators.blocks import Block, Chains, Partial, draw_sums, sums_of

# Sums as (chain, batch, param), after the chains and the first batch that they belong to.
Pieces = list[tuple[slice, int, np.ndarray]]

_GROWTH = 4  # from one batch size to the next


class Averaged(Chains):
    """A view of the means of `size` draws at a time, without each chain's remainder."""

    def __init__(self, base: Chains, size: int) -> None:
        self.base, self.size = base, size
        self.lengths, self.n_params = base.lengths // size, base.n_params

    def total(self, kernel: Callable[[Block], Partial], halo: int = 0) -> Partial:
        size = self.size

        def on_means(block: Block) -> dict[int, Partial]:
            length = block.length // size
            start = math.ceil(block.start / size)
            stop = min(math.ceil((block.start + block.size) / size), length)
            if start >= stop:
                return {}  # no batch starts here, and an empty dict adds nothing
            end = min(stop + halo, length)
            values = block.values[:, start * size - block.start : end * size - block.start]
            means = draw_sums(values.reshape(len(values), -1, size, values.shape[2])) / size
            return {0: kernel(Block(means, stop - start, start, length, block.first_chain))}

        return self.base.total(on_means, (halo + 1) * size - 1)[0]


def assemble(pieces: Pieces, lengths: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums as (chain, batch, param), and the number of draws in each; 0 is padding."""
    draws_left = lengths[:, None] - np.arange(0, lengths.max(), size)
    counts = np.minimum(np.maximum(draws_left, 0), size)
    sums = np.full((*counts.shape, pieces[0][2].shape[2]), 0.0)  # `zeros` faults each page twice
    for chains, first, piece in pieces:
        sums[chains, first : first + piece.shape[1]] += piece
    return sums, counts


def ever_longer(sums: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
    """Yield centred sums over the root of their counts, for ever longer batches up to whole chains.

    Each is (batch, param) with at least two batches. For white noise its rows are too.
    """
    mean = draw_sums(sums).sum(axis=0) / counts.sum()
    sums = sums - counts[..., None] * mean
    while np.count_nonzero(counts) > 1:
        batches = (sums / np.sqrt(np.maximum(counts, 1))[..., None]).reshape(counts.size, -1)
        yield batches if counts.all() else batches[counts.ravel() > 0]
        if counts.shape[1] == 1:
            return
        sums = sums_of(sums, _GROWTH)
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[1], _GROWTH), axis=1)
