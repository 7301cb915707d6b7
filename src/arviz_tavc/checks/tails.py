"""Checks for means whose error cannot be estimated, because a few draws carry the variance."""

import math
from collections.abc import Iterator

import numpy as np

from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.checks.check_input import MAX_SORTED_DRAWS, CheckInput, highest
from arviz_tavc.checks.verdict import Finding

# Without a draw this many sds out there is no heavy tail to see; a normal has one in 10^11.
_SCREEN_DISTANCE = 7
# Sorting is costly, so at most this many parameters are tested.
_MAX_TESTED = 128
# A power-law tail with this index (the inverse of its exponent) or more has an infinite variance.
_INFINITE_VARIANCE_INDEX = 0.5
# The next three were set on the heavy-tailed and sound models of benchmarks/real/trust.py.
# The generalised Pareto shape estimates the same index, and must reach it less its noise.
_MIN_PARETO_SHAPE = 0.36
# A short run must also rule out this shape, which skewed but harmless posteriors show.
_HARMLESS_PARETO_SHAPE = 0.14
# The effective number of draws that carry the variance grows with N only in a light tail.
_MAX_CARRYING_DRAWS = 60
# An event is rare if this share of the draws misses it, and its error is rough with fewer draws
# than the usual ten of the normal approximation to a binomial.
_RARE_EVENT_SHARE = 0.98
_MIN_EVENTS = 10


def check_tails(run: CheckInput) -> Iterator[Finding]:
    distance = run.columns.max_distance
    suspects = highest(distance, above=_SCREEN_DISTANCE, at_most=_MAX_TESTED)
    if not suspects.size or not run.needs_variance:
        return
    sample = pooled(*thinned(run.draws.select(suspects), MAX_SORTED_DRAWS))
    from_median = np.sort(abs(sample - np.median(sample, axis=0)), axis=0)
    share = distance[suspects] ** 2 / run.n_draws  # of the variance, in the farthest draw
    is_event = _is_rare_event(sample)
    heavy = ~is_event & _has_no_variance(from_median, run.n_usable)
    # A wild draw has half of the variance. Among many parameters with a long tail, one has such a
    # draw by chance, so the limit rises with their number: to 3 / 4 for ten, and 7 / 8 for 1,000.
    wild = ~is_event & ~heavy & (share > 1 - 0.5 / (1 + math.log10(run.n_usable)))
    # A probability has a variance, and an error that is small beside 1 whatever its tail.
    is_probability = run.columns.is_probability[suspects]

    def worst_first(mask: np.ndarray) -> np.ndarray:
        return suspects[mask][np.argsort(-share[mask])]

    if (found := worst_first(heavy & ~is_probability)).size:
        message = (
            f"The tails of {run.listing(found)} are too heavy for a finite variance, as far as the "
            "draws show, so neither the mean nor the sd settles. Report the median, with "
            "mcse(..., 'median'), or use a log scale."
        )
        yield Finding("heavy_tails", "unreliable", run.names(found), message)
    if (found := worst_first(wild & ~is_probability)).size:
        message = (
            f"One draw carries most of the variance of {run.listing(found)}, so the mean and sd "
            "depend on it. Report the median, or use a log scale."
        )
        yield Finding("wild_draw", "unreliable", run.names(found), message, passing=True)
    rare = (is_event & (share > 1 / _MIN_EVENTS)) | ((heavy | wild) & is_probability)
    if (found := worst_first(rare)).size:
        message = (
            f"The mean of {run.listing(found)} rests on a handful of draws, so its error bar is "
            "rough."
        )
        yield Finding("rare", "caution", run.names(found), message, passing=True)


def _is_rare_event(sample: np.ndarray) -> np.ndarray:
    """Whether nearly all draws are the least value, or the greatest."""
    low, high = sample.min(axis=0), sample.max(axis=0)
    at_an_end = np.maximum((sample == low).mean(axis=0), (sample == high).mean(axis=0))
    return at_an_end > _RARE_EVENT_SHARE


def _has_no_variance(distances: np.ndarray, n_searched: int) -> np.ndarray:
    """Judge increasing distances from the median by two estimates of the tail index.

    Hill's (1975) is precise, but takes a spike at the median for a power law. The shape of the
    excesses over a threshold is noisier, and is not fooled. The tail is as long as in
    Pareto-smoothed importance sampling (Vehtari and others 2024).
    """
    n_tail = min(int(3 * math.sqrt(len(distances))), len(distances) // 5)
    # Each estimate must pass its limit by some standard errors, of about 1 / sqrt(n_tail). For
    # Hill's that is one, and half of the expected largest among the parameters searched.
    standard_errors = 1 + math.sqrt(2 * math.log(n_searched)) / 2
    limit = _INFINITE_VARIANCE_INDEX * (1 + standard_errors / math.sqrt(n_tail))
    squares = (distances / np.maximum(distances[-1], np.finfo(float).tiny)) ** 2
    few = min(_MAX_CARRYING_DRAWS, len(distances) / 30)
    few_carry = squares.sum(axis=0) ** 2 < few * (squares**2).sum(axis=0)
    shape = pareto_shape(distances[-n_tail:] - distances[-n_tail - 1])
    is_power_law = shape > max(_MIN_PARETO_SHAPE, _HARMLESS_PARETO_SHAPE + 3 / math.sqrt(n_tail))
    return few_carry & is_power_law & (_hill(distances, n_tail) > limit)


def _hill(distances: np.ndarray, n_tail: int) -> np.ndarray:
    threshold = distances[-n_tail - 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        index = (np.log(distances[-n_tail:]) - np.log(threshold)).mean(axis=0)
    return np.where(threshold > 0, index, 0)


def pareto_shape(excesses: np.ndarray) -> np.ndarray:
    """Fit increasing excesses by probability-weighted moments (Hosking and Wallis 1987)."""
    n = len(excesses)
    mean, weighted = excesses.mean(axis=0), np.linspace(1, 0, n) @ excesses / n
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 - mean / (mean - 2 * weighted)
