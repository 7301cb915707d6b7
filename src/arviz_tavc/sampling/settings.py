"""The sampler, steps and settings that made a finished run, and the request that repeats them.

Runs of `sample_until` and `sample_more` record them, and nutpie records its own. `pm.sample`
records nothing, but its sampler statistics show which step methods ran.
"""

import itertools
import json
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing, warn
from arviz_tavc.inputs.sampler_stats import USUAL_MAX_DEPTH, depth_flag_name
from arviz_tavc.sampling import pymc_internals as pymc
from arviz_tavc.sampling.continuation import FinishedRun
from arviz_tavc.sampling.engine import SETTINGS, Request, Step
from arviz_tavc.sampling.pymc_internals import pm, step_class

# Tuning steps before the new draws. Judgements, which trade time against the quality of tuning;
# the chains start in the posterior, so none are needed to find it.
_TUNE_STEP_SIZE = 100  # PyMC's NUTS takes its mass matrix from the earlier draws
_TUNE_NUTPIE = 200  # nutpie cannot be given one, but finds a diagonal one quickly
_MIN_TUNE_FROM_SCRATCH = 500  # other samplers get this, or the run's own number if that is more
# NUTS with the default target of 0.8 accepts at a rate of about 0.8 to 0.87.
_MAX_DEFAULT_ACCEPTANCE = 0.88
_MAX_TARGET_ACCEPT = 0.995  # the step size goes to zero as the target goes to 1
_MAX_STEPS_TO_PERMUTE = 4  # each subset of the steps costs a check of the log density
_DENSE_SHRINKAGE = 1e-5  # keeps a covariance matrix positive definite in floating point

_HAMILTONIAN = ("NUTS", "HamiltonianMC")
_SHARED_NUTS_OPTIONS = ("target_accept", "max_treedepth")  # by PyMC and nutpie
# For each step method, statistics that it records once per draw, and that tell it from others.
_MARKERS = {
    "NUTS": ("tree_depth",),
    "HamiltonianMC": ("path_length",),
    "Slice": ("nstep_out",),
    "Metropolis": ("scaling",),
    "DEMetropolisZ": ("scaling", "lambda"),
    "BinaryMetropolis": ("p_jump",),
}


class Settings(NamedTuple):
    """How a run was sampled."""

    nuts_sampler: str
    steps: list[Step]
    compile_kwargs: dict[str, Any]
    source: str  # "recorded"; "inferred", but for the steps' order; or "guessed"
    caveat: str = ""  # why the same sampler cannot be used again, if so


def settings_of(run: FinishedRun, default: list[Step]) -> Settings:
    """Return the settings that made a run, as far as they can be known or repeated."""
    if SETTINGS in run.posterior.attrs:
        return _recorded(json.loads(run.posterior.attrs[SETTINGS]), default)
    stats, options = run.stats, _nuts_options(run.stats)
    libraries = [group.attrs.get("inference_library") for group in (run.posterior, stats)]
    if ("nutpie" in libraries or "maxdepth_reached" in stats) and _is_nuts(default):
        if recorded := stats.attrs.get("inference_library_settings"):
            from arviz_tavc.sampling.nutpie_engine import options_from_record

            options, lost = options_from_record(json.loads(recorded))
        else:
            options, lost = options | {"store_gradient": "gradient" in stats}, []
        caveat = f"nutpie's settings {listing(lost)} cannot be set again" if lost else ""
        # Normalizing flows work with no other backend.
        is_flow = options.get("adaptation") == "flow"
        backend = {"backend": "jax", "gradient_backend": "jax"} if is_flow else {}
        steps = [default[0]._replace(options=options)]
        return Settings("nutpie", steps, backend, "inferred", caveat)
    found = _steps_from_stats(stats, default, run.model)
    caveat = ""
    if library := next((x for x in libraries if x in ("numpyro", "blackjax")), None):
        caveat = f"The run was made by {library}, which cannot be run in rounds"
    elif found is None:
        caveat = "The run's sample_stats do not show which step method updated which variable"
        if not stats:
            caveat = "Without sample_stats, nothing shows that the run was made by MCMC, or how"
    elif "lambda" in stats:
        caveat = "The run's sample_stats fit both DEMetropolis and DEMetropolisZ"
    known = {"NUTS": options}
    if "path_length" in stats:
        known["HamiltonianMC"] = {"path_length": float(stats["path_length"].median())}
    steps = [step._replace(options=known.get(step.kind, {})) for step in found or default]
    # Release 0.2 continued runs without a record, so their chains may have unmarked breaks.
    is_unbroken = "stop_rounds" not in run.posterior.attrs
    source = "inferred" if found == default and is_unbroken else "guessed"
    return Settings("pymc", steps, {}, source, caveat)


def lagging_variables(settings: Settings) -> list[set[str]]:
    """Return each set of variables that may have been updated after the first NUTS step.

    The list is empty if there was no such step, or if the possibilities are not known.
    """
    steps, kinds = settings.steps, [step.kind for step in settings.steps]
    first = next((i for i, kind in enumerate(kinds) if kind in _HAMILTONIAN), None)
    if first is None or kinds[first] != "NUTS" or settings.nuts_sampler != "pymc":
        return []
    others = steps[:first] + steps[first + 1 :]
    orders: list[Sequence[Step]] = [steps[first + 1 :]] if settings.source == "recorded" else []
    # Steps that the user gave ran before the default ones, so only a record gives their order.
    if settings.source == "inferred" and len(others) <= _MAX_STEPS_TO_PERMUTE:
        orders = [x for n in range(len(others), 0, -1) for x in itertools.combinations(others, n)]
    return [{name for step in later for name in step.names} for later in orders if later]


def continuing(
    request: Request, run: FinishedRun, settings: Settings, nuts_sampler: str | None
) -> Request:
    """Return the user's request, completed with the run's settings, and say what will be used."""
    if request.step is not None:
        tune = _MIN_TUNE_FROM_SCRATCH if request.tune is None else request.tune
        return request._replace(tune=tune)
    sampler = nuts_sampler or settings.nuts_sampler
    steps = _with_options(request, run.model, settings, sampler, nuts_sampler is not None)
    used = "; ".join(map(_describe, steps)) + f" from {'PyMC' if sampler == 'pymc' else sampler}"
    if settings.caveat and not nuts_sampler:
        warn(f"{settings.caveat}. Continuing with {used}. To choose, pass step or nuts_sampler.")
    elif not request.quiet:
        logging.getLogger("pymc").info("Continuing with %s.", used)
    if request.tune is None:
        request = request._replace(tune=_default_tune(run, sampler, steps))
    if request.compile_kwargs is None and sampler == settings.nuts_sampler:
        request = request._replace(compile_kwargs=settings.compile_kwargs or None)
    if sampler == "nutpie":
        return request._replace(nuts_sampler=sampler, step_kwargs={"nuts": steps[0].options})
    built = [_build(step, run, request.compile_kwargs) for step in steps]
    return request._replace(step=built, step_kwargs={})


def _with_options(
    request: Request, model: Any, settings: Settings, sampler: str, asks_for_nuts: bool
) -> list[Step]:
    """Return the run's steps, with the user's options in place of the run's."""
    given, steps = dict(request.step_kwargs), settings.steps
    kinds = {step_class(step.kind).name for step in steps}
    asked = {*given, *["nuts"] * asks_for_nuts}
    if not _is_nuts(steps) and (asked - kinds or sampler == "nutpie"):
        steps = default_steps(model)  # the user asks for a step that the run did not use
    if sampler != settings.nuts_sampler:
        steps = [
            step._replace(
                options={k: step.options[k] for k in _SHARED_NUTS_OPTIONS if k in step.options}
            )
            for step in steps
        ]
    nuts = dict(given.pop("nuts", {}))
    if sampler == "nutpie" and "maxdepth" in nuts:
        nuts["max_treedepth"] = nuts.pop("maxdepth")
    if sampler == "pymc" and _is_nuts(steps):  # as in `pm.sample`, other keywords go to NUTS
        nuts, given = nuts | given, {}
    if request.init_nuts["init"] != "auto":
        nuts["dense"] = "adapt_full" in request.init_nuts["init"]
    given |= {"nuts": nuts} if nuts else {}
    keys = [step_class(step.kind).name for step in steps]
    if unused := set(given) - set(keys):
        raise TypeError(
            f"No step method uses {listing(sorted(unused))}. Pass their options as a dict under "
            f"one of these names: {listing(sorted(set(keys)))}."
        )
    pairs = zip(steps, keys, strict=True)
    return [step._replace(options=step.options | given.get(key, {})) for step, key in pairs]


def _default_tune(run: FinishedRun, sampler: str, steps: Sequence[Step]) -> int:
    if sampler == "pymc" and all(step.kind in _HAMILTONIAN for step in steps):
        return _TUNE_STEP_SIZE
    options = steps[0].options
    is_diagonal = options.get("adaptation", "diag").endswith("diag")
    if sampler == "nutpie" and is_diagonal and not options.get("low_rank_modified_mass_matrix"):
        return _TUNE_NUTPIE
    return max(_MIN_TUNE_FROM_SCRATCH, int(run.posterior.attrs.get("tuning_steps", 0)))


def _build(step: Step, run: FinishedRun, compile_kwargs: dict[str, Any] | None) -> Any:
    """Return PyMC's step method. A Hamiltonian one takes its mass matrix from the draws."""
    options = {"blocked": True} | step.options
    is_dense = options.pop("dense", False)
    if step.kind in _HAMILTONIAN and not {"potential", "scaling"} & set(options):
        draws, potentials = run.centred_draws(step.names), pm.step_methods.hmc.quadpotential
        variances = draws.var(axis=0)
        variances[variances == 0] = 1
        options["potential"] = potentials.QuadPotentialDiag(variances)
        if is_dense and len(draws) > 2 * len(variances):  # with fewer it is nearly singular
            covariance = draws.T @ draws / len(draws) + _DENSE_SHRINKAGE * np.diag(variances)
            options["potential"] = potentials.QuadPotentialFull(covariance)
    variables = {x.name: x for x in run.model.value_vars}
    return step_class(step.kind)(
        vars=[variables[name] for name in step.names],
        model=run.model,
        initial_point=run.last_points[0],
        compile_kwargs=compile_kwargs,
        **options,
    )


def _describe(step: Step) -> str:
    shown = [f"{k}={step.options[k]:.3g}" for k in _SHARED_NUTS_OPTIONS if k in step.options]
    return f"{step.kind}({', '.join([listing(step.names), *shown])})"


def _is_nuts(steps: Sequence[Step]) -> bool:
    return [step.kind for step in steps] == ["NUTS"]


def default_steps(model: Any) -> list[Step]:
    """Return the steps that `pm.sample` would choose."""
    selected = pymc.assigned_steps(model, None)[1]
    return [
        step
        for kind, variables in selected.items()
        for step in _steps_of(kind.__name__, [x.name for x in variables])
    ]


def _steps_of(kind: str, names: list[str], blocked: bool = False) -> list[Step]:
    """Return one step for all the variables, or one for each if that is the method's default."""
    if blocked or getattr(step_class(kind), "default_blocked", True):
        return [Step(kind, names, {})] if names else []
    return [Step(kind, [name], {}) for name in names]


def _recorded(record: dict[str, Any], default: list[Step]) -> Settings:
    steps = [Step(*step) for step in record["steps"]]
    names = [sorted(name for step in own for name in step.names) for own in (steps, default)]
    caveat = ""
    if foreign := sorted({step.kind for step in steps if not step_class(step.kind)}):
        caveat = f"The run was made with {listing(foreign)}, which is not one of PyMC's steps"
    elif set(names[0]) != set(names[1]):
        caveat = "The run was made with other transforms of the free variables"
    if caveat:
        return Settings("pymc", default, {}, "guessed", caveat)
    return Settings(record["nuts_sampler"], steps, record["compile_kwargs"], "recorded")


def _steps_from_stats(stats: xr.Dataset, default: list[Step], model: Any) -> list[Step] | None:
    """Return the first of the usual assignments of steps that would record these statistics."""
    markers = {name for names in _MARKERS.values() for name in names} & set(map(str, stats))
    n_draws = stats.sizes.get("chain", 1) * stats.sizes.get("draw", 1)
    counts = Counter({name: stats[name].size // n_draws for name in markers})
    for steps in _usual_assignments(default, model):
        if counts == Counter(name for step in steps for name in _MARKERS.get(step.kind, ())):
            return steps
    return None


def _usual_assignments(default: list[Step], model: Any) -> Iterator[list[Step]]:
    """Yield the default, then one method for all variables or for all continuous ones."""
    yield default
    continuous = [x.name for x in model.continuous_value_vars]
    everything = [x.name for x in model.value_vars]
    discrete = [step for step in default if not set(step.names) & set(continuous)]
    others = _steps_of("Metropolis", [name for name in everything if name not in continuous])
    for kind, blocked in itertools.product(_MARKERS, (False, True)):
        if kind != "BinaryMetropolis":
            yield _steps_of(kind, continuous, blocked) + discrete
            yield _steps_of(kind, continuous, blocked) + others
        if "scaling" in _MARKERS[kind]:
            yield _steps_of(kind, everything, blocked)


def _nuts_options(stats: xr.Dataset) -> dict[str, Any]:
    """Return the `target_accept` and `max_treedepth` that the statistics show not to be default."""
    options: dict[str, Any] = {}
    for name in {"acceptance_rate", "mean_tree_accept"} & set(stats):
        if (rate := float(stats[name].mean())) > _MAX_DEFAULT_ACCEPTANCE:
            options["target_accept"] = round(min(rate, _MAX_TARGET_ACCEPT), 3)
    for name in {"tree_depth", "depth"} & set(stats):
        deepest, flag = int(stats[name].max()), depth_flag_name(stats)
        if flag and stats[flag].any():
            options["max_treedepth"] = deepest
        elif deepest > USUAL_MAX_DEPTH:
            options["max_treedepth"] = deepest + 1  # the limit was higher than any tree
    return options
