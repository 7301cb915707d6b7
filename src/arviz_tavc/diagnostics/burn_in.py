"""A suggested warm-up length, from the chains' averaged trace."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy import special

from arviz_tavc._keywords import SELECTION_KEYWORDS, SelectionKeywords, shows_keywords
from arviz_tavc._messages import check_keywords, listing, warn
from arviz_tavc.analysis.column_stats import ColumnStats, column_stats
from arviz_tavc.analysis.pipeline import analyse
from arviz_tavc.blocks.chains import Block
from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.checks import check_reading
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import LEAST_DRAWS, Draws, after, only, read_draws
from arviz_tavc.inputs.sampler_stats import RunMetadata
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.results.format import require_draws

_BINS = 512
# Bins merged, merged bins to a window, and what raises the alarm in one. The coarser looks are for
# a small shift that lasts, so they pass over a lone outlier.
_LOOKS = ((1, 8, np.mean), (4, 5, np.median), (16, 3, np.median))
_FALSE_ALARM = 0.01
_SETTLED = 2  # a mean square; dropping a point beyond it shrinks the standard error of the rest
_LEAST_DOF = 5  # or a drift through the whole run would excuse itself
_RANKED_DRAWS = 4096
_BEYOND = np.arange(1, 40)  # scores past the most extreme of those draws


class _Traces(NamedTuple):
    """Totals over all chains in bins of `width` draws: each column's level, then its spread."""

    sums: np.ndarray  # (bin, 2 * column)
    counts: np.ndarray  # (bin, 1)
    width: int


@shows_keywords
def burn_in(data: Any, **kwargs: Unpack[SelectionKeywords]) -> int:
    """Suggest how many draws to drop from the start of each chain.

    Each draw is given the normal score of its rank in the second half of the run, so that heavy
    tails are not taken for a far start. The chains' scores are averaged draw by draw, and so are
    their sizes, in which starts on opposite sides do not cancel. The warm-up lasts until both
    traces of every parameter vary as they do in the second half.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws, as in :func:`tavc`.
    **kwargs
        Selection keywords, ``ensemble`` and ``progressbar``, as in :func:`tavc`.

    Returns
    -------
    int
        0 if the start is like the rest. At most half the longest chain, with a warning if that
        is not enough, or if the draws that remain mix badly.

    See Also
    --------
    running

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = np.random.default_rng(0).normal(size=(4, 500))
    >>> draws[:, :40] += 10
    >>> azt.burn_in(draws)
    40
    """
    check_keywords(kwargs, SELECTION_KEYWORDS)
    require_draws(data, "burn_in")
    draws = read_draws(data, Selection(**kwargs))
    stats, longest = column_stats(draws.source), int(draws.source.lengths.max())
    most, length = min(longest // 2, longest - LEAST_DRAWS), 0
    if stats.usable.any():
        ends = _warm_up_ends(_traces(draws, stats, most))
        length = min(int(ends.max()), most)
        if (ends > most).any():
            warn(
                f"The averaged trace of {listing(draws.layout.labels[stats.usable][ends > most])} "
                f"has not settled halfway through the run, so dropping {most:,} draws may not be "
                "enough. Run longer, or start nearer the posterior."
            )
    _warn_of_the_rest(after(draws, length), stats)
    return length


def _traces(draws: Draws, stats: ColumnStats, half: int) -> _Traces:
    draws = only(draws, stats.usable)
    source, late = draws.source, pooled(*thinned(after(draws, half).source, _RANKED_DRAWS))
    knots = [*map(_knots, np.sort(late, axis=0).T, stats.scale[stats.usable])]
    longest = int(source.lengths.max())
    width = -(-longest // _BINS)

    def bin_sums(block: Block) -> dict[int, np.ndarray]:
        columns = zip(np.moveaxis(block.owned, -1, 0), knots, strict=True)
        values = np.stack([np.interp(column, *own) for column, own in columns], axis=-1)
        over_chains = np.hstack([values.sum(axis=0), abs(values).sum(axis=0)])
        bins, firsts = np.unique((block.start + np.arange(block.size)) // width, return_index=True)
        return dict(zip(bins.tolist(), np.add.reduceat(over_chains, firsts), strict=True))

    sums = source.total(bin_sums)
    lengths, repeats = np.unique(source.lengths, return_counts=True)
    counts = (lengths - np.arange(0, longest, width)[:, None]).clip(0, width) @ repeats
    return _Traces(np.stack([sums[i] for i in range(len(counts))]), counts[:, None], width)


def _knots(ordered: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return values and their scores. Beyond the draws, scores grow with the log distance."""
    n = len(ordered)
    places = np.append(0, (special.ndtr(np.linspace(-3, 3, 25)) * n).astype(int))
    values = np.unique(ordered[np.append(places, n - 1)])
    ranks = (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / 2
    scores, tail = special.ndtri(ranks / n), max(n // 100, min(4, n // 2))
    low, high = ordered[tail] - ordered[0], ordered[-1] - ordered[-1 - tail]
    below, above = np.outer([low or high or scale, high or low or scale], np.expm1(_BEYOND / 2))
    return (
        np.concatenate([values[0] - below[::-1], values, values[-1] + above]),
        np.concatenate([scores[0] - _BEYOND[::-1], scores, scores[-1] + _BEYOND]),
    )


def _warm_up_ends(traces: _Traces) -> np.ndarray:
    """Return the draw at which each column has settled."""
    n_bins, n_traces = traces.sums.shape
    ends = np.zeros(n_traces, int)
    for merged, window, alarm in _LOOKS:
        start = ends.max()  # each look takes up where the last one left off
        firsts = np.arange(start, n_bins, merged)
        late = firsts >= n_bins // 2
        if start > n_bins // 2 or late.sum() < 2 * min(merged, 4):
            break
        sums, counts = (np.add.reduceat(x, firsts) for x in (traces.sums, traces.counts))
        wait = _wait(_scores(sums, counts, late), late, min(window, 1 + len(firsts) // 10), alarm)
        ends = np.where(wait > 0, start + merged * wait, ends)
    return traces.width * ends.reshape(2, -1).max(axis=0)


def _scores(sums: np.ndarray, counts: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Standardise each trace by its late bins. Where chains have ended, a bin holds fewer draws."""
    deviations = (sums - counts * sums[late].sum(axis=0) / counts[late].sum()) / np.sqrt(counts)
    # The draws are of order 1, so a trace that varies by less than this does so by rounding.
    return deviations / np.maximum(deviations[late].std(axis=0, ddof=1), 1e-9)


def _wait(
    scores: np.ndarray, late: np.ndarray, window: int, alarm: Callable[..., np.ndarray]
) -> np.ndarray:
    """Count the bins before each trace's first settled window, or 0 if chance explains them."""
    squares = np.lib.stride_tricks.sliding_window_view(scores**2, window, axis=0)
    unsettled = np.logical_and.accumulate(squares.mean(axis=-1) > _SETTLED, axis=0)
    unsettled = unsettled[: unsettled.any(axis=1).sum()]
    far = alarm(squares[: len(unsettled)], axis=-1) > _chance(scores[late]) ** 2
    return np.where((unsettled & far).any(axis=0), unsettled.sum(axis=0), 0)


def _chance(settled: np.ndarray) -> np.ndarray:
    """The score that no trace should pass. A slow one has few independent bins to set its scale."""
    n_bins, n_traces = settled.shape
    lag_one = (settled[1:] * settled[:-1]).mean(axis=0).clip(0, 1)
    dof = (n_bins * (1 - lag_one) / (1 + lag_one)).clip(_LEAST_DOF, n_bins - 1)
    return -special.stdtrit(dof, _FALSE_ALARM / (2 * n_traces))


def _warn_of_the_rest(kept: Draws, whole: ColumnStats) -> None:
    """Say what is still wrong once the warm-up is gone, along any combination if that is cheap."""
    check_reading(replace(kept, metadata=RunMetadata()), whole.finite).warn()
    if not whole.finite.any():
        return
    analyse(only(kept, whole.finite), Options()).diagnosis.warn()
