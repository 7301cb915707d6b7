"""The flat labels of the parameters, and the values that a user gives by label."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._messages import listing


class Layout:
    """Columns follow variable order, then C order, as ArviZ's tables do."""

    def __init__(self, dataset: xr.Dataset, sample_dims: tuple[Hashable, ...]) -> None:
        self._dataset, self._sample_dims = dataset, sample_dims
        self.sizes = {
            name: {d: n for d, n in dataset.variables[name].sizes.items() if d not in sample_dims}
            for name in dataset.data_vars
        }
        self.n_params = sum(math.prod(sizes.values()) for sizes in self.sizes.values())

    @cached_property
    def labels(self) -> np.ndarray:
        """ArviZ's flat labels, such as `theta[Choate]`."""
        labels = []
        for name, sizes in self.sizes.items():
            for place in itertools.product(*map(self._ticks, sizes)):
                labels.append(f"{name}[{', '.join(place)}]" if sizes else str(name))
        return np.array(labels)

    def labels_by(self, labeller: Any) -> list[str]:
        """The flat labels from one of ArviZ's labellers."""
        labels = []
        for name, sizes in self.sizes.items():
            values = {dim: self._dataset[dim].values for dim in sizes}
            for place in np.ndindex(*sizes.values()):
                isel = dict(zip(sizes, place, strict=True))
                sel = {dim: values[dim][i] for dim, i in isel.items()}
                labels.append(labeller.make_label_flat(name, sel, isel))
        return labels

    def _ticks(self, dim: Hashable) -> list[str]:
        coordinate = self._dataset.variables.get(dim)
        ticks = range(self._dataset.sizes[dim]) if coordinate is None else coordinate.values
        return [f"{tick}" for tick in ticks]

    def unflatten(self, values: np.ndarray, **rows: Any) -> xr.Dataset:
        """Shape one value a column like the variables; or several, along one more coordinate."""
        coords = self._dataset.drop_dims(self._sample_dims).coords
        if taken := rows.keys() & {*self._dataset.variables, *self._dataset.dims}:
            raise ValueError(
                f"The result needs the name {taken.pop()!r}. Rename that of the draws."
            )
        variables, start = {}, 0
        for name, sizes in self.sizes.items():
            stop = start + math.prod(sizes.values())
            shaped = values[..., start:stop].reshape((*values.shape[:-1], *sizes.values()))
            variables[name], start = ((*rows, *sizes), shaped), stop
        dataset = xr.Dataset(variables, coords)
        return dataset.assign_coords(rows) if rows else dataset


def variable_of(label: str) -> str:
    return label.partition("[")[0]


def by_variable(labels: np.ndarray, chosen: np.ndarray) -> list[str]:
    """Name the `chosen` columns in their order; a variable by its name if all of it is chosen."""
    sizes, names = Counter(map(variable_of, labels.tolist())), labels[chosen].tolist()
    counts = Counter(map(variable_of, names))
    whole = {variable for variable, count in counts.items() if count == sizes[variable] > 1}
    return list(dict.fromkeys(variable_of(x) if variable_of(x) in whole else x for x in names))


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
