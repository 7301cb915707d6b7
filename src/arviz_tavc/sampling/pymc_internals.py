"""PyMC 5 and 6: the import, the versions that work, and what a model and a trace hold."""

import inspect
import itertools
import re
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._messages import listing, require
from arviz_tavc.inputs.containers import positions
from arviz_tavc.inputs.sampler_stats import STAT_NAMES

pm = require("pymc", "pymc")
cloudpickle = require("cloudpickle", "pymc")
mcmc = pm.sampling.mcmc

_LEAST_VERSION, _LATEST_TRIED = (5, 28, 2), "6.5"
# Names that PyMC does not promise, with the keywords that they are given.
_RELIED_ON = {
    "sampling.mcmc._sample_return": ("run", "traces", "tune", "t_sampling", "quiet", "model"),
    "sampling.mcmc.assign_step_methods": ("methods",),
    "sampling.mcmc.instantiate_steppers": ("selected_steps", "step_kwargs", "initial_point"),
    "sampling.parallel._cpu_count": (),
    "sampling.parallel._initialize_multiprocessing_context": (),
    "backends.NDArray.record": ("in_warmup",),
    "initial_point.make_initial_point_fns_per_chain": ("overrides", "jitter_rvs"),
}


class Labels:
    """The names, dimensions and coordinates that `pm.sample` would give a trace's variables."""

    def __init__(self, trace: Any) -> None:
        if not isinstance(trace, pm.backends.NDArray):
            raise TypeError(
                f"Draws cannot be read from a {type(trace).__name__} as they arrive. Leave out "
                "trace=, or pass the finished run to tavc."
            )
        self.dims, model = {}, trace.model
        for name in pm.util.get_default_varnames(trace.varnames, include_transformed=False):
            given = [*model.named_vars_to_dims.get(name, ()), *[None] * len(trace.var_shapes[name])]
            axes = range(len(trace.var_shapes[name]))
            self.dims[name] = ("chain", "draw", *(given[i] or f"{name}_dim_{i}" for i in axes))
        used = set(itertools.chain(*self.dims.values()))
        ticks = {dim: x for dim, x in model.coords.items() if dim in used and x is not None}
        for name, dims in self.dims.items():
            sizes = zip(dims[2:], trace.var_shapes[name], strict=True)
            ticks |= {dim: positions(size) for dim, size in sizes if dim not in ticks}
        self.coords = xr.Coordinates(
            {dim: pd.Index(x, tupleize_cols=False) for dim, x in ticks.items()}
        )

    def dataset(self, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        """Label (chain, draw, ...) arrays."""
        variables = {name: (dims, arrays[name]) for name, dims in self.dims.items()}
        return xr.Dataset(variables, self.coords)

    def run(self, arrays: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> xr.DataTree:
        """Label draws, beside the sampler's (chain, draw) statistics."""
        sample_stats = xr.Dataset({name: (("chain", "draw"), x) for name, x in stats.items()})
        groups = {"posterior": self.dataset(arrays), "sample_stats": sample_stats}
        return xr.DataTree.from_dict(groups)


def hamiltonian_stats(by_step: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Add up what the checks read over the step methods, for one draw or many."""
    found = {name: [stats[name] for stats in by_step if name in stats] for name in STAT_NAMES}
    return {name: sum(values) for name, values in found.items() if values}


def latest_point(trace: Any) -> dict[str, np.ndarray]:
    """The constrained values and deterministics that a callback's `draw.point` lacks."""
    return trace.point(len(trace) - 1)


def default_cores() -> int:
    return min(4, pm.sampling.parallel._cpu_count())


def process_context(mp_ctx: Any, compile_kwargs: dict[str, Any] | None) -> Any:
    """Start workers as PyMC would on this platform."""
    mode = {} if pm.__version__.startswith("5.") else {"mode": (compile_kwargs or {}).get("mode")}
    return pm.sampling.parallel._initialize_multiprocessing_context(mp_ctx, **mode)


def check_version() -> None:
    """Say which versions work, before a private name goes missing in the middle of a run."""
    least = ".".join(map(str, _LEAST_VERSION))
    if tuple(map(int, re.findall(r"\d+", pm.__version__)[:3])) < _LEAST_VERSION:
        raise ImportError(
            f"Sampling in rounds needs PyMC {least} or later; this is {pm.__version__}. Upgrade "
            "it, or use pm.sample, with which all else works."
        )
    missing = []
    for path, keywords in _RELIED_ON.items():
        try:
            parameters = inspect.signature(attrgetter(path)(pm)).parameters
            missing += [f"{path}({name}=)" for name in keywords if name not in parameters]
        except AttributeError:
            missing.append(path)
    if missing:
        raise ImportError(
            f"PyMC {pm.__version__} lacks {listing(missing)}, on which sampling in rounds relies. "
            f"Versions {least} to {_LATEST_TRIED} work. Install one, or use pm.sample."
        )


def sampled_model(model: Any) -> Any:
    model = pm.modelcontext(model)
    if not model.free_RVs:
        raise ValueError("The model has no free variable to sample.")
    # PyMC 5's sample_posterior_predictive lists them a second time, which breaks model.logp.
    for variable in list(model.observed_RVs):
        if model.observed_RVs.count(variable) > 1:
            model.observed_RVs.remove(variable)
    return model


def checked_names(model: Any, var_names: Sequence[str] | None) -> list[str] | None:
    if var_names is None:
        return None
    names = {var_names} if isinstance(var_names, str) else set(var_names)
    known = [variable.name for variable in model.unobserved_RVs]
    if not names or not names <= set(known):
        raise KeyError(
            f"var_names={var_names!r} is not in the model. Choose from: {listing(known, 30)}."
        )
    return [name for name in known if name in names]


def flatten_steps(step: Any) -> list[Any]:
    return pm.step_methods.compound.flatten_steps(step)
