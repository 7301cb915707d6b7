"""When two estimates of the same autocorrelation times are too far apart for chance."""

import numpy as np

from arviz_tavc.estimators.base import Estimate

_HARMLESS = 1.5  # a ratio of variances
_CHANCE = 3.25  # standard errors, for two estimates that share much of their noise
_UNRESOLVED = 0.1  # antithetic draws leave about this time to the ends of a batch or a chain


def conflicts(
    times: np.ndarray,
    dof: float | np.ndarray,
    other: Estimate,
    span: int = 1,
    n_searched: float | np.ndarray = 0,
) -> np.ndarray:
    """Return the `other` times over these where they conflict, and 1 elsewhere.

    The others come from means of `span` draws. A direction that was picked as the most unlike
    among `n_searched` more has to differ by more.
    """
    allowance = _UNRESOLVED + (span > 1) * 2 / span
    ratios = (other.value + allowance) / (times + allowance)
    noise = np.sqrt(2 / np.maximum(np.minimum(dof, other.dof), 1))
    luck = (_CHANCE + np.sqrt(np.log(len(times)) / 2)) * noise
    luck += np.sqrt(2 * n_searched) * np.median(noise)
    return np.where(abs(np.log(ratios)) > np.maximum(np.log(_HARMLESS), luck), ratios, 1.0)
