"""From the chains' records to the moments of all draws, as a batch call would measure them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc.analysis.column_stats import ColumnStats
from arviz_tavc.analysis.covariance import Moments, Scatter
from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import pooled
from arviz_tavc.checks import disagreement, stuck
from arviz_tavc.checks.mixing import Mixing
from arviz_tavc.estimators.base import symmetric
from arviz_tavc.estimators.split_chains import SplitChainMeans, split_chain_means
from arviz_tavc.inputs.input_warnings import repeats
from arviz_tavc.inputs.sampler_stats import RunMetadata
from arviz_tavc.online.intake import Columns
from arviz_tavc.online.tally import Tally
from arviz_tavc.online.track import Plan, State, Track
from arviz_tavc.results.examined import SAMPLE_DRAWS, Examined, examine_scatter

_LEAST_MEANS = 2  # of a chain that takes part in the coarse series


class Pool(NamedTuple):
    """What an estimate is made from, in the columns of the joint figures, standardised."""

    run: Examined
    states: list[State]
    origins: np.ndarray  # (chain, column): each chain's origin
    coarse: Source  # the means of each `span` draws, without the chains too short to have any
    span: int

    @property
    def moments(self) -> Moments:
        return self.run.moments


def pool(
    tracks: Sequence[Track], columns: Columns, plan: Plan, origin: RunMetadata, leave_out: bool
) -> Pool:
    """Combine settled records. `leave_out` is for the parameters that follow from the others."""
    states = [track.state for track in tracks]
    tallies = [Tally.read(state) for state in states]
    stats, origins = _column_stats(tallies, columns.epsilon)
    usable, lengths = np.flatnonzero(stats.usable), stats.lengths
    scale, span = stats.scale[usable], plan.span(int(lengths.max()))

    def series(chains: Sequence[int], span: int) -> tuple[np.ndarray, np.ndarray]:
        """Each chain is measured from its own origin."""
        return _padded([tracks[i].coarse(span, plan)[:, usable] / scale for i in chains])

    def first_draws() -> np.ndarray:
        """Means would blur a curve, so take the single draws with which each record begins."""
        draws, counts = series(range(len(tracks)), 1)
        values = pooled(draws + origins[:, None], counts)
        return values[:: -(-len(values) // SAMPLE_DRAWS)]

    def examples() -> np.ndarray:
        return max((track.head for track in tracks), key=len)[:, usable]

    between = (stats.chain_means.T * lengths) @ stats.chain_means
    scatters = [tally.scatter_in(scale, usable) for tally in tallies]
    covariance = symmetric(sum(scatters) + between) / (lengths.sum() - 1)
    long = np.flatnonzero(lengths // span >= _LEAST_MEANS).tolist()
    means, counts = series(long, span)
    coarse, profile, within = Source.of(means + origins[long, None], counts), None, None
    if usable.size:
        profile = _profile(coarse, span, [np.diag(scatters[i]) / lengths[i] for i in long])
    if len(long) > 1 and lengths[long].min() >= 10 * len(usable):
        within = np.stack([scatters[i] / lengths[i] for i in long])

    whole = Scatter(stats, coarse, covariance, within, profile, examples)
    starts = np.array([tally.origin[usable] for tally in tallies])
    from_middle = (starts - np.sort(starts, 0)[len(starts) // 2]) / scale
    uncentred = Source.of(means + from_middle[long, None], counts)
    run = examine_scatter(whole, uncentred, columns.labels, first_draws, leave_out)
    kept = np.flatnonzero(~run.left_out)
    coarse = coarse.select(kept)
    run = run._replace(
        mixing=_find_mixing(run.moments, long, coarse, span),
        close=run.close and run.close._replace(span=span),
        metadata=origin._replace(sampler=origin.sampler and [origin.sampler[i] for i in long]),
    )
    return Pool(run, states, origins[:, kept], coarse, span)


def find_copies(tracks: Sequence[Track], plan: Plan) -> dict[int, int]:
    """Map each record that repeats an earlier one to that one, by position."""
    tallies = [Tally.read(track.state) for track in tracks]
    if len({(x.origin + x.offset).tobytes() for x in tallies}) == len(tallies):
        return {}
    pairs = zip(tracks, tallies, strict=True)
    return repeats([track.coarse(1, plan) + x.origin for track, x in pairs])


def _profile(coarse: Source, span: int, variances: list[np.ndarray]) -> SplitChainMeans | None:
    """Means have less spread than draws, and less in a fast chain; the tallies know the draws'."""
    profile = split_chain_means(coarse)
    if profile is None or span == 1 or len(profile.sizes) < len(variances):
        return profile
    missing = np.array(variances) - (profile.squares - profile.means**2).mean(axis=(1, 2))
    missing -= profile.means.var(axis=(1, 2))
    return profile._replace(squares=profile.squares + missing[:, None, None])


def _column_stats(tallies: list[Tally], epsilon: np.ndarray) -> tuple[ColumnStats, np.ndarray]:
    lengths, origins, offsets, lows, highs = (
        np.stack([getattr(tally, field) for tally in tallies])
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


def _find_mixing(moments: Moments, chains: list[int], coarse: Source, span: int) -> Mixing:
    """Look for stuck and disagreeing chains in the coarse series."""
    if not moments.basis.rank:
        return Mixing()
    stats = moments.stats._replace(
        lengths=moments.stats.lengths[chains],
        chain_means=moments.stats.chain_means[chains],
        chain_ranges=moments.stats.chain_ranges[chains],
    )
    moments = moments._replace(stats=stats)
    # Averaging shrinks the moves of a healthy chain, and this restores them.
    restored = coarse.map(lambda block: block.values * np.sqrt(span), coarse.n_params)
    still = [x._replace(time=x.time * span) for x in stuck.in_directions(restored, moments)]
    return Mixing(still, disagreement.in_directions(coarse, moments))
