"""The replicated-trajectory estimator (Blomerus 2021, equations 5.3 and 5.9)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from arviz_tavc.estimators.base import from_eigen, symmetric
from arviz_tavc.estimators.poisson.lstd import orthonormalise

_OVERRUN = 1.5  # past the step at which the starts seem forgotten, for the tail below the noise


class Replicates(NamedTuple):
    tavc: np.ndarray
    solution: np.ndarray  # (start, param)
    horizon: int
    remembers: bool  # its starts, at the horizon
    drifted: bool  # from their law
    repaired: bool


def solve(
    first: np.ndarray, weights: np.ndarray, steps: Iterable[np.ndarray], *, automatic: bool
) -> Replicates:
    """Sum the observable, `first` at the starts and then (start, replicate, param) at each step."""
    centre = first[0] + weights @ (first - first[0])
    scale = abs(first - centre).max(axis=0)
    scale[scale == 0] = 1
    observed = (first - centre) / scale
    covariance = (observed.T * weights) @ observed
    whiten = orthonormalise(covariance, np.diag(covariance))
    white = observed @ whiten
    solution, end, horizon, memory = white.copy(), np.inf, 0, 0.0
    for horizon, values in enumerate(steps, 1):
        values = (values - centre) / scale @ whiten
        means = values.mean(axis=1)
        expected = means - weights @ means
        solution += expected
        memory = _memory(expected, weights, values.shape[1])
        if automatic and memory < 1:
            end = min(end, _OVERRUN * horizon + 1)
        if horizon >= end:
            break
    solution -= expected / 2  # the last step counts half, so that an alternating tail cancels
    times, directions = np.linalg.eigh(symmetric((white.T * weights) @ (2 * solution - white)))
    colour = whiten.T @ covariance
    with np.errstate(over="ignore", under="ignore"):
        tavc = (
            colour.T @ from_eigen(times.clip(min=0), directions) @ colour * scale * scale[:, None]
        )
    second_moments = weights @ (values**2).mean(axis=1)
    drifted = bool((abs(np.log(second_moments + 1e-9)) > np.log(2)).any())
    return Replicates(
        tavc, solution @ colour * scale, horizon, memory > 3, drifted, bool((times < -1e-9).any())
    )


def _memory(expected: np.ndarray, weights: np.ndarray, n_replicates: int) -> float:
    """The largest variance between the starts' expected values, over what noise alone can give."""
    between = weights @ expected**2
    noise = (1 - weights @ weights) / n_replicates
    return float(between.max(initial=0) / (noise * (1 + 3 * np.sqrt(2 * weights @ weights))))
