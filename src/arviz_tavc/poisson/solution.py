"""The Poisson solution, and the units of time, as parts of a result."""

import numpy as np
import xarray as xr

from arviz_tavc.analysis.covariance import SampleCovariance
from arviz_tavc.results.format import MATRIX, among_all

MOST_POINTS = 101


def spread_out(states: np.ndarray) -> np.ndarray:
    """Return the indices of distinct (draw, column) states that cover their range, in order."""
    order = np.lexsort(states.T[::-1])
    ordered = states[order]
    order = order[np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))]
    if len(order) <= MOST_POINTS:
        return order
    places = states[order, 0] if states.shape[1] == 1 else np.arange(len(order))
    wanted = np.linspace(places[0], places[-1], MOST_POINTS)
    return order[np.unique(np.searchsorted(places, wanted).clip(max=len(order) - 1))]


def in_users_units(moments: SampleCovariance, whitened: np.ndarray) -> np.ndarray:
    """From (point, whitened observable) to (point, param)."""
    usable = whitened @ moments.basis.colour * moments.basis.scale
    return np.stack([among_all(moments.stats, row) for row in usable])


def with_solution(
    result: xr.Dataset,
    states: np.ndarray,
    state_labels: np.ndarray,
    solution: np.ndarray,
    dt: float | None,
) -> xr.Dataset:
    """Add the solution (point, param) at the states (point, column), and what `dt` brings."""
    line = states[:, 0] if states.shape[1] == 1 else np.arange(len(states))
    result = result.assign(
        poisson_solution=(("state", "param"), solution * (dt or 1)),
        state_values=(("state", "state_param"), states),
    ).assign_coords(state=line, state_param=state_labels)
    if dt is None:
        return result
    with np.errstate(over="ignore", under="ignore"):
        per_time = result["tavc"].values * dt
    return result.assign(tavc=(MATRIX, per_time)).assign_attrs(dt=float(dt))
