"""Means whose error cannot be estimated, as a few draws carry the variance."""

import math
from collections.abc import Iterator

import numpy as np

from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding

_FAR = 7  # sds; without a draw this far out there is no heavy tail to see
_MOST_SUSPECTS, _SAMPLE_DRAWS = 128, 2**15
_NO_VARIANCE = 0.5  # the tail index from which the variance is infinite
_LEAST_SHAPE = 0.36  # the same index, less its noise
_LONG_TAIL = 0.14  # that of a skewed but harmless posterior, which a short run must rule out
_FEW_CARRIERS = 60  # draws that in effect carry the variance; in a light tail they grow with N
_RARE = 10  # events


def check(run: Evidence) -> Iterator[Finding]:
    if run.close is None or not run.needs_variance:
        return
    draws, reach = run.close.draws, run.close.screen.reach
    suspects = np.sort(np.argsort(-reach)[: min((reach > _FAR).sum(), _MOST_SUSPECTS)])
    if not suspects.size:
        return
    sample = pooled(*thinned(draws.select(suspects), _SAMPLE_DRAWS))
    n_draws = draws.n_draws * run.close.span
    distances = np.sort(abs(sample - np.median(sample, axis=0)), axis=0)
    share = reach[suspects] ** 2 / n_draws  # of the variance, in the farthest draw
    is_event = _is_rare_event(sample)
    heavy = ~is_event & _has_no_variance(distances, draws.n_params)
    # Among many parameters with a long tail, one will have such a draw by chance.
    wild = ~is_event & ~heavy & (share > 1 - 0.5 / (1 + math.log10(draws.n_params)))
    # A probability has a variance, and an error that is small beside 1 whatever its tail.
    is_bounded = run.close.screen.is_probability[suspects]

    def columns(mask: np.ndarray) -> np.ndarray:
        return run.among_all(suspects[mask][np.argsort(-share[mask])])

    if (found := columns(heavy & ~is_bounded)).size:
        message = (
            f"The tails of {run.listing(found)} are too heavy for a finite variance, as far as the "
            "draws show, so neither the mean nor the sd settles. Report the median, with "
            "mcse(..., 'median'), or use a log scale."
        )
        yield Finding("heavy_tails", "unreliable", run.names(found), message)
    if (found := columns(wild & ~is_bounded)).size:
        message = (
            f"One draw carries most of the variance of {run.listing(found)}, so the mean and sd "
            "hang on it. If it is at a chain's start, drop the warm-up; else report the median, "
            "or use a log scale."
        )
        yield Finding("wild_draw", "unreliable", run.names(found), message, passing=True)
    rare = (is_event & (share > 1 / _RARE)) | ((heavy | wild) & is_bounded)
    if (found := columns(rare)).size:
        message = (
            f"The mean of {run.listing(found)} rests on a handful of draws, so its error bar is "
            "rough."
        )
        yield Finding("rare", "caution", run.names(found), message, passing=True)


def _is_rare_event(sample: np.ndarray) -> np.ndarray:
    """Whether nearly all draws are the least value, or the greatest."""
    low, high = sample.min(axis=0), sample.max(axis=0)
    at_an_end = np.maximum((sample == low).mean(axis=0), (sample == high).mean(axis=0))
    return at_an_end > 0.98


def _has_no_variance(distances: np.ndarray, n_searched: int) -> np.ndarray:
    """Judge increasing distances from the median by Hill's (1975) index.

    That is precise, but takes a spike at the median for a power law. The shape of the excesses over
    a threshold is noisier, and not fooled.
    """
    n_tail = min(int(3 * math.sqrt(len(distances))), len(distances) // 5)
    standard_errors = 1 + math.sqrt(2 * math.log(n_searched)) / 2
    limit = _NO_VARIANCE * (1 + standard_errors / math.sqrt(n_tail))
    squares = (distances / np.maximum(distances[-1], np.finfo(float).tiny)) ** 2
    few = min(_FEW_CARRIERS, len(distances) / 30)
    few_carry = squares.sum(axis=0) ** 2 < few * (squares**2).sum(axis=0)
    shape = _pareto_shape(distances[-n_tail:] - distances[-n_tail - 1])
    is_power_law = shape > max(_LEAST_SHAPE, _LONG_TAIL + 3 / math.sqrt(n_tail))
    return few_carry & is_power_law & (_hill(distances, n_tail) > limit)


def _hill(distances: np.ndarray, n_tail: int) -> np.ndarray:
    threshold = distances[-n_tail - 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        index = (np.log(distances[-n_tail:]) - np.log(threshold)).mean(axis=0)
    return np.where(threshold > 0, index, 0)


def _pareto_shape(excesses: np.ndarray) -> np.ndarray:
    """From increasing values, by probability-weighted moments (Hosking and Wallis 1987)."""
    n = len(excesses)
    mean, weighted = excesses.mean(axis=0), np.linspace(1, 0, n) @ excesses / n
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 - mean / (mean - 2 * weighted)
