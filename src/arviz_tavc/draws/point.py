"""One value for each parameter, in any form that a user may give it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.draws.layout import Layout


def as_vector(point: Any, labels: np.ndarray) -> np.ndarray:
    """Put a point's values in the order of `labels`."""
    if isinstance(point, xr.DataTree):
        point = point.to_dataset()
    if isinstance(point, xr.DataArray) and point.dims == ("param",) and "param" in point.coords:
        point = point.to_series()
    if hasattr(point, "index") and hasattr(point, "to_dict"):  # a pandas Series
        is_labelled = point.index.dtype.kind not in "iu" and list(point.index) != list(labels)
        point = point.to_dict() if is_labelled else point.to_numpy()
    if isinstance(point, Mapping):
        return _from_mapping(point, labels)
    values = np.asarray(point, float).ravel()
    if len(values) != len(labels):
        raise ValueError(
            f"The point has {len(values)} values; the region has {len(labels)} parameters: "
            f"{listing(labels)}."
        )
    return values


def _from_mapping(point: Mapping[Any, Any], labels: np.ndarray) -> np.ndarray:
    labels = labels.astype(str)
    values, given = np.full(len(labels), np.nan), np.zeros(len(labels), bool)
    for name, value in point.items():
        places = np.flatnonzero((labels == str(name)) | np.char.startswith(labels, f"{name}["))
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
    if not given.all():
        raise KeyError(f"The point has no value for {listing(labels[~given])}.")
    return values
