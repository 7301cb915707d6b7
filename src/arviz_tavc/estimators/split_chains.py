"""The level and spread of each chain over time, in a few batches, summed along another pass."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains, sums_of
from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import assemble, every, pick, step_for

BATCHES_A_PIECE = 8
_LEAST_BATCH = 6  # draws; in shorter chains, centring a piece on its own mean hides the noise
_ENOUGH_DRAWS = 2**14
_MOST_GATHERED = 2**20  # values


class SplitChainMeans(NamedTuple):
    """Each chain is cut into halves, or a lone one into quarters, and these pieces into batches."""

    means: np.ndarray  # (chain, piece, batch, param)
    squares: np.ndarray  # the means of the squared values
    sizes: np.ndarray  # (chain,), the draws in a batch; chains that are too short are left out


class _Profiler(NamedTuple):
    """A kernel, and what to make of its total."""

    lengths: np.ndarray
    step: int

    @classmethod
    def of(cls, chains: Chains) -> Self:
        longest_step = max(int(chains.lengths.min()) // 512, 1)
        return cls(chains.lengths, min(step_for(chains, _ENOUGH_DRAWS), longest_step))

    @property
    def n_batches(self) -> int:
        return BATCHES_A_PIECE * (4 if len(self.lengths) == 1 else 2)

    def batch_means(self, block: Block) -> list[tuple[slice, int, np.ndarray]]:
        part = every(self.step, block)
        size = part.length // self.n_batches
        values = part.values[:, : max(size * self.n_batches - part.start, 0)]
        if size < _LEAST_BATCH or not values.size:
            return []
        sums = np.stack([sums_of(x, size, part.start) for x in (values, values**2)])
        return [(part.chains, part.start // size, sums / size)]

    def profile(self, partials: list[tuple[slice, int, np.ndarray]]) -> SplitChainMeans | None:
        if not partials:
            return None
        n_params = partials[0][2].shape[-1]
        both = np.zeros((2, len(self.lengths), self.n_batches, n_params))
        for chains, first, means in partials:
            both[:, chains, first : first + means.shape[2]] += means
        sizes = -(-self.lengths // self.step) // self.n_batches
        long = sizes >= _LEAST_BATCH
        means, squares = both[:, long].reshape(2, long.sum(), -1, BATCHES_A_PIECE, n_params)
        return SplitChainMeans(means, squares, sizes[long])


def split_chain_means(chains: Chains) -> SplitChainMeans | None:
    profiler = _Profiler.of(chains)
    return profiler.profile(chains.total(profiler.batch_means))


def total_with_split_means(
    chains: Chains, kernel: Callable[[Block], Any]
) -> tuple[Any, SplitChainMeans | None]:
    """Make one pass for both."""
    profiler = _Profiler.of(chains)
    if profiler.step == 1 or chains.n_draws // profiler.step * chains.n_params > _MOST_GATHERED:
        total, batches = chains.total(lambda block: (kernel(block), profiler.batch_means(block)))
        return total, profiler.profile(batches)
    # A few draws of each block are quicker to copy than to sum there.
    total, picks = chains.total(lambda block: (kernel(block), pick(profiler.step, block)))
    return total, split_chain_means(Source.of(*assemble(picks, chains, profiler.step)))
