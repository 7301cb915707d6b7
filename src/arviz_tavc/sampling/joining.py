"""Join a finished run and its new draws into one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing, warn
from arviz_tavc.inputs.containers import groups_of, take_group

_DERIVED = ("log_likelihood", "log_prior", "posterior_predictive")  # computed from the draws


def join_runs(data: Any, more: Any, model: Any, random_seed: int, plain: bool) -> Any:
    """Return one run. Groups that follow from the draws are computed for the new ones too."""
    groups = {name: take_group(data, name) for name in groups_of(data)}
    posterior, new = groups["posterior"], take_group(more, "posterior")
    joined = {name: group.copy(deep=True) for name, group in groups.items() if name != "posterior"}
    if "unconstrained_posterior" in groups_of(more):
        new = new.assign(take_group(more, "unconstrained_posterior").data_vars)
    for name, group in groups.items() if new.sizes["draw"] else ():
        if name in ("posterior", "unconstrained_posterior"):
            joined[name] = _append(group, new[[key for key in group.data_vars if key in new]])
        elif name == "sample_stats" and same_draws(group, posterior):
            stats = take_group(more, name)  # nutpie adds a vector for the unconstrained draws
            joined[name] = _append(
                group, stats.drop_vars({"unconstrained_draw"} - {*group}, errors="ignore")
            )
        elif name in _DERIVED and same_draws(group, posterior) and not plain:
            later = _compute(
                name,
                more,
                model,
                [key for key in group.data_vars if key in model.named_vars],
                random_seed,
            )
            if all(
                key in later and later[key].shape[2:] == x.shape[2:] for key, x in group.items()
            ):
                joined[name] = _append(group, later)
    joined.setdefault("posterior", posterior.copy(deep=True))
    for group in (joined["posterior"], joined.get("sample_stats", posterior[[]])):
        if "sampling_time" in group.attrs:
            group.attrs["sampling_time"] += take_group(more, "posterior").attrs["sampling_time"]
    behind = [
        x
        for x in (*_DERIVED, "predictions")
        if x in joined and not same_draws(joined[x], joined["posterior"])
    ]
    if behind and new.sizes["draw"] and not plain:
        warn(f"{listing(behind)} could not be extended to the new draws. Compute it again.")
    return same_container(data, {name: joined[name] for name in groups})


def _compute(group: str, run: Any, model: Any, var_names: list[str], seed: int) -> xr.Dataset:
    """Return one of the derived groups for the draws of `run`."""
    from arviz_tavc.sampling.pymc_internals import pm

    options = {"model": model, "var_names": var_names, "progressbar": False}
    if group == "posterior_predictive":
        return take_group(pm.sample_posterior_predictive(run, random_seed=seed, **options), group)
    return getattr(pm.stats, f"compute_{group}")(run, extend_inferencedata=False, **options)


def _append(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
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


def join_for_rule(parts: Sequence[xr.DataTree]) -> xr.DataTree:
    if len(parts) == 1:
        return parts[0]
    groups = {name: [take_group(part, name) for part in parts] for name in groups_of(parts[0])}
    names = list(groups["posterior"][0].data_vars)
    groups["posterior"] = [group[names] for group in groups["posterior"]]
    return xr.DataTree.from_dict(
        {name: _append(*pair) if all(map(len, pair)) else pair[0] for name, pair in groups.items()}
    )


def same_draws(group: xr.Dataset, posterior: xr.Dataset) -> bool:
    return all(group.sizes.get(dim) == posterior.sizes[dim] for dim in ("chain", "draw"))


def same_container(container: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    """Gather groups in the container of the same generation, with the same attributes."""
    made = (
        xr.DataTree.from_dict(groups)
        if isinstance(container, xr.DataTree)
        else type(container)(**groups)
    )
    made.attrs = dict(container.attrs)
    return made
