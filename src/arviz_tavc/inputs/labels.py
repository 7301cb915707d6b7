"""The flat labels of the parameters, and the values that a user gives by label."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.inputs.matching import key_of, match_labels


class Layout:
    """Which parameter each column holds. The order is by variable, then C order, as in ArviZ."""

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
        return self._labels_with_dims(self.sizes)

    def places_in(self, other: "Layout") -> np.ndarray:
        """Return the column of `other` that holds each parameter, or -1 if none does."""
        alike = {
            name: sizes
            for name, sizes in self.sizes.items()
            if name in other.sizes and sizes.keys() == other.sizes[name].keys()
        }
        # ArviZ calls a dimension without coordinates beta_dim_0, and numbers it from 0 or from 1.
        named = {str(x) for x, dims in alike.items() if not any("_dim_" in f"{d}" for d in dims)}
        others = other._labels_with_dims(other.sizes | alike)
        return match_labels(self.labels, others, with_coordinates=named)

    def _labels_with_dims(self, orders: Mapping[Hashable, Iterable[Hashable]]) -> np.ndarray:
        """Label the columns, with each variable's coordinates written in the given order."""
        labels = []
        for name, sizes in self.sizes.items():
            places: Iterable[tuple[str, ...]] = itertools.product(*map(self._ticks, sizes))
            if (axes := [list(sizes).index(dim) for dim in orders[name]]) != sorted(axes):
                places = map(itemgetter(*axes), places)
            labels += [f"{name}[{', '.join(place)}]" if sizes else str(name) for place in places]
        return np.array(labels)

    def labels_by(self, labeller: Any) -> list[str]:
        """Return the flat labels from one of ArviZ's labellers."""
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
        """Shape (..., column) values like the variables. `rows` labels a leading axis."""
        coords = self._dataset.drop_dims(self._sample_dims).coords
        if taken := rows.keys() & {*self._dataset.variables, *self._dataset.dims}:
            raise ValueError(
                f"The result needs the name {taken.pop()!r}, which the draws use too. Rename that "
                "variable or dimension."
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
    """Name the `chosen` columns in order. A variable that is chosen whole is named once."""
    sizes, names = Counter(map(variable_of, labels.tolist())), labels[chosen].tolist()
    counts = Counter(map(variable_of, names))
    whole = {variable for variable, count in counts.items() if count == sizes[variable] > 1}
    return list(dict.fromkeys(variable_of(x) if variable_of(x) in whole else x for x in names))


def places_of(name: Any, labels: np.ndarray) -> np.ndarray:
    """Return the columns of a variable, or that of a flat label."""
    return np.flatnonzero((labels == str(name)) | np.char.startswith(labels, f"{name}["))


def given_means(data: Any, labels: np.ndarray) -> np.ndarray | None:
    """Return exact means in the order of `labels`, NaN where none is given; None for draws."""
    if isinstance(data, xr.DataTree) and not data.children:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset | xr.DataArray):
        is_point = "draw" not in data.dims and "draw" not in data.coords and _fits(data, labels)
    elif isinstance(data, pd.Series):
        is_point = data.index.dtype.kind not in "iu" and _fits(data.to_dict(), labels)
    else:
        is_point = not hasattr(type(data), "columns") and _fits(data, labels)
    return as_vector(data, labels, partial=True) if is_point else None


def _fits(data: Any, labels: np.ndarray) -> bool:
    """Tell whether `data` has no more values than the parameters that it names."""
    if hasattr(data, "groups"):
        return False
    if isinstance(data, xr.DataArray) and data.name is not None and data.dims != ("param",):
        data = {data.name: data}
    if not isinstance(data, Mapping):
        return _size(data) <= len(labels)
    sizes = Counter(key_of(label).variable for label in labels.tolist())
    fits = [
        _size(values) <= (1 if key.ticks else sizes[key.variable])
        for name, values in data.items()
        if (key := key_of(str(name))).variable in sizes
    ]
    return bool(fits) and all(fits)


def _size(values: Any) -> float:
    if isinstance(values, list | tuple):
        return sum(map(_size, values))
    # np.size would not do, since the `size` of a Torch tensor is a method.
    return np.inf if isinstance(values, Mapping | xr.DataTree) else math.prod(np.shape(values))


def as_vector(point: Any, labels: np.ndarray, partial: bool = False) -> np.ndarray:
    """Put a point's values in the order of `labels`. A `partial` one gets NaN where it has none."""
    if isinstance(point, xr.DataTree):
        point = point.to_dataset()
    if isinstance(point, xr.DataArray) and point.dims == ("param",) and "param" in point.coords:
        point = point.to_series()
    if partial and isinstance(point, xr.DataArray) and point.name is not None:
        point = {point.name: point}
    if isinstance(point, pd.Series):
        is_labelled = point.index.dtype.kind not in "iu" and list(point.index) != list(labels)
        point = point.to_dict() if is_labelled else point.to_numpy()
    if isinstance(point, Mapping):
        return _from_mapping(point, labels.astype(str), partial)
    values = np.asarray(point, float).ravel()
    if len(values) != len(labels):
        raise ValueError(
            f"The point has {len(values)} values for {len(labels)} parameters ({listing(labels)}). "
            "Give one for each, or a dict by variable."
        )
    return values


def _from_mapping(point: Mapping[Any, Any], labels: np.ndarray, partial: bool) -> np.ndarray:
    """Read values by variable and by flat label. Names that match no parameter are ignored."""
    values, given = np.full(len(labels), np.nan), np.zeros(len(labels), bool)
    variables = np.array([key_of(label).variable for label in labels.tolist()])

    def assign(places: np.ndarray, flat: np.ndarray, own: np.ndarray | None) -> None:
        if own is not None:
            found = match_labels(labels[places], own, may_be_part=True)
            places, flat = places[found >= 0], flat[found[found >= 0]]
        values[places], given[places] = flat, True

    by_label, names = {}, set(variables.tolist())
    for name, value in point.items():
        flat = np.asarray(value, float).ravel()
        if len(flat) == 1 and str(name) not in names:
            by_label[str(name)] = flat[0]
            continue
        places = np.union1d(places_of(name, labels), np.flatnonzero(variables == str(name)))
        if isinstance(value, xr.DataArray):
            assign(places, flat, Layout(xr.Dataset({name: value}), ()).labels)
        elif len(flat) == len(places):
            assign(places, flat, None)
        elif places.size:
            raise ValueError(
                f"{name} has {len(flat)} values for {len(places)} parameters. Give one for each, "
                "or a DataArray with their coordinates."
            )
    assign(np.arange(len(labels)), np.array([*by_label.values()]), np.array([*by_label], str))
    if not (partial or given.all()):
        raise KeyError(f"The point has no value for {listing(labels[~given])}. Give one for each.")
    return values
