"""Checks that the chains mix: none is stuck, they agree, and they are long enough."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from arviz_tavc.blocks.chains import Chains
from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import pooled, thinned, uniform_ranks
from arviz_tavc.checks.check_input import (
    MAX_SORTED_DRAWS,
    CheckInput,
    heaviest,
    highest,
    shown_below,
)
from arviz_tavc.checks.verdict import Finding
from arviz_tavc.estimators.ranks import TAIL_SHARE, split_chains, split_r_hat
from arviz_tavc.estimators.split_chains import (
    BATCHES_PER_PART,
    SplitChainMeans,
    analyse_variance,
    split_chain_means,
)

# Below this ESS, 95% intervals cover under 0.90 with any method (benchmarks/calibration.py).
MIN_ESS = 50

# The test of split chains looks at three aspects of a parameter's ranks. In each, at least this
# share of the variance must lie between the parts; 0.02 is an R-hat of 1.01.
_MIN_SHARES = {"location": 0.02, "spread": 0.02, "tails": 0.01}
# Its chance of a false alarm in a run, however many parameters there are.
_FALSE_ALARM_RATE = 0.002
# Its limit on F is raised by this factor, as neighbouring batches are not quite independent.
_F_MARGIN = 1.25
# A parameter is put to the test if its values pass these two limits, which are far gentler.
_SCREEN_SHARE = 0.004
_SCREEN_F_RATIO = 4
# So is one with a draw this many sds out, which distorts the variances of its values.
_SCREEN_DISTANCE = 12
# Such a draw counts as this much suspicion at most, so that it cannot displace very uneven chains.
_MAX_DISTANCE_SUSPICION = 2
# Ranks are costly, so at most this many parameters are tested.
_MAX_TESTED = 24


def check_mixing(run: CheckInput) -> Iterator[Finding]:
    """Report the plainest failure only, since a stuck chain also disagrees and has a low ESS."""
    stuck, disagreeing = _stuck_and_disagreeing(run)
    if stuck.size:
        message = (
            f"A chain is stuck in {run.listing(stuck)}: it stands still where others move, and "
            "counts as a single draw. Look at the trace, then tune longer or reparametrise."
        )
        yield Finding("stuck", "unreliable", run.names(stuck), message, passing=True)
    if disagreeing.size:
        message = (
            f"The chains disagree, most in {run.listing(disagreeing)}: they may sit in different "
            "modes, and the means cannot be trusted. Look at the trace; order the modes, or "
            "reparametrise."
        )
        yield Finding("disagree", "unreliable", run.names(disagreeing), message, passing=True)
    explained = np.concatenate([stuck, disagreeing])
    if not explained.size:
        yield from _check_split_chains(run)
    yield from _check_length(run, explained)


def _stuck_and_disagreeing(run: CheckInput) -> tuple[np.ndarray, np.ndarray]:
    """Return single parameters, the worst first, or else those of a combination."""
    stuck = np.flatnonzero(run.columns.stuck)
    apart = np.flatnonzero((run.columns.disagreement > 0) & ~run.columns.stuck)
    apart = apart[np.argsort(-run.columns.disagreement[apart], kind="stable")]
    if run.joint is not None and not stuck.size:
        stuck = run.joint.stuck
        apart = apart[~np.isin(apart, stuck)]
        # One frozen direction distorts the others.
        if not stuck.size and not apart.size:
            apart = run.joint.disagreeing
    return stuck, apart


def _check_length(run: CheckInput, explained: np.ndarray) -> Iterator[Finding]:
    """Report an ESS too low to estimate, unless stuck or disagreeing chains explain it."""
    slow = np.setdiff1d(np.flatnonzero(run.ess < MIN_ESS), explained)
    ess, slow = run.ess[slow].min(initial=np.inf), slow[np.argsort(run.ess[slow])]
    where = "for"
    if run.joint is not None and not explained.size and run.joint.worst_ess < min(ess, MIN_ESS):
        ess, slow = run.joint.worst_ess, heaviest(run.joint.loading)
        where = "for a combination of" if len(slow) > 1 else "in a direction that is mostly"
    if slow.size:
        message = (
            f"The run is too short to estimate its own error: the ESS is only "
            f"{shown_below(ess, MIN_ESS)} {where} {run.listing(slow)}, where the chains mix "
            "slowly or disagree."
        )
        yield Finding("slow", "unreliable", run.names(slow), message, passing=True)


def unevenness(split: SplitChainMeans | None, variance: np.ndarray, chains: Chains) -> np.ndarray:
    """Score how far each column's split chains differ in mean or spread. Above 1 it is tested."""
    if not variance.size:
        return np.empty(0)
    if split is None:
        # Chains too short for the test get a score under 1, which is 0.6 at an R-hat of 1.01.
        halves = split_chains(*thinned(chains, chains.n_draws))
        r_hat = np.fmax(split_r_hat(halves), split_r_hat(abs(halves)))
        return 1 - 1 / (1 + 150 * np.nan_to_num(r_hat - 1, posinf=1).clip(min=0))
    # The variance of the squares is not measured, so take that of a normal's squares.
    variances = np.concatenate([variance, 2 * variance**2])
    means = np.concatenate([split.means, split.squares], axis=-1)
    share, f_ratio, _ = analyse_variance(means, split.sizes, variances)
    return np.minimum(share / _SCREEN_SHARE, f_ratio / _SCREEN_F_RATIO).reshape(2, -1).max(axis=0)


def _check_split_chains(run: CheckInput) -> Iterator[Finding]:
    """Test whether the halves of the chains differ in location, spread or tails.

    It is an analysis of variance on ranks, so that no wild value can hide a difference.
    """
    columns, aspects = run.columns, list(_MIN_SHARES)
    suspicion = np.maximum(
        columns.unevenness,
        (columns.max_distance / _SCREEN_DISTANCE).clip(max=_MAX_DISTANCE_SUSPICION),
    )
    suspects = highest(suspicion, above=1, at_most=_MAX_TESTED)
    if not suspects.size:
        return
    values, lengths = thinned(run.draws.select(suspects), MAX_SORTED_DRAWS)
    series, variance = _rank_series(values, lengths)
    split = split_chain_means(Source.of(series, lengths))
    if split is None:
        return
    share, f_ratio, is_drift = (
        x.reshape(len(aspects), -1) for x in analyse_variance(split.means, split.sizes, variance)
    )
    n_parts = math.prod(split.means.shape[:2])
    level = _FALSE_ALARM_RATE / (len(aspects) * run.n_usable)
    limit = _F_MARGIN * special.fdtri(n_parts - 1, n_parts * (BATCHES_PER_PART - 1), 1 - level)
    differs = (f_ratio > limit) & (share > np.vstack(list(_MIN_SHARES.values())))
    if run.span > 1:  # The spread of means also varies with a chain's speed, so ask the draws too.
        differs &= columns.unevenness[suspects] > 1
    if differs.any():
        strength = np.where(differs, share, 0)
        worst = strength.max(axis=0).argmax()
        # Another spread shows in the tails too, so name the first aspect that explains much.
        aspect = np.argmax(strength[:, worst] >= strength.max() / 2)
        order = np.argsort(-strength.max(axis=0))[: differs.any(axis=0).sum()]
        yield _split_chain_finding(run, suspects[order], aspects[aspect], is_drift[aspect, worst])


def _rank_series(values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a series for each aspect of each column, and its variance."""
    ranks = uniform_ranks(pooled(values, lengths))
    folded = abs(2 * ranks - 1)
    aspects = np.hstack([special.ndtri(ranks), folded, folded > 1 - 2 * TAIL_SHARE])
    series = np.zeros((*values.shape[:2], aspects.shape[1]))
    series[np.arange(values.shape[1]) < lengths[:, None]] = aspects
    return series, np.maximum(aspects.var(axis=0), 1e-6)


def _split_chain_finding(
    run: CheckInput, columns: np.ndarray, aspect: str, is_drift: bool
) -> Finding:
    if is_drift:
        message = (
            f"The draws of {run.listing(columns)} drift: their {aspect} early and late in a chain "
            "differ, so the run has not settled. Look at the trace."
        )
    else:
        message = (
            f"The chains disagree on the {aspect} of {run.listing(columns)}: they may sit in "
            "different modes, or some miss a part of the posterior. Look at each chain's trace."
        )
    kind = "drift" if is_drift else "uneven"
    return Finding(kind, "unreliable", run.names(columns), message, passing=True)


def check_unselected(others: CheckInput, names: Sequence[str]) -> Iterator[Finding]:
    """Name the parameters outside the selection that mix badly."""
    if names:
        places = {label: place for place, label in enumerate(others.labels().tolist())}
        message = (
            "Elsewhere in the posterior, the chains fail a check of mixing in "
            f"{others.listing(np.array([places[name] for name in names]))}. Look at the summary of "
            "all variables."
        )
        yield Finding("unselected", "caution", names, message, passing=True)
