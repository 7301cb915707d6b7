"""`az.summary` of our draws, on either generation of ArviZ."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from arviz_tavc.draws.reader import Draws


def arviz_summary(draws: Draws, fmt: str, keywords: Mapping[str, Any]) -> Any:
    import arviz as az

    if not az.__version__.startswith("0."):
        keywords = {**keywords, "sample_dims": ("chain", "draw")}
    with warnings.catch_warnings():
        # ArviZ divides by zero for constant and non-finite draws, of which we say more.
        warnings.simplefilter("ignore", RuntimeWarning)
        return az.summary(_for_arviz(draws), fmt=fmt, **keywords)


def _for_arviz(draws: Draws) -> xr.Dataset:
    """Rename, reorder and cast the draws to a form that both generations of ArviZ accept."""
    dataset, dims = draws.dataset, draws.sample_dims
    variables: dict[Hashable, xr.Variable] = {}
    for name, sizes in draws.layout.sizes.items():
        if 0 in sizes.values():
            continue
        values = dataset.variables[name].transpose(*dims, *sizes).values
        values = values.reshape(-1, dataset.sizes[dims[-1]], *sizes.values())
        if values.dtype.kind != "f":
            values = values.astype(float)
        own_dims = [f"{dim}_" if dim in ("chain", "draw") else dim for dim in sizes]
        variables[name] = xr.Variable(("chain", "draw", *own_dims), values)
    usable = _labelled_dims(draws) - awkward_dims(draws)
    return xr.Dataset(variables, {dim: dataset.variables[dim] for dim in usable})


def _labelled_dims(draws: Draws) -> set[Hashable]:
    return set().union(*draws.layout.sizes.values()) & set(draws.dataset.indexes)


def awkward_dims(draws: Draws) -> set[Hashable]:
    """ArviZ fails on duplicated labels and on a MultiIndex, so it gets positions for those."""
    indexes = {dim: draws.dataset.indexes[dim] for dim in _labelled_dims(draws)}
    return {
        dim
        for dim, index in indexes.items()
        if dim in ("chain", "draw") or not index.is_unique or isinstance(index, pd.MultiIndex)
    }
