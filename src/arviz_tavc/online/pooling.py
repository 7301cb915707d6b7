"""From the chains' records to the moments of all draws, as a batch call would measure them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc.draws.moments import Moments
from arviz_tavc.draws.source import Source
from arviz_tavc.draws.span import find_basis
from arviz_tavc.draws.survey import Survey
from arviz_tavc.estimators.estimate import Basis, symmetric
from arviz_tavc.health import disagreement, stuck
from arviz_tavc.health.mixing import Mixing
from arviz_tavc.online.intake import Columns
from arviz_tavc.online.tally import Tally
from arviz_tavc.online.track import Plan, State, Track

_LEAST_MEANS = 2  # of a chain that takes part in the coarse series


class Pool(NamedTuple):
    """What an estimate is made from, in the usable columns, centred and divided by their scale."""

    moments: Moments
    mixing: Mixing
    states: list[State]
    origins: np.ndarray  # (chain, usable): each chain's origin
    coarse: Source  # the means of each `span` draws, without the chains too short to have any
    span: int


def pool(tracks: Sequence[Track], columns: Columns, plan: Plan) -> Pool:
    """Combine settled records."""
    states = [track.state for track in tracks]
    tallies = [Tally.read(state) for state in states]
    survey, origins = _survey(tallies, columns.epsilon)
    usable, lengths = np.flatnonzero(survey.usable), survey.lengths
    scale, span = survey.scale[usable], plan.span(int(lengths.max()))
    if not usable.size:
        empty = np.empty((0, 0))
        moments = Moments(columns.labels, survey, empty, Basis(empty, empty, scale))
        return Pool(moments, Mixing(), states, origins, Source([], lengths), span)

    between = (survey.chain_means.T * lengths) @ survey.chain_means
    scatter = sum(tally.scatter_in(scale, usable) for tally in tallies) + between
    covariance = symmetric(scatter) / (lengths.sum() - 1)
    basis = find_basis(covariance, scale, lambda: max((t.head for t in tracks), key=len)[:, usable])

    long = np.flatnonzero(lengths // span >= _LEAST_MEANS).tolist()
    coarse = _padded([tracks[i].coarse(span, plan)[:, usable] / scale + origins[i] for i in long])
    moments = Moments(columns.labels, survey, covariance, basis)
    mixing = _find_mixing(moments, [tallies[i] for i in long], long, coarse, span)
    return Pool(moments, mixing, states, origins, coarse, span)


def _survey(tallies: list[Tally], epsilon: np.ndarray) -> tuple[Survey, np.ndarray]:
    lengths, origins, offsets, lows, highs = (
        np.stack([getattr(tally, field) for tally in tallies])
        for field in ("n", "origin", "offset", "low", "high")
    )
    survey = Survey.of(lengths, origins + offsets, lows, highs, epsilon)
    # Beside a large mean, `origins + offsets` was rounded; these differences are not.
    usable = survey.usable
    scale = survey.scale[usable]
    origins, offsets = (origins - survey.mean)[:, usable] / scale, offsets[:, usable] / scale
    origins -= lengths / lengths.sum() @ (origins + offsets)
    return survey._replace(chain_means=origins + offsets), origins


def _padded(chains: list[np.ndarray]) -> Source:
    lengths = np.array([len(chain) for chain in chains])
    values = np.zeros((len(chains), lengths.max(), chains[0].shape[1]))
    for row, chain in zip(values, chains, strict=True):
        row[: len(chain)] = chain
    return Source.of(values, lengths)


def _find_mixing(
    moments: Moments, tallies: list[Tally], chains: list[int], coarse: Source, span: int
) -> Mixing:
    """Look for stuck and disagreeing chains in the coarse series."""
    survey, basis = moments.survey, moments.basis
    usable = np.flatnonzero(survey.usable)
    survey = survey._replace(
        lengths=survey.lengths[chains],
        chain_means=survey.chain_means[chains],
        chain_ranges=survey.chain_ranges[chains],
    )
    within = None
    if len(chains) > 1 and survey.lengths.min() >= 10 * len(usable):
        within = np.stack([tally.scatter_in(basis.scale, usable) / tally.n for tally in tallies])
    # Averaging shrinks the moves of a healthy chain, and this restores them.
    restored = coarse.map(lambda block: block.values * np.sqrt(span), coarse.n_params)
    moments = moments._replace(survey=survey, within=within)
    still = [x._replace(time=x.time * span) for x in stuck.in_directions(restored, moments)]
    return Mixing(still, disagreement.in_directions(coarse, moments))
