"""A run and its continuation, as one."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from arviz_tavc.inputs.containers import groups_of, take_group


def appended(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    """Append draws by position, under the earlier labels. What one part lacks is NaN there."""
    n_earlier, n_later = earlier.sizes["draw"], later.sizes["draw"]
    variables = {}
    for name in {**earlier.data_vars, **later.data_vars}:
        parts = [part.variables.get(name) for part in (earlier, later)]
        known = next(part for part in parts if part is not None)
        if "draw" not in known.dims:
            variables[name] = known.copy()
            continue
        shapes = [
            [n if dim == "draw" else size for dim, size in known.sizes.items()]
            for n in (n_earlier, n_later)
        ]
        arrays = [
            np.full(shape, np.nan) if part is None else _laid_out(part, known).reshape(shape)
            for part, shape in zip(parts, shapes, strict=True)
        ]
        variables[name] = xr.Variable(
            known.dims, np.concatenate(arrays, known.dims.index("draw")), known.attrs
        )
    coords = {name: x for name, x in earlier.coords.items() if "draw" not in x.dims}
    joined = xr.Dataset(variables, coords, dict(earlier.attrs))
    if "draw" not in earlier.coords:
        return joined
    numbers = earlier["draw"].values
    return joined.assign_coords(draw=np.append(numbers, numbers.max() + 1 + np.arange(n_later)))


def _laid_out(part: xr.Variable, known: xr.Variable) -> np.ndarray:
    """Samplers name the dimensions that the model leaves unnamed in ways of their own."""
    return (part.transpose(*known.dims) if set(part.dims) == set(known.dims) else part).values


def end_to_end(parts: Sequence[xr.DataTree]) -> xr.DataTree:
    if len(parts) == 1:
        return parts[0]
    groups = {name: [take_group(part, name) for part in parts] for name in groups_of(parts[0])}
    names = list(groups["posterior"][0].data_vars)
    groups["posterior"] = [group[names] for group in groups["posterior"]]
    return xr.DataTree.from_dict(
        {name: appended(*pair) if all(map(len, pair)) else pair[0] for name, pair in groups.items()}
    )
