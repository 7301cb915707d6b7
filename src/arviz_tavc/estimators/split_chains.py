"""Batch means of the split chains, and their analysis of variance.

As for split R-hat (Gelman and others 2013), each chain is cut into halves, so that a drift shows as
a disagreement. A lone chain is cut into quarters. The batches within a part measure its noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains, sums_of
from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import assemble, every, pick, step_for

# Enough for 7 degrees of freedom in each part, and few enough that a batch outlasts the memory.
BATCHES_PER_PART = 8
# With fewer draws in a batch, centring a part on its own mean hides its noise.
_MIN_BATCH_SIZE = 6
# A long run is thinned to about this many draws, which show a difference of 0.1 sd clearly.
_ENOUGH_DRAWS = 2**14
# Thinning leaves each chain at least this many draws, which fill its batches.
_MIN_THINNED_LENGTH = 512
# Up to this many thinned values (8 MB) are gathered in memory, which is faster than summing there.
_MAX_GATHERED_VALUES = 2**20
# The noise of a part is scaled up by at most 1 / (1 - this), where batches are too short.
_MAX_BATCH_SHARE = 0.9


class SplitChainMeans(NamedTuple):
    """Chains that are too short to fill their batches are left out."""

    means: np.ndarray  # (chain, part, batch, param)
    squares: np.ndarray  # the means of the squared values
    sizes: np.ndarray  # (chain,), the draws in a batch


class _Batching(NamedTuple):
    """How the chains are thinned and cut into batches."""

    lengths: np.ndarray
    step: int

    @classmethod
    def of(cls, chains: Chains) -> Self:
        longest_step = max(int(chains.lengths.min()) // _MIN_THINNED_LENGTH, 1)
        return cls(chains.lengths, min(step_for(chains, _ENOUGH_DRAWS), longest_step))

    @property
    def n_batches(self) -> int:
        return BATCHES_PER_PART * (4 if len(self.lengths) == 1 else 2)

    def batch_means(self, block: Block) -> list[tuple[slice, int, np.ndarray]]:
        """Return the block's chains, its first batch, and its share of the batches' means."""
        part = every(self.step, block)
        size = part.length // self.n_batches
        values = part.values[:, : max(size * self.n_batches - part.start, 0)]
        if size < _MIN_BATCH_SIZE or not values.size:
            return []
        sums = np.stack([sums_of(x, size, part.start) for x in (values, values**2)])
        return [(part.chains, part.start // size, sums / size)]

    def combine(self, shares: list[tuple[slice, int, np.ndarray]]) -> SplitChainMeans | None:
        if not shares:
            return None
        n_params = shares[0][2].shape[-1]
        both = np.zeros((2, len(self.lengths), self.n_batches, n_params))
        for chains, first, means in shares:
            both[:, chains, first : first + means.shape[2]] += means
        sizes = -(-self.lengths // self.step) // self.n_batches
        long = sizes >= _MIN_BATCH_SIZE
        means, squares = both[:, long].reshape(2, long.sum(), -1, BATCHES_PER_PART, n_params)
        return SplitChainMeans(means, squares, sizes[long])


def split_chain_means(chains: Chains) -> SplitChainMeans | None:
    """Return None if all chains are too short."""
    batching = _Batching.of(chains)
    return batching.combine(chains.total(batching.batch_means))


def total_with_split_means(
    chains: Chains, kernel: Callable[[Block], Any]
) -> tuple[Any, SplitChainMeans | None]:
    """Return `chains.total(kernel)` and `split_chain_means(chains)` from one pass."""
    batching = _Batching.of(chains)
    n_thinned_values = chains.n_draws // batching.step * chains.n_params
    if batching.step == 1 or n_thinned_values > _MAX_GATHERED_VALUES:
        total, shares = chains.total(lambda block: (kernel(block), batching.batch_means(block)))
        return total, batching.combine(shares)
    total, picks = chains.total(lambda block: (kernel(block), pick(batching.step, block)))
    return total, split_chain_means(Source.of(*assemble(picks, chains, batching.step)))


class VarianceAnalysis(NamedTuple):
    """How each column's variance divides among the parts of the chains."""

    share: np.ndarray  # that lies between the parts
    f_ratio: np.ndarray  # that variance, over what the noise within the parts explains
    is_drift: np.ndarray  # whether it lies within the chains more than between them


def analyse_variance(
    means: np.ndarray, sizes: np.ndarray, variance: np.ndarray
) -> VarianceAnalysis:
    """Analyse (chain, part, batch, column) means. `sizes` has the batch size of each chain."""
    n_chains, parts_per_chain, _, _ = means.shape
    weights, n_parts = sizes / sizes.sum(), n_chains * parts_per_chain

    def mean_square(deviations: np.ndarray) -> np.ndarray:
        flat = deviations.reshape(n_chains, -1, deviations.shape[-1])
        return weights @ np.einsum("cip,cip->cp", flat, flat) / flat.shape[1]

    parts = means.sum(axis=2, keepdims=True) / BATCHES_PER_PART
    chains = parts.sum(axis=1, keepdims=True) / parts_per_chain
    over_time = mean_square(parts - chains)
    across = mean_square(chains - weights @ chains[:, 0, 0])
    between, batches = over_time + across, mean_square(means - parts)
    # Batches that hold much of the variance are shorter than the chain's memory, and miss noise.
    batch_share = np.minimum(batches / np.maximum(variance - between, 1e-300), _MAX_BATCH_SHARE)
    by_chance = batches / (1 - batch_share) / (BATCHES_PER_PART - 1) * (n_parts - 1) / n_parts
    f_ratio = between / np.maximum(by_chance, 1e-12 * variance)
    return VarianceAnalysis(between / variance, f_ratio, over_time > 2 * across)
