"""The weights that define the batch and window estimators, for draws and for theory alike."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from arviz_tavc._windows import Window

Terms: TypeAlias = Mapping[int, float]  # batch size -> weight in a linear combination

DEFAULT_LUGSAIL = (3, 0.5)
DEFAULT_WINDOWS = {"spectral": "bartlett", "weighted_bm": "flat_top"}


def disjoint_weight(size: int, n_batches: int) -> float:
    """Of a batch's squared sum, in batch means."""
    return 1 / (size * (n_batches - 1))


def overlapping_weight(size: int, n_batches: int, n_draws: int) -> float:
    """Of a batch's squared sum, in overlapping batch means (Bastola 2021, 1.20)."""
    return n_draws / (size * (n_draws - size) * float(n_batches))


def lag_window(window: Window, terms: Terms, n_lags: int) -> np.ndarray:
    """The weight of each autocovariance from lag 0."""
    lags = np.arange(n_lags)
    return np.sum([weight * window.weight(lags / size) for size, weight in terms.items()], axis=0)


def window_as_batches(window: Window, terms: Terms) -> Terms:
    """Write a window as batch means of each size k, weighted by k times its second difference."""
    expanded: dict[int, float] = defaultdict(float)
    for size, weight in terms.items():
        bends = np.diff(window.weight(np.arange(size + 2) / size), 2)
        # A straight stretch of the window bends by rounding error only.
        for k in np.flatnonzero(abs(bends) > 4 * np.finfo(float).eps) + 1:
            expanded[int(k)] += weight * k * bends[k - 1]
    return expanded


def kept_draws(terms: Terms, spacing: int | None) -> dict[int, int]:
    """What spacing, by default a tenth, leaves of each size; in proportion for a lugsail's."""
    longest = max(terms)
    spacing = longest // 10 if spacing is None else spacing
    if spacing >= longest:
        raise ValueError(
            f"spacing={spacing} leaves nothing of batches of {longest} draws. "
            "Give a smaller spacing or a larger batch_size."
        )
    return {size: size - spacing * size // longest for size in terms}
