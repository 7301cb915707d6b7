"""The loop of stochastic approximation, which Numba compiles on first use."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from arviz_tavc._messages import require


@cache
def sweep() -> Callable[..., Any]:
    numba = require("numba", "numba")
    try:
        return numba.njit(_sweep, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # nowhere to keep the compiled code
        return numba.njit(_sweep, nogil=True, error_model="numpy")


def _sweep(
    positions: np.ndarray,
    observed: np.ndarray,
    points: np.ndarray,
    table: np.ndarray,
    visits: np.ndarray,
    mean: np.ndarray,
    mass: np.ndarray,
    total: np.ndarray,
    count: float,
    gain: float,
    caution: float,
    exponent: float,
    width: int | None,
) -> None:
    """Update the arrays from `table` on, in place, along one stretch of one chain.

    With an `exponent` this is Blomerus' recursion, at the nearest point. Without, the table is
    interpolated, and each point takes steps of gain / (caution + its own visits). A `width`
    of None means one mode, and compiles to code without the inner loops.
    """
    n_modes, thesis = 1 if width is None else width, exponent > 0
    centred, value = np.empty(n_modes), np.empty(n_modes)
    slopes = 1 / (points[1:] - points[:-1])
    i, j, share, next_share = 0, 0, 0.0, 0.0
    for t in range(-1, len(positions) - 1):
        i, share, x = j, next_share, positions[t + 1]
        j, left = 0, len(slopes)
        while left > 1:  # bisect without a branch to mispredict
            half = left // 2
            j += half * (x >= points[j + half])
            left -= half
        next_share = min(max((x - points[j]) * slopes[j], 0.0), 1.0)
        if thesis:
            next_share = 1.0 if next_share > 0.5 + 1e-6 else 0.0
        if t < 0:
            continue
        count += 1
        weight, rest = 1 / count, 1 - share
        visits[i] += rest
        visits[i + 1] += share
        if thesis:
            step = count**-exponent
            lower, upper = step * rest, step * share
        else:
            lower = rest * gain / (caution + visits[i])
            upper = share * gain / (caution + visits[i + 1])
        for k in range(n_modes):
            mean[k] += (observed[t, k] - mean[k]) * weight
            centred[k] = observed[t, k] - mean[k]
            here = rest * table[i, k] + share * table[i + 1, k]
            value[k] = (1 - next_share) * table[j, k] + next_share * table[j + 1, k]
            error = centred[k] + value[k] - here
            table[i, k] += lower * error
            table[i + 1, k] += upper * error
            if thesis:  # large steps let the table drift, so centre it on the visited points
                mass[k] += here + (visits[i] * lower + visits[i + 1] * upper) * error
                value[k] = here - mass[k] * weight
        for k in range(n_modes):
            for m in range(n_modes):
                total[k, m] += centred[k] * value[m]
