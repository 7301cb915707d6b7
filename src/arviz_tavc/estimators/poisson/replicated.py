"""The replicated-trajectory estimator (Blomerus 2021, equations 5.3 and 5.9)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from arviz_tavc.estimators.base import from_eigen, symmetric
from arviz_tavc.estimators.poisson.lstd import orthonormalise

# Run this many times as long as the starts visibly matter, to include the tail below the noise.
_HORIZON_FACTOR = 1.5
# The horizon is too short if the starts then explain this many times what noise can.
_MAX_START_EFFECT = 3
# The starts are not stationary if a second moment changes by this factor. A smaller one would
# object to a coarse grid or to few starts.
_MAX_MOMENT_RATIO = 2


class Replicates(NamedTuple):
    tavc: np.ndarray
    solution: np.ndarray  # (start, param)
    horizon: int
    depends_on_starts: bool  # still, at the horizon
    drifted: bool  # from the law of the starts
    repaired: bool  # a negative eigenvalue was set to 0


def solve(
    first: np.ndarray, weights: np.ndarray, steps: Iterable[np.ndarray], *, automatic: bool
) -> Replicates:
    """Estimate the solution at each start as the expected sum of the centred observable.

    `first` is the observable at the starts, and `steps` yields it as (start, replicate, param).
    With `automatic`, the sum ends soon after the trajectories have forgotten their starts.
    """
    centre = first[0] + weights @ (first - first[0])
    scale = abs(first - centre).max(axis=0)
    scale[scale == 0] = 1
    observed = (first - centre) / scale
    covariance = (observed.T * weights) @ observed
    whiten = orthonormalise(covariance, np.diag(covariance))
    whitened = observed @ whiten
    solution, end, horizon, start_effect = whitened.copy(), np.inf, 0, 0.0
    for horizon, values in enumerate(steps, 1):
        values = (values - centre) / scale @ whiten
        means = values.mean(axis=1)
        expected = means - weights @ means
        solution += expected
        start_effect = _start_effect(expected, weights, values.shape[1])
        if automatic and start_effect < 1:
            end = min(end, _HORIZON_FACTOR * horizon + 1)
        if horizon >= end:
            break
    solution -= expected / 2  # the last step counts half, so that an alternating tail cancels
    times, directions = np.linalg.eigh(
        symmetric((whitened.T * weights) @ (2 * solution - whitened))
    )
    colour = whiten.T @ covariance
    with np.errstate(over="ignore", under="ignore"):
        tavc = (
            colour.T @ from_eigen(times.clip(min=0), directions) @ colour * scale * scale[:, None]
        )
    second_moments = weights @ (values**2).mean(axis=1)
    drifted = bool((abs(np.log(second_moments + 1e-9)) > np.log(_MAX_MOMENT_RATIO)).any())
    depends_on_starts, repaired = start_effect > _MAX_START_EFFECT, bool((times < -1e-9).any())
    solution = solution @ colour * scale
    return Replicates(tavc, solution, horizon, depends_on_starts, drifted, repaired)


def _start_effect(expected: np.ndarray, weights: np.ndarray, n_replicates: int) -> float:
    """Return the largest variance between the starts' means, over what noise alone can give."""
    between = weights @ expected**2
    noise = (1 - weights @ weights) / n_replicates
    return float(between.max(initial=0) / (noise * (1 + 3 * np.sqrt(2 * weights @ weights))))
