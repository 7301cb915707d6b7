"""Turn anything that holds draws into one Dataset."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing

_CONTAINERS = "an InferenceData, DataTree, Dataset, DataArray, dict of arrays or array"


def take_group(data: Any, group: str | None) -> Any:
    """Return the group of an InferenceData or DataTree; other data has no groups to choose."""
    groups = groups_of(data)
    if not groups:
        own_name = data.name if isinstance(data, xr.DataTree) else None
        if group not in (None, "posterior", own_name):
            raise KeyError(f"No group {group!r}: this {type(data).__name__} has no groups.")
        return data.to_dataset() if isinstance(data, xr.DataTree) else data
    name = group or "posterior"
    if name not in groups:
        raise KeyError(f"No group {name!r}. Choose group from: {listing(groups, 20)}.")
    return take_group(data[name], None)


def groups_of(data: Any) -> list[str]:
    if isinstance(data, xr.DataTree):
        return list(data.children)
    # Asking the new ArviZ for its InferenceData class warns, so go by the name.
    is_old_container = any(kind.__name__ == "InferenceData" for kind in type(data).__mro__)
    return list(data.groups()) if is_old_container else []


def as_dataset(data: Any) -> xr.Dataset:
    """Label the draws without copying or loading them."""
    if isinstance(data, xr.Dataset):
        return data
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="x" if data.name is None else data.name)
    arrays = data if isinstance(data, Mapping) else {"x": data}
    variables = {name: _as_variable(name, values) for name, values in arrays.items()}
    try:
        dataset = xr.Dataset(variables)
    except ValueError as error:
        shapes = listing(f"{name} {variable.shape}" for name, variable in variables.items())
        raise ValueError(f"All variables need the same chains and draws; got {shapes}.") from error
    unlabelled = [dim for dim in dataset.dims if dim not in (*dataset.coords, "chain", "draw")]
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in unlabelled})


def _as_variable(name: Hashable, values: Any) -> xr.DataArray | xr.Variable:
    if isinstance(values, xr.DataArray):
        return values
    if isinstance(values, list | tuple) and values and np.ndim(values[0]) > 0:
        values = _stack_chains(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values, float)), np.nan)
    array = values if hasattr(values, "dask") else np.asarray(values)
    if array.ndim == 0:
        raise TypeError(f"Draws must be {_CONTAINERS}; got {type(values).__name__} for {name}.")
    if array.ndim == 1:
        array = array[None]
    extra = [f"{name}_dim_{i}" for i in range(array.ndim - 2)]
    return xr.Variable(("chain", "draw", *extra), array)


def _stack_chains(chains: Any) -> np.ndarray:
    """Stack a list of chains, padding the shorter ones with NaN."""
    arrays = [np.asarray(chain) for chain in chains]
    longest = max(map(len, arrays))
    if all(len(array) == longest for array in arrays):
        return np.stack(arrays)
    shape, dtype = (len(arrays), longest, *arrays[0].shape[1:]), np.result_type(*arrays, np.float32)
    padded = np.full(shape, np.nan, dtype)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return padded


def apply_transform(transform: Callable[[Any], Any], data: Any) -> xr.Dataset:
    """Call `transform` on the draws in the form they were given."""
    if not callable(transform):
        raise TypeError(f"transform must be a function of the draws; got {transform!r}.")
    try:
        return as_dataset(transform(data))
    except TypeError:
        if not isinstance(data, dict | list | tuple):
            raise
        return as_dataset(transform(as_dataset(data)))  # a dict cannot do arithmetic


def doubts_about(data: Any, group: str | None, ensemble: bool) -> list[str]:
    """Say where a shape or the metadata suggests that these are not independent Markov chains."""
    given = take_group(data, group)
    is_labelled = isinstance(given, xr.DataArray | xr.Dataset)
    shape: tuple[int, ...] = () if is_labelled else getattr(given, "shape", ())
    if len(shape) == 2 and shape[0] > shape[1]:
        return [
            f"An array of shape {shape} is read as (chain, draw): {shape[0]} chains of "
            f"{shape[1]} draws. If it is (draw, parameter), pass array[None] instead."
        ]
    if ensemble or not is_labelled:
        return []
    has_stats = "sample_stats" in groups_of(data)
    if has_stats and {"beta", "log_marginal_likelihood"} <= set(data["sample_stats"].data_vars):
        return [
            "These draws are SMC particles, not independent Markov chains: their order means "
            "nothing, so the error may be understated. Compare the means of separate runs."
        ]
    if given.attrs.get("inference_library") == "emcee" and given.sizes.get("chain", 1) > 1:
        return [
            "These chains are emcee walkers, which are not independent Markov chains. "
            "Pass ensemble=True to treat the walkers as one chain."
        ]
    return []
