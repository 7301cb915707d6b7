"""Divergent transitions, which mark a part of the posterior that the sampler cannot enter.

Most sound runs of a hierarchical model have a few. They do harm where they are many, or where they
gather at an edge that the chains are slow to reach and to leave, as in the neck of a funnel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arviz_tavc.draws.sample import pooled, thinned
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.blocks import Block, Chains
from arviz_tavc.estimators.options import Options
from arviz_tavc.health.evidence import Close, Evidence
from arviz_tavc.health.finding import Finding

_MANY = 0.01  # of the draws
_SOME, _LEAST_COUNT = 0.0006, 3
_EDGE = 0.1  # of a parameter's draws
_GATHERED = 0.2  # the median divergence lies this near an end, among the ordered draws
_SLOW_EDGE = 0.15  # its ESS, over the number of draws
_CANDIDATES, _MOST_LOCATED, _SAMPLE_DRAWS = 4, 256, 4096


class _Edge(NamedTuple):
    column: int  # among the usable
    side: str
    efficiency: float


def check(run: Evidence) -> Iterator[Finding]:
    count = sum(len(chain.divergent) for chain in run.origin.sampler)
    if not count or run.close is None:
        return
    n_draws = run.close.draws.n_draws * run.close.span
    edge = _slowest_edge(run, run.close) if count >= _LEAST_COUNT else None
    names = [] if edge is None else run.names(run.among_all(np.array([edge.column])))
    what = f"{count:,} of the draws diverged"
    if edge is not None:
        what += f", mostly where {names[0]} is {edge.side}"
    is_funnel = edge is not None and edge.efficiency < _SLOW_EDGE and count >= _SOME * n_draws
    if is_funnel or count >= max(_MANY * n_draws, _LEAST_COUNT):
        message = (
            f"{what}: the sampler misses a part of the posterior, so the means may be biased "
            "beyond their error bars. Reparametrise (non-centre a hierarchy, or tighten a prior), "
            "or raise target_accept."
        )
        yield Finding("divergences", "unreliable", names, message)
    else:
        message = f"{what}. So few seldom bias the means; a higher target_accept may remove them."
        yield Finding("divergences", "caution", names, message)


def _slowest_edge(run: Evidence, close: Close) -> _Edge | None:
    """Among the parameters at whose edge the divergences gather, find the one that is slowest."""
    draws, divergent = close.draws, _divergent_draws(run, close)
    if len(divergent) == 0:
        return None
    middle = np.median(divergent, axis=0)
    # Twice the number of draws below, with ties as a half.
    below = draws.total(lambda b: (1 + np.sign(middle - b.values)).sum(axis=(0, 1)))
    place = below / (2 * draws.n_draws)
    nearness = np.minimum(place, 1 - place)
    columns = np.sort(np.argsort(nearness)[: min((nearness < _GATHERED).sum(), _CANDIDATES)])
    if not columns.size:
        return None
    signs, candidates = np.where(place[columns] < 0.5, 1, -1), draws.select(columns)
    cut = np.quantile(signs * pooled(*thinned(candidates, _SAMPLE_DRAWS)), _EDGE, axis=0)
    times = _autocorrelation_times(
        candidates.map(lambda b: 1.0 * (signs * b.values <= cut), len(cut))
    )
    slowest = int(times.argmax())
    side = "small" if signs[slowest] > 0 else "large"
    return _Edge(int(columns[slowest]), side, 1 / (times[slowest] * close.span))


def _divergent_draws(run: Evidence, close: Close) -> np.ndarray:
    """Return (draw, param). A chain that is caught diverges again and again, which counts once."""
    places = [np.array(chain.divergent, int) for chain in run.origin.sampler]
    starts = [own[np.diff(own, prepend=-2) > 1] // close.span for own in places]
    step = math.ceil(sum(map(len, starts)) / _MOST_LOCATED)
    starts = [own[::step] for own in starts]

    def pick(block: Block) -> list[np.ndarray]:
        inside = (own - block.start for own in starts[block.chains])
        pairs = zip(block.values, inside, strict=True)
        return [values[own[(own >= 0) & (own < block.size)]] for values, own in pairs]

    return np.concatenate(close.draws.total(pick))


def _autocorrelation_times(indicators: Chains) -> np.ndarray:
    share = indicators.total(lambda block: block.values.sum(axis=(0, 1))) / indicators.n_draws
    if not (varies := np.flatnonzero((share > 0) & (share < 1))).size:
        return np.ones(len(share))
    times, share = np.ones(len(share)), share[varies]
    centred = indicators.select(varies).map(lambda block: block.values - share, len(share))
    times[varies] = auto.marginal(centred, Options()).value / (share * (1 - share))
    return times
