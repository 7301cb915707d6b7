"""Flat columns and the variables that they came from."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr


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
