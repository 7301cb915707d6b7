"""All that this package asks of PyMC, much of it semi-internal, for PyMC 5 and 6.

It follows `pm.sample` step for step, so that a seed gives the draws of `pm.sample(cores=1)`.
"""

import copy
import inspect
import itertools
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._messages import listing, require
from arviz_tavc.draws.containers import positions
from arviz_tavc.draws.sampler import STAT_NAMES
from arviz_tavc.sampling.request import Request

pm = require("pymc", "pymc")
cloudpickle = require("cloudpickle", "pymc")
mcmc = pm.sampling.mcmc

_STRETCH_SECONDS, _STRETCH_DRAWS = 0.2, 100  # short, so that chains are level when a fault comes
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
_BART_PACKAGES = ("pymc_bart", "bartrs")


class Stretch(NamedTuple):
    """Consecutive draws of one chain, tuning included."""

    chain: int
    size: int
    samples: dict[str, np.ndarray]
    stats: list[dict[str, np.ndarray]]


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


@dataclass
class Sampler:
    """A compiled model, and where each chain starts."""

    step: Any
    trace: Any  # an empty one, to copy
    points: Sequence[dict[str, np.ndarray]]
    rngs: Sequence[np.random.Generator]
    tune: int
    max_draws: int
    stepping: "Chain | None" = None  # whose state the step holds

    def new_trace(self, chain: int, capacity: int) -> Any:
        trace = copy.copy(self.trace)
        trace.samples = {}
        trace.setup(capacity, chain, self.step.stats_dtypes)
        return trace

    def start(self) -> Stretch:
        """Return the first chain's initial point as a draw, which shows shapes and types."""
        trace = self.new_trace(0, 1)
        trace.record(self.points[0], [{} for _ in self.step.stats_dtypes], in_warmup=False)
        return Stretch(0, 1, trace.samples, trace._stats)

    @contextmanager
    def untouched(self) -> Iterator[None]:
        """Leave a user's step as it came, so that it gives the same draws when used again."""
        if not _hands_over_its_state(self.step):  # then each chain has a copy
            yield
            return
        state = self.step.sampling_state
        try:
            yield
        finally:
            self.step.sampling_state = state

    def to_arviz(
        self, chains: Sequence[Sequence[Stretch]], n_draws: int, seconds: float, **options: Any
    ) -> Any:
        """Return the first `n_draws` after tuning as `pm.sample` would, with its checks."""
        tune, length = self.tune, self.tune + n_draws
        if not n_draws:  # PyMC refuses to convert an empty trace, so cut one down
            tune, length = 0, len(chains)
            chains = [[self.start()] * length] * len(chains)
            options |= {"compute_convergence_checks": False, "quiet": True}
        traces = [self._joined(i, own, length) for i, own in enumerate(chains)]
        data = mcmc._sample_return(
            run=None,
            traces=traces,
            tune=tune,
            t_sampling=seconds,
            return_inferencedata=True,
            model=self.trace.model,
            **options,
        )
        return data if n_draws else data.isel(draw=slice(0))

    def _joined(self, chain: int, stretches: Sequence[Stretch], length: int) -> Any:
        def join(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
            return {key: np.concatenate([x[key] for x in parts])[:length] for key in parts[0]}

        trace = self.new_trace(chain, 0)
        trace.samples = join([stretch.samples for stretch in stretches])
        trace._stats = [join(parts) for parts in zip(*(x.stats for x in stretches), strict=True)]
        trace.draw_idx = trace.draws = length
        return trace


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


def assigned_steps(model: Any, step: Any) -> tuple[list[Any], dict[Any, Any], bool]:
    """Return the steps given, the kinds chosen for the rest, and whether NUTS alone was chosen."""
    # Other packages register their steps in a list that only the default finds.
    provided, selected = mcmc.assign_step_methods(model, step, methods=None)
    given = [type(method) for own in provided for method in _methods(own)]
    for kind in (*given, *selected):
        _refuse_unfit(kind)
    is_nuts = not provided and len(selected) == 1 and issubclass(next(iter(selected)), pm.NUTS)
    return provided, selected, is_nuts


def build_sampler(request: Request, variances: np.ndarray | None = None) -> Sampler:
    """Choose the step methods and initial points."""
    model, chains, tune = sampled_model(request.model), request.chains, request.tune
    traced, step_kwargs, initvals = (
        _traced(model, request.var_names),
        request.step_kwargs,
        request.initvals,
    )
    rngs = pm.util.get_random_generator(request.random_seed).spawn(chains)
    seeds = [rng.integers(2**30) for rng in rngs]
    provided, selected, is_nuts = assigned_steps(model, request.step)
    shared = {"model": model, "compile_kwargs": request.compile_kwargs}
    nuts = step_kwargs.get("nuts", {}) | {k: x for k, x in step_kwargs.items() if k != "nuts"}
    if is_nuts and variances is None:
        points, step = pm.init_nuts(
            chains=chains,
            random_seed=seeds,
            tune=tune,
            initvals=initvals,
            progressbar=request.progressbar,
            quiet=request.quiet,
            **request.nuts_start,
            **shared,
            **nuts,
        )
    else:
        starts = pm.initial_point.make_initial_point_fns_per_chain(
            model=model, overrides=initvals, jitter_rvs=set(), chains=chains
        )
        points = [start(seed) for start, seed in zip(starts, seeds, strict=True)]
        if is_nuts:
            potential = pm.step_methods.hmc.quadpotential.QuadPotentialDiag(variances)
            step_kwargs = {"nuts": {"potential": potential} | nuts}
        step = mcmc.instantiate_steppers(
            steps=provided,
            selected_steps=selected,
            step_kwargs=step_kwargs,
            initial_point=points[0],
            **shared,
        )
        step = pm.step_methods.CompoundStep(step) if isinstance(step, list) else step
    if tune is None:
        tune = getattr(mcmc, "get_default_tune_steps", lambda *_: 1000)(step, None)
    trace = pm.backends.NDArray(model=model, vars=traced, test_point=points[0])
    return Sampler(step, trace, points, rngs, tune, request.max_draws)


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


def _traced(model: Any, var_names: Sequence[str] | None) -> list[Any] | None:
    names = checked_names(model, var_names)
    return names and model.replace_rvs_by_values([model[name] for name in names])


def _methods(step: Any) -> list[Any]:
    return pm.step_methods.compound.flatten_steps(step)


def _refuse_unfit(kind: type) -> None:
    if issubclass(kind, pm.step_methods.arraystep.PopulationArrayStepShared):
        raise ValueError(
            f"{kind.__name__} moves its chains together, so they cannot be run or judged as "
            "independent chains. Use another step, such as DEMetropolisZ."
        )
    if any(base.__module__.partition(".")[0] in _BART_PACKAGES for base in kind.__mro__):
        raise ValueError(
            f"{kind.__name__}, from pymc-bart, keeps its trees outside the trace and must know the "
            "number of draws beforehand, so its predictions would be wrong. Use pm.sample, and "
            "judge the run with summary."
        )


def _hands_over_its_state(step: Any) -> bool:
    """Whether `sampling_state` is all there is to a step, so that chains can take turns with it."""
    potentials = pm.step_methods.hmc.quadpotential
    return all(
        type(method).__module__.startswith("pymc.")
        and not isinstance(getattr(method, "potential", None), potentials.QuadPotentialDiagAdaptExp)
        for method in _methods(step)
    )


class Chain:
    """One chain, which can be paused. Chains take turns with one compiled step."""

    def __init__(self, sampler: Sampler, number: int) -> None:
        self._sampler, self.number, self.length = sampler, number, 0
        self._step, self._point = sampler.step, sampler.points[number]
        self._is_shared = _hands_over_its_state(self._step)
        if self._is_shared:
            self._state = self._step.sampling_state
        else:
            self._step = cloudpickle.loads(cloudpickle.dumps(self._step))

    def advance(self, target: int) -> Stretch:
        """Step for a moment, towards a length of `target` with tuning."""
        step, tune = self._step, self._sampler.tune
        self._take_turn()
        if not self.length:
            self._begin()
        trace = self._sampler.new_trace(self.number, min(target - self.length, _STRETCH_DRAWS))
        pause = time.monotonic() + _STRETCH_SECONDS
        for i in range(self.length, self.length + trace.draws):
            if i == tune:
                step.stop_tuning()
            self._point, stats = step.step(self._point)
            trace.record(self._point, stats, in_warmup=i < tune)
            if time.monotonic() > pause:
                break
        trace.close()
        self.length += len(trace)
        samples = {name: values.copy() for name, values in trace.samples.items()}
        return Stretch(self.number, len(trace), samples, trace._stats)

    def _take_turn(self) -> None:
        last, self._sampler.stepping = self._sampler.stepping, self
        if self._is_shared and last is not None and last is not self:
            last._state = last._step.sampling_state
            self._step.sampling_state = self._state

    def _begin(self) -> None:
        step, sampler = self._step, self._sampler
        if hasattr(step, "setup_chain"):
            step.setup_chain(sampler.rngs[self.number], sampler.tune, sampler.max_draws)
        else:
            step.set_rng(sampler.rngs[self.number])
        step.tune = bool(sampler.tune)
        if hasattr(step, "reset_tuning"):
            step.reset_tuning()
        if hasattr(step, "iter_count"):
            step.iter_count = 0
