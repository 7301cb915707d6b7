"""Checks of a Hamiltonian sampler's own statistics: divergences, energy and tree depth."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_tavc.blocks.chains import Block, Chains
from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.checks.check_input import CheckInput
from arviz_tavc.checks.verdict import Finding
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.labels import variable_of

_MANY = 0.01  # of the draws
_SOME, _LEAST_COUNT = 0.0006, 3
_EDGE = 0.1  # of a parameter's draws
_GATHERED = 0.2  # the median divergence lies this near an end, among the ordered draws
_SLOW_EDGE, _SLOW_CLEAR_EDGE = 6.5, 4  # the autocorrelation time of being at the edge
# An edge may be slow only because its parameter is. A funnel has one that is slower.
_OVER_OTHER_EDGE, _SLOW_ANYWAY = 2, 12
_BY_CHANCE = 0.02
_CANDIDATES, _MOST_LOCATED, _SAMPLE_DRAWS = 4, 256, 4096


class _Edge(NamedTuple):
    label: str
    side: str
    is_slow: bool
    is_clear: bool  # chance would hardly gather the divergences there


def check_divergences(run: CheckInput) -> Iterator[Finding]:
    count = sum(len(chain.divergent) for chain in run.metadata.sampler)
    if not count or not run.n_usable:
        return
    n_draws = run.n_draws
    edges = _edges(run) if count >= _LEAST_COUNT else []
    slow = [edge for edge in edges if edge.is_slow and count >= _SOME * n_draws]
    named = (slow or [edge for edge in edges if edge.is_clear])[:2]
    what, names = f"{count:,} of the draws diverged", [edge.label for edge in named]
    if named:
        what += ", mostly where " + " and ".join(f"{x.label} is {x.side}" for x in named)
    if slow or count >= max(_MANY * n_draws, _LEAST_COUNT):
        message = (
            f"{what}: the sampler misses a part of the posterior, so the means may be biased "
            "beyond their error bars. Reparametrise (non-centre a hierarchy, or tighten a prior), "
            "or raise target_accept."
        )
        yield Finding("divergences", "unreliable", names, message)
    else:
        yield Finding("divergences", "caution", names, f"{what}. A higher target_accept may help.")


def _edges(run: CheckInput) -> list[_Edge]:
    """Find the parameters, one of each variable, at whose edge the divergences gather most."""
    draws = run.draws.select(np.flatnonzero(run.columns.usable))
    divergent = _divergent_draws(run, draws)
    if len(divergent) == 0:
        return []
    middle = np.median(divergent, axis=0)
    # Ties count as half below.
    below = draws.total(lambda b: (1 + np.sign(middle - b.values)).sum(axis=(0, 1))) / 2
    place = below / draws.n_draws
    from_end, labels = np.minimum(place, 1 - place), run.names(run.columns.usable)
    nearest: dict[str, int] = {}
    for column in np.argsort(from_end)[: (from_end < _GATHERED).sum()].tolist():
        nearest.setdefault(variable_of(labels[column]), column)
    if not nearest:
        return []
    columns = np.sort(list(nearest.values())[:_CANDIDATES])
    signs = np.where(place[columns] < 0.5, 1, -1)
    times, at_other_edge = _edge_times(draws.select(columns), signs) * run.span
    by_chance = special.bdtrc((len(divergent) - 1) // 2, len(divergent), from_end[columns])
    is_clear = 2 * draws.n_params * by_chance < _BY_CHANCE
    usual = np.minimum(_OVER_OTHER_EDGE * at_other_edge, _SLOW_ANYWAY)
    is_slow = times > np.maximum(usual, np.where(is_clear, _SLOW_CLEAR_EDGE, _SLOW_EDGE))
    return [
        _Edge(labels[columns[k]], "small" if signs[k] > 0 else "large", is_slow[k], is_clear[k])
        for k in np.argsort(-times)
    ]


def _divergent_draws(run: CheckInput, draws: Chains) -> np.ndarray:
    """Return (draw, param). A chain that is caught diverges again and again, which counts once."""
    places = [np.array(chain.divergent, int) for chain in run.metadata.sampler]
    starts = [own[np.diff(own, prepend=-2) > 1] // run.span for own in places]
    step = math.ceil(sum(map(len, starts)) / _MOST_LOCATED)
    starts = [own[::step] for own in starts]

    def pick(block: Block) -> list[np.ndarray]:
        inside = (own - block.start for own in starts[block.chains])
        pairs = zip(block.values, inside, strict=True)
        return [values[own[(own >= 0) & (own < block.size)]] for values, own in pairs]

    return np.concatenate(draws.total(pick))


def _edge_times(draws: Chains, signs: np.ndarray) -> np.ndarray:
    """Return (edge, param) times: first of the low edge, or of the high one for a sign of -1."""
    sample = signs * pooled(*thinned(draws, _SAMPLE_DRAWS))
    near, far = np.quantile(sample, [_EDGE, 1 - _EDGE], axis=0)

    def at_edges(block: Block) -> np.ndarray:
        return 1.0 * np.dstack([signs * block.values <= near, signs * block.values >= far])

    return _autocorrelation_times(draws.map(at_edges, 2 * len(signs))).reshape(2, -1)


def _autocorrelation_times(indicators: Chains) -> np.ndarray:
    share = indicators.total(lambda block: block.values.sum(axis=(0, 1))) / indicators.n_draws
    if not (varies := np.flatnonzero((share > 0) & (share < 1))).size:
        return np.ones(len(share))
    times, share = np.ones(len(share)), share[varies]
    centred = indicators.select(varies).map(lambda block: block.values - share, len(share))
    times[varies] = auto.marginal(centred, Options()).value / (share * (1 - share))
    return times


_LOW, _LEAST_DRAWS = 0.3, 100
_ENOUGH_ESS = 400  # of the slowest parameter, at which even slow chains have crossed the range


def check_energy(run: CheckInput) -> Iterator[Finding]:
    energies = (chain.energy for chain in run.metadata.sampler)
    bfmi = [energy.bfmi for energy in energies if energy and energy.n >= _LEAST_DRAWS]
    bfmi = [value for value in bfmi if np.isfinite(value)]
    if not bfmi or np.isnan(run.ess).all() or (typical := np.median(bfmi)) >= _LOW:
        return
    ess = np.where(np.isnan(run.ess), np.inf, run.ess)
    names = run.names(np.argsort(ess)[:1])
    message = (
        f"The energy mixes slowly (E-BFMI {typical:.2f}, under {_LOW}), and {names[0]} is slowest, "
        f"with an ESS of {ess.min():,.0f}: the chains may miss a funnel or a tail. Reparametrise "
        "(non-centre a hierarchy, or tighten a prior)."
    )
    is_short = bool(ess.min() < _ENOUGH_ESS)
    # With divergences it is a funnel, which more draws do not enter either.
    passing = not any(chain.divergent for chain in run.metadata.sampler)
    yield Finding("energy", "unreliable" if is_short else "caution", names, message, passing)


_NOTABLE = 0.05  # of the draws


def check_tree_depth(run: CheckInput) -> Iterator[Finding]:
    count = sum(chain.at_max_depth for chain in run.metadata.sampler)
    if count > _NOTABLE * run.n_draws:
        message = (
            f"{count:,} of the draws reached the largest tree depth, which is slow but biases "
            "nothing. Rescale or decorrelate the parameters, or allow a deeper tree."
        )
        yield Finding("tree_depth", "caution", [], message)
