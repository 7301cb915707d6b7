"""Find the draws at which the chains start afresh, and line them up with the selected draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.inputs.containers import as_dataset, take_group
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.inputs.runs import as_one_run
from arviz_tavc.inputs.sampler_stats import cut_alike
from arviz_tavc.inputs.selection import Selection, apply_transform, with_chains


def find_marks(
    data: Any, marks: Any, atom: Any, draws: Draws, keywords: Mapping[str, Any]
) -> np.ndarray:
    """Return (chain, draw) booleans, true where a tour begins."""
    if marks is not None and atom is not None:
        raise ValueError("Pass marks or atom, not both.")
    data, selection = as_one_run(data, Selection(**keywords))
    given, dims = take_group(data, selection.group), draws.sample_dims
    if isinstance(given, xr.Dataset):
        given = with_chains(given, selection.sample_dims)[0]
    if atom is not None:
        found = (_visits(given, atom, dims) == 1).shift({dims[-1]: 1}, fill_value=False)
    else:
        found = _only_variable(as_dataset(_stored(data) if marks is None else marks))
    if "draw" in found.dims and "draw" not in dims:  # a bare array, beside other sample_dims
        found = found.rename(dict(zip(("draw", "chain"), dims[::-1], strict=False)))
    found = _aligned(found, as_dataset(given), draws, keywords.get("coords") or {})
    values = found.transpose(*dims).values.reshape(-1, found.sizes[dims[-1]])[draws.chains]
    real = np.arange(values.shape[1]) < draws.source.lengths[:, None]
    if not np.isin(values[real], (0, 1)).all():
        raise ValueError("marks must be true at each draw that begins a tour, and false elsewhere.")
    return (values == 1) & real


def _stored(data: Any) -> xr.DataArray:
    try:
        return take_group(data, "sample_stats")["regeneration"]
    except KeyError:
        raise ValueError(
            "These draws have no sample_stats['regeneration']. Pass marks, true at each draw that "
            "begins a tour, or atom, a state that the chain returns to."
        ) from None


def _visits(given: Any, atom: Any, dims: tuple[Any, ...]) -> xr.DataArray:
    if callable(atom):
        return _only_variable(apply_transform(atom, given))
    state = as_dataset(given)
    wanted = atom if isinstance(atom, Mapping) else dict.fromkeys(state.data_vars, atom)
    if not wanted or not set(wanted) <= set(state.data_vars):
        raise KeyError(f"atom must name variables from: {listing(state.data_vars, 20)}.")
    visits = xr.DataArray(True)
    for name, value in wanted.items():
        own = {dim: n for dim, n in state[name].sizes.items() if dim not in ("chain", *dims)}
        if np.shape(value) not in {(), tuple(own.values())}:
            raise ValueError(f"atom must be a number or one draw of {name}; got {value!r}.")
        point = xr.Variable(own if np.ndim(value) else (), np.asarray(value))
        visits = visits & (state[name] == point).all(list(own))
    return visits


def _only_variable(dataset: xr.Dataset) -> xr.DataArray:
    if len(dataset.data_vars) != 1:
        raise ValueError(f"The marks must be one variable; got {listing(dataset.data_vars)}.")
    return next(iter(dataset.data_vars.values()))


def _aligned(
    marks: xr.DataArray, original: xr.Dataset, draws: Draws, coords: Mapping[Any, Any]
) -> xr.DataArray:
    """Cut the marks as the draws were cut: by label where there are labels, else by `coords`."""
    selected, sizes = draws.dataset, {dim: draws.dataset.sizes[dim] for dim in draws.sample_dims}
    try:
        for dim in marks.dims:
            if dim not in marks.indexes and dim in original.indexes:
                marks = marks.assign_coords({dim: original[dim]})
        marks = cut_alike(marks, selected, coords)
        if "chain" not in sizes and marks.sizes.get("chain") == 1:
            marks = marks.squeeze("chain")
        if marks.sizes == sizes:
            return marks
    except (KeyError, IndexError, ValueError):
        pass
    raise ValueError(
        f"The marks need one value for each draw: the draws are {sizes}, and the marks "
        f"{dict(marks.sizes)} or labelled differently."
    )
