"""All the groups of a finished run, with the new draws added."""

from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from arviz_tavc._messages import listing, warn
from arviz_tavc.inputs.containers import groups_of, take_group
from arviz_tavc.sampling.continuation import same_draws
from arviz_tavc.sampling.engine import like
from arviz_tavc.sampling.joining import appended
from arviz_tavc.sampling.pymc_internals import pm


def extended(data: Any, more: Any, model: Any, random_seed: int, plain: bool) -> Any:
    """Return one run. Groups that follow from the draws are computed for the new ones too."""
    groups = {name: take_group(data, name) for name in groups_of(data)}
    posterior, new = groups["posterior"], take_group(more, "posterior")
    joined = {name: group.copy(deep=True) for name, group in groups.items() if name != "posterior"}
    if "unconstrained_posterior" in groups_of(more):
        new = new.assign(take_group(more, "unconstrained_posterior").data_vars)
    for name, group in groups.items() if new.sizes["draw"] else ():
        if name in ("posterior", "unconstrained_posterior"):
            joined[name] = appended(group, new[[key for key in group.data_vars if key in new]])
        elif name == "sample_stats" and same_draws(group, posterior):
            stats = take_group(more, name)  # nutpie adds a vector for the unconstrained draws
            joined[name] = appended(
                group, stats.drop_vars({"unconstrained_draw"} - {*group}, errors="ignore")
            )
        elif name in _DERIVED and same_draws(group, posterior) and not plain:
            later = _DERIVED[name](
                more,
                model,
                [key for key in group.data_vars if key in model.named_vars],
                random_seed,
            )
            if all(
                key in later and later[key].shape[2:] == x.shape[2:] for key, x in group.items()
            ):
                joined[name] = appended(group, later)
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
    return like(data, {name: joined[name] for name in groups})


def _log_density(name: str, more: Any, model: Any, var_names: list[str], _: int) -> xr.Dataset:
    compute = getattr(pm.stats, f"compute_{name}")
    return compute(
        more, var_names=var_names, model=model, extend_inferencedata=False, progressbar=False
    )


def _predictive(more: Any, model: Any, var_names: list[str], random_seed: int) -> xr.Dataset:
    drawn = pm.sample_posterior_predictive(
        more, model, var_names=var_names, random_seed=random_seed, progressbar=False
    )
    return take_group(drawn, "posterior_predictive")


_DERIVED: dict[str, Callable[..., xr.Dataset]] = {
    "log_likelihood": partial(_log_density, "log_likelihood"),
    "log_prior": partial(_log_density, "log_prior"),
    "posterior_predictive": _predictive,
}
