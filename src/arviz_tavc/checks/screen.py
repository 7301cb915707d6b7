"""Suspects, from what the passes know anyway. Only they get a close look."""

import numpy as np

from arviz_tavc.analysis.column_stats import ColumnStats
from arviz_tavc.checks.evidence import Screen
from arviz_tavc.checks.uneven import analyse_variance
from arviz_tavc.estimators.split_chains import SplitChainMeans

# Gentler than the test on ranks, to which a suspect is then put.
_LEAST_SHARE, _LEAST_RATIO = 0.004, 4


def take_screen(
    stats: ColumnStats, variance: np.ndarray, profile: SplitChainMeans | None
) -> Screen:
    """All are of the usable columns, standardised."""
    reach = stats.farthest / np.sqrt(variance)
    if profile is None:
        return Screen(reach, np.zeros_like(reach), stats.is_probability)
    # Squares are summed, but not their own squares: take the variance that a normal's would have.
    means = np.concatenate([profile.means, profile.squares], axis=-1)
    split = analyse_variance(means, profile.sizes, np.concatenate([variance, 2 * variance**2]))
    unevenness = np.minimum(split.share / _LEAST_SHARE, split.ratio / _LEAST_RATIO)
    return Screen(reach, unevenness.reshape(2, -1).max(axis=0), stats.is_probability)
