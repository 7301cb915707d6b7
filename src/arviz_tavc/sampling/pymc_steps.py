"""Choose the step methods and initial points as `pm.sample` does, and refuse unfit ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from arviz_tavc.sampling.pymc_chain import Sampler
from arviz_tavc.sampling.pymc_internals import checked_names, flatten_steps, mcmc, pm, sampled_model
from arviz_tavc.sampling.request import Request

_BART_PACKAGES = ("pymc_bart", "bartrs")


def assigned_steps(model: Any, step: Any) -> tuple[list[Any], dict[Any, Any], bool]:
    """Return the steps given, the kinds chosen for the rest, and whether NUTS alone was chosen."""
    # Other packages register their steps in a list that only the default finds.
    provided, selected = mcmc.assign_step_methods(model, step, methods=None)
    given = [type(method) for own in provided for method in flatten_steps(own)]
    for kind in (*given, *selected):
        _refuse_unfit(kind)
    is_nuts = not provided and len(selected) == 1 and issubclass(next(iter(selected)), pm.NUTS)
    return provided, selected, is_nuts


def build_sampler(request: Request, variances: np.ndarray | None = None) -> Sampler:
    """Choose the step methods and initial points."""
    model, chains, tune = sampled_model(request.model), request.chains, request.tune
    traced = _traced(model, request.var_names)
    step_kwargs, initvals = request.step_kwargs, request.initvals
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


def _traced(model: Any, var_names: Sequence[str] | None) -> list[Any] | None:
    names = checked_names(model, var_names)
    return names and model.replace_rvs_by_values([model[name] for name in names])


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
