"""Put draws that are numbered by chain and draw back into their chains, in order."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr


def into_chains(
    dataset: xr.Dataset, dim: Hashable, chain: np.ndarray | None, draw: np.ndarray
) -> xr.Dataset:
    """Replace `dim` by chain and draw. Gaps close up, and shorter chains are padded with NaN."""
    codes, names = pd.factorize(np.zeros(len(draw), int) if chain is None else chain, sort=True)
    order, lengths = np.lexsort((draw, codes)), np.bincount(codes)
    is_real = np.arange(lengths.max(initial=0)) < lengths[:, None]
    places = np.zeros(is_real.shape, int)
    places[is_real] = order
    along = [name for name, values in dataset.coords.items() if dim in values.dims]
    chains = dataset.drop_vars(along).isel({dim: xr.Variable(("chain", "draw"), places)})
    if not is_real.all():
        chains = chains.where(xr.Variable(("chain", "draw"), is_real))
    coords = {} if chain is None else {"chain": np.asarray(names)}
    if places.size:
        longest = draw[places[lengths.argmax()]]
        if (draw[places] == longest)[is_real].all() and (longest[1:] != longest[:-1]).all():
            coords["draw"] = longest
    return chains.assign_coords(coords)


def stacked_dim(dataset: xr.Dataset, sample_dims: str | Sequence[str] | None) -> Hashable | None:
    """Return the dimension into which chains and draws were stacked, as by `az.extract`."""
    draw = dataset.coords.get("draw")
    if draw is not None and draw.ndim == 1 and draw.dims != ("draw",):
        named = [sample_dims] if isinstance(sample_dims, str) else sample_dims or draw.dims
        return draw.dims[0] if "draw" in named or list(named) == list(draw.dims) else None
    if isinstance(sample_dims, str) or (sample_dims and len(sample_dims) == 1):
        dim = sample_dims if isinstance(sample_dims, str) else sample_dims[0]
        if dim in dataset.indexes and dataset.indexes[dim].nlevels == 2:
            return dim
    return None


def unstacked(dataset: xr.Dataset, dim: Hashable) -> xr.Dataset:
    levels = ("chain", "draw") if "draw" in dataset.coords else dataset.indexes[dim].names
    chain, draw = (dataset.coords.get(level) for level in levels)
    assert draw is not None
    if chain is not None and chain.dims != (dim,):
        chain, dataset = None, dataset.drop_vars(levels[0])
    return into_chains(dataset, dim, None if chain is None else chain.values, draw.values)
