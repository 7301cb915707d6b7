"""The user's function of the draws, which must not turn a NaN into a number."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.draws.containers import as_dataset

_Fill = Callable[[np.ndarray], Any]  # from an array's finite values to what stands in for its NaN


def apply_transform(transform: Callable[[Any], Any], data: Any) -> xr.Dataset:
    """Call `transform` on the draws in the form they were given.

    `NaN > 0` is False. So where there are NaN it is called again with numbers in their place, and
    any value that changes with those is NaN.
    """
    if not callable(transform):
        raise TypeError(f"transform must be a function of the draws; got {transform!r}.")
    try:
        result = as_dataset(transform(data))
    except TypeError:
        if not isinstance(data, dict | list | tuple):
            raise
        data = as_dataset(data)  # a dict cannot do arithmetic
        result = as_dataset(transform(data))
    if not _has_nan(data):
        return result
    tainted: dict[Hashable, Any] = {}
    for fill in (np.min, np.max, np.median, np.random.default_rng(0).permutation):
        other = as_dataset(transform(_filled(data, fill)))
        for name in result.data_vars:
            own, changed = result.variables[name], other.variables.get(name)
            if changed is not None and changed.shape == own.shape and own.dtype.kind in "biuf":
                tainted[name] = (own != changed) | tainted.get(name, False)
    return result.assign(
        {name: result.variables[name].where(~mask) for name, mask in tainted.items() if mask.any()}
    )


def _has_nan(data: Any) -> bool:
    if isinstance(data, Mapping):  # a Dataset is one
        return any(map(_has_nan, data.values()))
    if isinstance(data, list | tuple):
        return any(map(_has_nan, data))
    is_in_a_file = isinstance(data, xr.DataArray) and data.chunks is None and not data._in_memory
    if is_in_a_file and data.ndim > 1:  # and is to stay there
        return any(_has_nan(part.values) for part in data.variable)
    array = data.data if isinstance(data, xr.DataArray) else data
    array = array if hasattr(array, "dask") else np.asanyarray(array)
    return bool(array.dtype.kind == "f" and array.size and np.isnan(array.min()))


def _filled(data: Any, fill: _Fill) -> Any:
    if not _has_nan(data):
        return data
    if isinstance(data, xr.Dataset):
        return data.assign({name: _filled(values, fill) for name, values in data.items()})
    if isinstance(data, Mapping):
        return {name: _filled(values, fill) for name, values in data.items()}
    if isinstance(data, list | tuple):
        return [_filled(chain, fill) for chain in data]
    if isinstance(data, xr.DataArray):
        return data.copy(data=_filled(data.data, fill))
    if hasattr(data, "dask"):
        return data.map_blocks(_filled, fill, meta=data._meta)
    array = np.array(data, subok=True)
    missing, finite = np.isnan(array), np.asarray(array[np.isfinite(array)])
    array[missing] = np.resize(fill(finite if finite.size else np.arange(-1.0, 2)), missing.sum())
    return array
