"""Lag windows, as functions of x = lag / truncation point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """Near zero, weight(x) = 1 - curvature * x ** order."""

    weight: Callable[[np.ndarray], np.ndarray]
    order: int
    curvature: float
    squared_integral: float  # over the whole line
    compact: bool = True  # zero from x = 1 on


def _bartlett(x: np.ndarray) -> np.ndarray:
    return np.maximum(1 - x, 0)


def _flat_top(x: np.ndarray) -> np.ndarray:
    return np.clip(2 * (1 - x), 0, 1)


def _tukey_hanning(x: np.ndarray) -> np.ndarray:
    return np.where(x < 1, (1 + np.cos(np.pi * x)) / 2, 0)


def _parzen(x: np.ndarray) -> np.ndarray:
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: np.ndarray) -> np.ndarray:
    z = 6 * np.pi * x / 5
    far = np.maximum(z, 0.05)  # nearer zero the closed form cancels, and the series takes over
    closed_form = 3 * (np.sin(far) / far - np.cos(far)) / far**2
    return np.where(z < 0.05, 1 - z**2 / 10 + z**4 / 280 - z**6 / 15120, closed_form)


def _truncated(x: np.ndarray) -> np.ndarray:
    return np.where(x < 1, 1.0, 0.0)


WINDOWS = {
    "bartlett": Window(_bartlett, 1, 1.0, 2 / 3),
    "flat_top": Window(_flat_top, 1, 0.0, 4 / 3),
    "tukey_hanning": Window(_tukey_hanning, 2, np.pi**2 / 4, 3 / 4),
    "parzen": Window(_parzen, 2, 6.0, 151 / 280),
    "quadratic_spectral": Window(_quadratic_spectral, 2, 18 * np.pi**2 / 125, 1.0, compact=False),
    "truncated": Window(_truncated, 1, 0.0, 2.0),
}
