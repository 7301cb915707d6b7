"""One value for each parameter, in any form that a user may give it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.draws.layout import Layout


def given_means(data: Any, labels: np.ndarray) -> np.ndarray | None:
    """Return a point, with NaN for what it does not name; None if `data` holds draws."""
    if isinstance(data, xr.DataTree) and not data.children:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset | xr.DataArray):
        is_point = "draw" not in data.dims and "draw" not in data.coords and _fits(data, labels)
    elif isinstance(data, pd.Series):
        is_point = bool(data.index.isin(labels).any())
    else:
        is_point = not hasattr(type(data), "columns") and _fits(data, labels)
    return as_vector(data, labels, partial=True) if is_point else None


def _fits(data: Any, labels: np.ndarray) -> bool:
    """Whether it has no more values than the parameters that it names."""
    if hasattr(data, "groups"):
        return False
    if isinstance(data, xr.DataArray) and data.name is not None and data.dims != ("param",):
        data = {data.name: data}
    if isinstance(data, Mapping):
        sizes = [(_size(x), len(places_of(name, labels))) for name, x in data.items()]
        return any(wanted for _, wanted in sizes) and all(
            n <= wanted for n, wanted in sizes if wanted
        )
    return _size(data) <= len(labels)


def _size(values: Any) -> float:
    if isinstance(values, list | tuple):
        return sum(map(_size, values))
    return np.inf if isinstance(values, Mapping | xr.DataTree) else np.size(values)


def places_of(name: Any, labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero((labels == str(name)) | np.char.startswith(labels, f"{name}["))


def as_vector(point: Any, labels: np.ndarray, partial: bool = False) -> np.ndarray:
    """Put a point's values in the order of `labels`."""
    if isinstance(point, xr.DataTree):
        point = point.to_dataset()
    if isinstance(point, xr.DataArray) and point.dims == ("param",) and "param" in point.coords:
        point = point.to_series()
    if partial and isinstance(point, xr.DataArray) and point.name is not None:
        point = {point.name: point}
    if hasattr(point, "index") and hasattr(point, "to_dict"):  # a pandas Series
        is_labelled = point.index.dtype.kind not in "iu" and list(point.index) != list(labels)
        point = point.to_dict() if is_labelled else point.to_numpy()
    if isinstance(point, Mapping):
        return _from_mapping(point, labels, partial)
    values = np.asarray(point, float).ravel()
    if len(values) != len(labels):
        raise ValueError(
            f"The point has {len(values)} values; the region has {len(labels)} parameters: "
            f"{listing(labels)}."
        )
    return values


def _from_mapping(point: Mapping[Any, Any], labels: np.ndarray, partial: bool) -> np.ndarray:
    labels = labels.astype(str)
    values, given = np.full(len(labels), np.nan), np.zeros(len(labels), bool)
    for name, value in point.items():
        places = places_of(name, labels)
        flat = np.asarray(value, float).ravel()
        if isinstance(value, xr.DataArray) and places.size:
            own = Layout(xr.Dataset({name: value}), ()).labels.tolist()
            if own != labels[places].tolist():
                by_label = dict(zip(own, flat, strict=True))
                places = places[np.isin(labels[places], own)]
                flat = np.array([by_label[label] for label in labels[places]])
        if places.size and len(flat) != len(places):
            raise ValueError(f"{name} has {len(flat)} values; the region has {len(places)}.")
        if places.size:
            values[places], given[places] = flat, True
    if not (partial or given.all()):
        raise KeyError(f"The point has no value for {listing(labels[~given])}.")
    return values
