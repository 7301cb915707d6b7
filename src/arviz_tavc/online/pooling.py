"""From the chains' records to the moments of all draws, as a batch call would measure them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc.analysis.column_stats import ColumnStats
from arviz_tavc.analysis.covariance import MIN_DRAWS_PER_PARAM, SampleCovariance
from arviz_tavc.analysis.matrix import Subspace, find_subspace
from arviz_tavc.analysis.pipeline import Analysis, analyse_estimate
from arviz_tavc.blocks.source import Source
from arviz_tavc.estimators.base import Estimate, symmetric
from arviz_tavc.estimators.split_chains import SplitChainMeans, split_chain_means
from arviz_tavc.inputs.input_warnings import repeats
from arviz_tavc.inputs.sampler_stats import RunMetadata
from arviz_tavc.online.chain_state import ChainState, RunningMoments, Snapshot, StoragePlan
from arviz_tavc.online.intake import Columns

# A chain takes part in the series of means once it has this many, the fewest that can vary.
_MIN_MEANS = 2


class Pool(NamedTuple):
    """What a stream's estimate is made from. The arrays are of the kept columns, standardised."""

    subspace: Subspace
    labels: np.ndarray
    metadata: RunMetadata
    states: list[Snapshot]
    origins: np.ndarray  # (chain, column): each chain's origin
    coarse: Source  # the means of each `span` draws, without the chains too short to have any
    span: int

    @property
    def moments(self) -> SampleCovariance:
        return self.subspace.kept

    def analyse(
        self, method: str, estimate: Estimate | None, mcse: np.ndarray | None = None
    ) -> Analysis:
        """Judge an estimate with the checks of a call on all the draws."""
        return analyse_estimate(
            method, self.subspace, estimate, self.labels, self.metadata, mcse=mcse
        )


def pool(
    chain_states: Sequence[ChainState],
    columns: Columns,
    plan: StoragePlan,
    metadata: RunMetadata,
    leave_out: bool,
) -> Pool:
    """Combine settled records. `leave_out` is for the parameters that the others determine."""
    states = [chain.current for chain in chain_states]
    running = [RunningMoments.read(state) for state in states]
    stats, origins = _column_stats(running, columns.epsilon)
    usable, lengths = np.flatnonzero(stats.usable), stats.lengths
    scale, span = stats.scale[usable], plan.span(int(lengths.max()))

    def series(chains: Sequence[int], span: int) -> tuple[np.ndarray, np.ndarray]:
        """Return padded means, each chain's measured from its own origin, and their numbers."""
        return _padded([chain_states[i].coarse(span, plan)[:, usable] / scale for i in chains])

    def first_draws() -> Source:
        """Return the single draws with which each record begins."""
        draws, counts = series(range(len(chain_states)), 1)
        return Source.of(draws + origins[:, None], counts)

    between = (stats.chain_means.T * lengths) @ stats.chain_means
    scatters = [own.scatter_in(scale, usable) for own in running]
    covariance = symmetric(sum(scatters) + between) / (lengths.sum() - 1)
    held = np.flatnonzero(lengths // span >= _MIN_MEANS).tolist()
    means, counts = series(held, span)
    coarse, split_means, within = Source.of(means + origins[held, None], counts), None, None
    if usable.size:
        split_means = _split_means(coarse, span, [np.diag(scatters[i]) / lengths[i] for i in held])
    if len(held) > 1 and lengths[held].min() >= MIN_DRAWS_PER_PARAM * len(usable):
        within = np.stack([scatters[i] / lengths[i] for i in held])

    # The checks get the values about a typical draw, as a wild one can put the mean far from all.
    starts = np.array([own.origin[usable] for own in running])
    offsets = starts - np.sort(starts, 0)[len(starts) // 2]
    uncentred = np.zeros((*means.shape[:2], len(stats.usable)))
    uncentred[..., usable] = means * scale + offsets[held, None]
    whole = SampleCovariance(
        Source.of(uncentred, counts),
        stats,
        coarse,
        variance=np.diag(covariance),
        split_means=split_means,
        span=span,
        held_chains=held,
        covariance=covariance,
        within=within,
        examples=lambda: max((chain.head for chain in chain_states), key=len)[:, usable],
    )
    subspace = find_subspace(whole, columns.labels, leave_out, first_draws)
    kept = np.flatnonzero(~subspace.left_out[usable])
    metadata = metadata.of_chains(held)
    return Pool(
        subspace, columns.labels, metadata, states, origins[:, kept], coarse.select(kept), span
    )


def find_copies(chain_states: Sequence[ChainState], plan: StoragePlan) -> dict[int, int]:
    """Map each record that repeats an earlier one to that one, by position."""
    running = [RunningMoments.read(chain.current) for chain in chain_states]
    if len({(x.origin + x.offset).tobytes() for x in running}) == len(running):
        return {}
    pairs = zip(chain_states, running, strict=True)
    return repeats([chain.coarse(1, plan) + x.origin for chain, x in pairs])


def _split_means(coarse: Source, span: int, variances: list[np.ndarray]) -> SplitChainMeans | None:
    """Return the split chains' batch means, with the spread of the draws and not of their means."""
    split = split_chain_means(coarse)
    if split is None or span == 1:
        return split
    has_batches = coarse.lengths >= np.sort(coarse.lengths)[-len(split.sizes)]
    missing = np.array(variances)[has_batches] - (split.squares - split.means**2).mean(axis=(1, 2))
    missing -= split.means.var(axis=(1, 2))
    return split._replace(squares=split.squares + missing[:, None, None])


def _column_stats(
    running: list[RunningMoments], epsilon: np.ndarray
) -> tuple[ColumnStats, np.ndarray]:
    lengths, origins, offsets, lows, highs = (
        np.stack([getattr(own, field) for own in running])
        for field in ("n", "origin", "offset", "low", "high")
    )
    stats = ColumnStats.of(lengths, origins + offsets, lows, highs, epsilon)
    # Beside a large mean, `origins + offsets` was rounded; these differences are not.
    usable = stats.usable
    scale = stats.scale[usable]
    origins, offsets = (origins - stats.mean)[:, usable] / scale, offsets[:, usable] / scale
    origins -= lengths / lengths.sum() @ (origins + offsets)
    return stats._replace(chain_means=origins + offsets), origins


def _padded(chains: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.array([len(chain) for chain in chains])
    values = np.zeros((len(chains), lengths.max(), chains[0].shape[1]))
    for row, chain in zip(values, chains, strict=True):
        row[: len(chain)] = chain
    return values, lengths
