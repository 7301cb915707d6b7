"""Points on a line that stand for the values of a state."""

import numpy as np

from arviz_tavc.estimators.poisson.problem import Frame

_MOST_STATES = 200
_LEAST_REPEATS = 5  # draws for each distinct value, on average


def on_a_line(state: np.ndarray) -> np.ndarray:
    """Give each state of (..., column) one number, which differs between discrete states."""
    if state.shape[-1] == 1:
        return state[..., 0]
    weights = np.exp(np.arange(state.shape[-1]) / state.shape[-1])  # no rational relation
    return np.einsum("...s,s->...", state, weights)


def distinct_states(sample: np.ndarray) -> np.ndarray | None:
    """Return the states of a (draw, column) sample `on_a_line`, or None if it is not discrete."""
    values = np.unique(on_a_line(sample))
    values = values[np.diff(values, prepend=-np.inf) > 1e-12 * np.ptp(values)]
    most = min(_MOST_STATES, max(len(sample) // _LEAST_REPEATS, 2))
    return values if 2 <= len(values) <= most else None


def quantile_points(values: np.ndarray, count: int) -> np.ndarray:
    return np.unique(np.quantile(values, (np.arange(count) + 0.5) / count))


def given_points(mesh: int | np.ndarray, values: np.ndarray, frame: Frame) -> np.ndarray:
    """The user's mesh, standardised like `values`: their points, or so many equidistant ones."""
    if isinstance(mesh, int):
        reach = 0 if np.ptp(values) else 1
        return np.linspace(values.min() - reach, values.max() + reach, mesh)
    if len(frame.columns) != 1:
        raise ValueError(
            "A mesh of points needs a state of one parameter that varies. "
            "Choose one, or leave mesh out."
        )
    return (mesh - frame.centre) / frame.scale


def nearest(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of the point nearest to each value."""
    # Draws often lie just half way, where rounding would decide.
    return np.searchsorted(points[:-1] + np.diff(points) * (0.5 + 1e-6), values)
