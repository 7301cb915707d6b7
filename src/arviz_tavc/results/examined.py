"""All that is learnt of a run before the joint estimate is made."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_tavc.analysis.covariance import Moments, Scatter, check_width, measure, rounding_share
from arviz_tavc.analysis.deterministics import Followers, find_followers, has_thin_direction
from arviz_tavc.blocks.chains import Chains
from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.checks.evidence import Close
from arviz_tavc.checks.mixing import Mixing, find_mixing
from arviz_tavc.checks.screen import take_screen
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.inputs.sampler_stats import RunMetadata
from arviz_tavc.results.unanimous import is_unanimous

SAMPLE_DRAWS = 4096


class Examined(NamedTuple):
    """`whole` and the masks cover the usable columns; `moments` those of the joint figures."""

    whole: Scatter
    followers: Followers
    leverage: float  # the most that one draw carries of a direction, if curved followers count
    moments: Moments
    chains: Chains  # as in `moments`, standardised for an estimator
    mixing: Mixing
    close: Close | None
    metadata: RunMetadata
    unanimous: np.ndarray | None = None  # over all columns; a stream does not keep their types
    needs_variance: bool = True  # not beside a table of medians

    @property
    def left_out(self) -> np.ndarray:
        return ~self.moments.stats.usable[self.whole.stats.usable]


def examine(draws: Draws, max_params: int, leave_out_followers: bool = False) -> Examined:
    check_width(draws.layout.n_params, max_params)
    whole = measure(draws.source)
    examined = examine_scatter(
        whole,
        draws.source.select(np.flatnonzero(whole.stats.usable)),
        draws.layout.labels,
        lambda: pooled(*thinned(whole.chains, SAMPLE_DRAWS)),
        leave_out_followers,
    )
    mixing = find_mixing(examined.chains, examined.moments)
    unanimous = is_unanimous(draws.source.kinds, whole.stats.mean, whole.stats.usable)
    return examined._replace(mixing=mixing, metadata=draws.metadata, unanimous=unanimous)


def examine_scatter(
    whole: Scatter,
    uncentred: Chains,
    labels: np.ndarray,
    take_sample: Callable[[], np.ndarray],
    leave_out_followers: bool,
) -> Examined:
    """What a stream shares with a batch call. Each adds the mixing and the origin."""
    stats, variance = whole.stats, np.diag(whole.covariance)
    followers, sample = Followers(*np.zeros((2, len(variance)), bool)), None
    if has_thin_direction(whole.covariance):
        sample = take_sample()
        sd = np.sqrt(variance) * stats.scale[stats.usable]
        rounding = rounding_share(whole.examples(), sd)
        followers = find_followers(partial(_columns_of, sample, rounding), labels[stats.usable])
    is_reduced = leave_out_followers and followers.left_out.any()
    kept = whole.without(followers.left_out) if is_reduced else whole
    moments, leverage = kept.moments(labels), 0.0
    if sample is not None and followers.curved.any() and not is_reduced:
        distances = ((sample @ moments.basis.whiten) ** 2).sum(axis=1)
        leverage = float(distances.max() - np.median(distances)) / len(sample)
    close = None
    if variance.size:
        close = Close(uncentred, take_screen(stats, variance, whole.profile))
    return Examined(
        whole, followers, leverage, moments, kept.chains, Mixing(), close, RunMetadata()
    )


def _columns_of(
    sample: np.ndarray, rounding: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return sample.take(columns, axis=1), rounding[columns]
