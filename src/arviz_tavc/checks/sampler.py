"""Checks of a Hamiltonian sampler's own statistics: divergences, energy and tree depth."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_tavc.blocks.chains import Block
from arviz_tavc.checks.check_input import USUAL_MIN_ESS, CheckInput, shown_below
from arviz_tavc.checks.thresholds import RankDiagnostics
from arviz_tavc.checks.verdict import Finding

_SIDES = ("small", "large")

# Most sound runs of a hierarchical model have a few divergences. They do harm where they are many,
# or where they lie in a tail that the chains are slow to reach and to leave. The next four limits
# were set on the default families of benchmarks/real/borderline.py.
_MAX_DIVERGENT_SHARE = 0.01
# They lie in a tail if half of them are in the outer fifth of a parameter's draws.
_OUTER_SHARE = 0.2
# They gather there if chance would do so in fewer than this share of runs.
_CHANCE_LEVEL = 0.05
# The tail is slow if it is far slower than the other one, or from this autocorrelation time on.
_MAX_TIME = 15
# Fewer divergences than this are never many, and show no pattern.
_MIN_COUNT = 3
# At most this many parameters are examined, and this many divergences located.
_MAX_EXAMINED = 3
_MAX_LOCATED = 256

# The usual threshold on E-BFMI (Betancourt 2016), and the draws below which it is too noisy.
_MIN_BFMI = 0.3
_MIN_ENERGIES = 100
# Trajectories that were cut short are worth a word from this share of the draws on.
_MAX_DEPTH_SHARE = 0.05


class Divergences(NamedTuple):
    """Where the divergent draws lie. Consecutive divergences count as one location."""

    total: int
    n_located: int
    ranks: np.ndarray  # the quantile level of the median divergent draw in each column, or 0.5

    def suspects(self, run: CheckInput) -> np.ndarray:
        """Return the columns in whose tails they lie farthest out."""
        return run.one_of_each_variable(abs(self.ranks - 0.5), 0.5 - _OUTER_SHARE, _MAX_EXAMINED)


def locate_divergences(run: CheckInput, start: int = 0) -> Divergences:
    """Locate those from draw `start` of each chain on."""
    places = [np.array(chain.divergent, int) for chain in run.metadata.sampler]
    places = [own[own >= start] for own in places]
    total, ranks = sum(map(len, places)), np.full(len(run.ess), 0.5)
    if not total or not run.n_usable:
        return Divergences(total, 0, ranks)
    firsts = [own[np.diff(own, prepend=-2) > 1] // run.span for own in places]
    step = math.ceil(sum(map(len, firsts)) / _MAX_LOCATED)
    firsts = [own[::step] for own in firsts]

    def pick(block: Block) -> list[np.ndarray]:
        inside = (own - block.start for own in firsts[block.chains])
        pairs = zip(block.values, inside, strict=True)
        return [values[own[(own >= 0) & (own < block.size)]] for values, own in pairs]

    draws = run.draws.select(np.flatnonzero(run.columns.usable))
    divergent = np.concatenate(draws.total(pick))
    if len(divergent):
        median = np.median(divergent, axis=0)
        # Ties count as half below.
        below = draws.total(lambda b: (1 + np.sign(median - b.values)).sum(axis=(0, 1))) / 2
        ranks[run.columns.usable] = below / draws.n_draws
    return Divergences(total, len(divergent), ranks)


def check_divergences(
    run: CheckInput, found: Divergences, ranked: RankDiagnostics
) -> Iterator[Finding]:
    if not found.total:
        return
    ranks, n = found.ranks[ranked.columns], found.n_located
    side, outside, each = (ranks > 0.5).astype(int), np.minimum(ranks, 1 - ranks), range(len(ranks))
    times = np.nan_to_num(run.n_draws / np.fmin(ranked.tail_ess[side, each], ranked.bulk_ess))
    by_chance = 2 * run.n_usable * special.bdtrc((n - 1) // 2, n, outside)
    in_tail = outside < _OUTER_SHARE
    is_gathered = in_tail & (by_chance < _CHANCE_LEVEL) & (n >= _MIN_COUNT)
    is_slower = ranked.is_slower_tail(run.n_draws)[side, each]
    is_harmful = is_gathered & (is_slower | (times > _MAX_TIME))
    # Where a slow tail also carries the mean, a single divergence shows that it goes on.
    is_harmful |= in_tail & is_slower & ranked.is_skewed & ranked.is_long_tail[side, each]

    named = np.flatnonzero(is_harmful if is_harmful.any() else is_gathered)
    named = named[np.argsort(-times[named], kind="stable")][:2]
    what, names = f"{found.total:,} of the draws diverged", run.names(ranked.columns[named])
    if names:
        places = (f"{name} is {_SIDES[side[k]]}" for name, k in zip(names, named, strict=True))
        what += f", {'mostly ' * (n > 1)}where {' and '.join(places)}"
    if is_harmful.any() or found.total >= max(_MAX_DIVERGENT_SHARE * run.n_draws, _MIN_COUNT):
        message = (
            f"{what}: the sampler may be missing a part of the posterior, which biases the means "
            "beyond their error bars. Reparametrise (non-centre a hierarchy, or tighten a prior), "
            "or raise target_accept."
        )
        yield Finding("divergences", "unreliable", names, message)
    else:
        yield Finding("divergences", "caution", names, f"{what}; a higher target_accept may help.")


def check_energy(run: CheckInput, ranked: RankDiagnostics) -> Iterator[Finding]:
    """Report a chain whose fresh momenta move the energy too little to cross its range."""
    energies = (chain.energy for chain in run.metadata.sampler)
    bfmi = min((x.bfmi for x in energies if x and x.n >= _MIN_ENERGIES and x.bfmi >= 0), default=1)
    if bfmi >= _MIN_BFMI or np.isnan(run.ess).all():
        return
    slowest = int(np.nanargmin(run.ess))
    (name,), ess = run.names(np.array([slowest])), run.ess[slowest]
    # Once the ESS passes the usual threshold, even slow chains have crossed the range.
    is_short = np.fmin.reduce(ranked.bulk_ess, initial=ess) < USUAL_MIN_ESS
    message = (
        f"The energy mixes slowly (E-BFMI {min(bfmi, _MIN_BFMI - 0.01):.2f} in the worst chain, "
        f"under {_MIN_BFMI}), and {name} is slowest, with an ESS of {shown_below(ess)}: the "
        "chains may miss a funnel or a tail. Reparametrise (non-centre a hierarchy, or tighten a "
        "prior)."
    )
    # With divergences it is a funnel, which more draws do not enter either.
    passing = not any(chain.divergent for chain in run.metadata.sampler)
    yield Finding("energy", "unreliable" if is_short else "caution", [name], message, passing)


def check_tree_depth(run: CheckInput) -> Iterator[Finding]:
    """Report trajectories that NUTS cut short. They cost speed, which the ESS shows."""
    count = sum(chain.at_max_depth for chain in run.metadata.sampler)
    if count > _MAX_DEPTH_SHARE * run.n_draws:
        message = (
            f"{count:,} of the draws reached the largest tree depth, which is slow but biases "
            "nothing. Rescale or decorrelate the parameters, or allow a deeper tree."
        )
        yield Finding("tree_depth", "caution", [], message)
