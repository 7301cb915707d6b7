"""Vectors and matrices over the parameters, as a Dataset."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.analysis.column_stats import ColumnStats

MATRIX = ("param", "param_bis")


def over_params(values: Mapping[str, Any], labels: np.ndarray, attrs: dict[str, Any]) -> xr.Dataset:
    """Label numbers, vectors and matrices over the parameters."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    form = tuple((name, array.ndim) for name, array in arrays.items())
    dataset = _blank(tuple(labels.tolist()), form).copy(data=arrays)
    dataset.attrs = attrs
    return dataset


@lru_cache(maxsize=8)
def _blank(labels: tuple[str, ...], form: tuple[tuple[str, int], ...]) -> xr.Dataset:
    """Building a Dataset is a fifth of a small call, which adds up in a loop; a copy is cheap."""
    variables = {name: (MATRIX[:n], np.broadcast_to(0, (len(labels),) * n)) for name, n in form}
    return xr.Dataset(variables, dict.fromkeys(MATRIX, np.array(labels)))


def among_all(stats: ColumnStats, values: np.ndarray) -> np.ndarray:
    """Place the usable columns' figures among zeros for constants and NaN for the non-finite."""
    if stats.usable.all():
        return values
    blank = np.where(stats.finite, 0.0, np.nan)
    out = blank if values.ndim == 1 else np.outer(blank, blank)
    out[np.ix_(*[stats.usable] * values.ndim)] = values
    return out


def unit_direction(loading: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """From weights on parameters of unit variance to weights in their own units, of length 1."""
    weights = loading / sd
    weights /= abs(weights).max(initial=0)
    return weights / np.linalg.norm(weights)
