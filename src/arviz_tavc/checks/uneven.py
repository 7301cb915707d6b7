"""Chains that differ in location, spread or tails, or that drift.

It is an analysis of variance of the chains' halves, on ranks, so that no wild value can hide it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import pooled, thinned, uniform_ranks
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding
from arviz_tavc.estimators.split_chains import BATCHES_A_PIECE, split_chain_means

_MOST_SUSPECTS, _SAMPLE_DRAWS = 24, 2**15
_FAR = 12  # sds; such a draw distorts the screen, or shows that one chain has a tail of its own
_FALSE_ALARM = 0.002  # in a run, however many parameters are searched
_MARGIN = 1.25  # on the F distribution, as neighbouring batches are not quite independent
_ASPECTS = ("location", "spread", "tails")
_LEAST_SHARES = np.array([0.02, 0.02, 0.01])  # of the variance; 0.02 is an R-hat of 1.01


class Split(NamedTuple):
    """How each column's variance divides among the pieces."""

    share: np.ndarray  # between all pieces
    ratio: np.ndarray  # Fisher's F: that, over what the noise within the pieces explains
    is_drift: np.ndarray  # whether it lies within the chains more than between them


def analyse_variance(means: np.ndarray, sizes: np.ndarray, variance: np.ndarray) -> Split:
    """From (chain, piece, batch, column) means of `sizes` draws, a number for each chain."""
    n_chains, pieces_a_chain, _, _ = means.shape
    weights, n_pieces = sizes / sizes.sum(), n_chains * pieces_a_chain

    def mean_square(deviations: np.ndarray) -> np.ndarray:
        flat = deviations.reshape(n_chains, -1, deviations.shape[-1])
        return weights @ np.einsum("cip,cip->cp", flat, flat) / flat.shape[1]

    pieces = means.sum(axis=2, keepdims=True) / BATCHES_A_PIECE
    chains = pieces.sum(axis=1, keepdims=True) / pieces_a_chain
    over_time = mean_square(pieces - chains)
    across = mean_square(chains - weights @ chains[:, 0, 0])
    between, batches = over_time + across, mean_square(means - pieces)
    # Batches that hold much of the variance are shorter than the chain's memory, and miss noise.
    averaged_out = 1 - np.minimum(batches / np.maximum(variance - between, 1e-300), 0.9)
    by_chance = batches / averaged_out / (BATCHES_A_PIECE - 1) * (n_pieces - 1) / n_pieces
    ratio = between / np.maximum(by_chance, 1e-12 * variance)
    return Split(between / variance, ratio, over_time > 2 * across)


def check(run: Evidence) -> Iterator[Finding]:
    # One frozen direction shows in every column that it touches, and has been reported.
    if run.close is None or run.stuck.size or run.disagreeing.size:
        return
    draws, screen = run.close.draws, run.close.screen
    suspicion = np.maximum(screen.unevenness, np.minimum(screen.reach / _FAR, 2))
    suspects = np.sort(np.argsort(-suspicion)[: min((suspicion > 1).sum(), _MOST_SUSPECTS)])
    if not suspects.size:
        return
    values, lengths = thinned(draws.select(suspects), _SAMPLE_DRAWS)
    series, variance = _rank_series(values, lengths)
    profile = split_chain_means(Source.of(series, lengths))
    if profile is None:
        return
    share, ratio, is_drift = (
        x.reshape(len(_ASPECTS), -1)
        for x in analyse_variance(profile.means, profile.sizes, variance)
    )
    n_pieces = math.prod(profile.means.shape[:2])
    level = _FALSE_ALARM / (len(_ASPECTS) * draws.n_params)
    limit = _MARGIN * special.fdtri(n_pieces - 1, n_pieces * (BATCHES_A_PIECE - 1), 1 - level)
    differs = (ratio > limit) & (share > _LEAST_SHARES[:, None])
    if run.close.span > 1:  # means vary with a chain's speed too, so the draws' spread must agree
        differs &= screen.unevenness[suspects] > 1
    if differs.any():
        strength = np.where(differs, share, 0)
        worst = strength.max(axis=0).argmax()
        # Another spread shows in the tails too; name the plainest aspect that explains much.
        aspect = np.argmax(strength[:, worst] >= strength.max() / 2)
        order = np.argsort(-strength.max(axis=0))[: differs.any(axis=0).sum()]
        yield _finding(
            run, run.among_all(suspects[order]), _ASPECTS[aspect], is_drift[aspect, worst]
        )


def _rank_series(values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a series for each aspect of each column, and its variance."""
    ranks = uniform_ranks(pooled(values, lengths))
    folded = abs(2 * ranks - 1)
    aspects = np.hstack([special.ndtri(ranks), folded, folded > 0.9])
    series = np.zeros((*values.shape[:2], aspects.shape[1]))
    series[np.arange(values.shape[1]) < lengths[:, None]] = aspects
    return series, np.maximum(aspects.var(axis=0), 1e-6)


def _finding(run: Evidence, columns: np.ndarray, aspect: str, is_drift: bool) -> Finding:
    if is_drift:
        message = (
            f"The draws of {run.listing(columns)} drift: their {aspect} early and late in a chain "
            "differ, so the run has not settled. Look at the trace, and drop the warm-up that "
            "burn_in suggests."
        )
    else:
        message = (
            f"The chains disagree on the {aspect} of {run.listing(columns)}: they may sit in "
            "different modes, or some miss a part of the posterior. Look at each chain's trace."
        )
    kind = "drift" if is_drift else "uneven"
    return Finding(kind, "unreliable", run.names(columns), message, passing=True)
