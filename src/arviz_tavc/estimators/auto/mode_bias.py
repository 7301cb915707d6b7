"""What choosing the modes from the same draws does to their times, by perturbation theory.

The formulas are those of independent AR(1) modes, to first order in parameters / draws. In each
matrix, entry (i, j) is the effect of mode j on mode i.
"""

from typing import NamedTuple

import numpy as np

_SOFTENING = 2  # modes closer than their noise are not told apart
# First order pulls the times in too far, and finds too little of the other effects. One factor for
# both keeps 95% regions at 95% up to a few hundred parameters.
_HIGHER_ORDERS = 1.25


class Bias(NamedTuple):
    correction: np.ndarray  # a factor for each mode's time
    inflation: float  # the share by which Hotelling's statistic is too large even so


def eigenvalue_repulsion(times: np.ndarray, n_draws: int) -> Bias:
    """Noise pushes each pair of eigenvalues, the increasing `times`, apart and mixes their modes.

    The statistic is inflated because a fast mode's true time rises with its admixture of slow ones.
    """
    from scipy.optimize import isotonic_regression

    log_times = np.log(times)
    admixture = _admixture(_lag_one_correlation(times), n_draws)

    # Pull each pair back together, and level the modes that would change places.
    pull = ((admixture + admixture.T) * _differences(log_times)).sum(axis=1) / _HIGHER_ORDERS
    shrunk = isotonic_regression(log_times + pull).x

    # The remaining terms are even in the difference, and vanish unless the modes truly differ.
    log_ratios = _differences(shrunk)
    corrected = shrunk + ((admixture - admixture.T) * log_ratios).sum(axis=1)
    excess_time = (admixture * (np.expm1(log_ratios) - log_ratios)).sum(axis=1)
    return Bias(np.exp(corrected - log_times), _HIGHER_ORDERS * float(excess_time.mean()))


def _admixture(rho: np.ndarray, n_draws: int) -> np.ndarray:
    """The share of true mode j in fitted mode i: the noise between them, over their squared gap."""
    own, other = rho[:, None], rho
    covariance_noise = (1 - own**2) * (1 + other**2 - 2 * own * other)
    covariance_noise /= 2 * n_draws * (1 - own * other)
    return covariance_noise / ((other - own) ** 2 + _SOFTENING * covariance_noise)


def chance_correlation(times: np.ndarray, n_draws: int) -> Bias:
    """Independent modes correlate in the sample, so whitening regresses a part of each one out.

    The statistic is inflated by the summed variance of a mode's correlations with the others,
    (1 + ρρ') / (N (1 - ρρ')) for each.
    """
    rho = _lag_one_correlation(times)
    regressed_out = 1 / (n_draws * (1 - np.outer(rho, rho)))
    np.fill_diagonal(regressed_out, 0)
    lost_share = regressed_out.sum(axis=1)
    correlation_variance = 2 * lost_share.mean() - (len(rho) - 1) / n_draws
    return Bias(1 + _HIGHER_ORDERS * lost_share, float(correlation_variance))


def _lag_one_correlation(times: np.ndarray) -> np.ndarray:
    """That of an AR(1) with these autocorrelation times."""
    return (times - 1) / (times + 1)


def _differences(values: np.ndarray) -> np.ndarray:
    return values - values[:, None]
