"""`sample_until` and `sample_more`: PyMC runs with a precision in place of a number of draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import check_count, check_positive, listing
from arviz_tavc.inputs.containers import groups_of, take_group
from arviz_tavc.inputs.draws import MIN_DRAWS
from arviz_tavc.sampling.engine import Engine, Request, parse_request
from arviz_tavc.sampling.joining import join_runs, same_container, same_draws
from arviz_tavc.sampling.rounds import Run, record_and_warn
from arviz_tavc.sampling.rule import StoppingRule
from arviz_tavc.sampling.widths import HalfWidth

# The draws give PyMC's NUTS its mass matrix; the others must find their scales again.
_TUNE = {"step size": 100, "nutpie": 200, "scales": 500}


def sample_until(
    eps: float | None = None,
    prob: float | None = None,
    *,
    half_width: HalfWidth | None = None,
    digits: int | None = None,
    rule: StoppingRule | None = None,
    max_draws: int = 100_000,
    max_seconds: float | None = None,
    nuts_sampler: str | None = None,
    model: Any = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    step: Any = None,
    target_accept: float | None = None,
    initvals: Any = None,
    random_seed: Any = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Any:
    """Sample a PyMC model until its posterior mean is known precisely enough.

    It tunes once, then draws in rounds sized by the projected need. A limit, Ctrl-C or a fault
    that more draws cannot fix, such as a funnel's divergences, ends it early, with a warning. It
    returns every chain, cut to the length of the shortest.

    Parameters
    ----------
    eps : float, default 0.05
        The size of the confidence region relative to the posterior's; see :func:`min_ess`.
    prob : float, default 0.95
        The confidence level.
    half_width : float or mapping, optional
        In place of `eps`, or as well: the largest error of each parameter's mean, in its own
        units. See :class:`StoppingRule`.
    digits : int, optional
        Likewise: the significant digits that :func:`report` must support.
    rule : StoppingRule, optional
        In place of those four, for its other options, such as judging only some variables.
    max_draws : int
        The maximum number of draws per chain, after tuning.
    max_seconds : float, optional
        The time limit for tuning, drawing and judging. Compiling is not counted.
    nuts_sampler : {"pymc", "nutpie"}, default "pymc"
        nutpie is several times as fast. It gives each chain a thread, whatever `cores` is.
    model, tune, chains, cores, step, target_accept, initvals, random_seed, var_names : optional
        As in ``pm.sample``, but with 4 chains by default, so that a seed gives the same draws for
        any `cores`.
    progressbar : bool
        Show the ESS against its target.
    **kwargs
        ``init``, ``n_init``, ``jitter_max_retries``, ``compile_kwargs``, ``mp_ctx``, ``quiet``,
        ``discard_tuned_samples``, ``compute_convergence_checks``, ``keep_warning_stat``,
        ``idata_kwargs`` and options of the step methods, as in ``pm.sample``.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``. ``posterior.attrs["stop_reason"]`` is ``"precise"``,
        ``"unreliable"``, ``"max_draws"``, ``"max_seconds"``, ``"memory"``, ``"interrupted"`` or
        ``"constant"``. Other ``stop_`` attributes hold the rule and its last estimates.

    Raises
    ------
    Exception
        Any other than Ctrl-C is raised as it is, with the draws so far as its attribute ``idata``.

    See Also
    --------
    sample_more : Add draws to a finished run.
    StoppingRule : The same rule for any sampler.

    Examples
    --------
    >>> import pymc as pm, arviz_tavc as azt
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     idata = azt.sample_until(0.2, chains=2, cores=1, random_seed=1, progressbar=False)
    >>> idata.posterior.attrs["stop_reason"]
    'precise'
    """
    rule = _chosen_rule(eps, prob, half_width, digits, rule)
    check_count("max_draws", max_draws, least=MIN_DRAWS)
    _check_seconds(max_seconds)
    request = parse_request(
        {"nuts_sampler": nuts_sampler, "max_draws": max_draws, "model": model, "tune": tune}
        | {"chains": chains, "cores": cores, "step": step, "target_accept": target_accept}
        | {"initvals": initvals, "random_seed": random_seed, "var_names": var_names}
        | {"progressbar": progressbar, **kwargs}
    )
    run = Run(_engine_for(request), rule, max_seconds)
    run.check_rule()
    return run.finish(request, run.engine.result)


def sample_more(
    idata: Any,
    draws: int | None = None,
    *,
    eps: float | None = None,
    prob: float | None = None,
    half_width: HalfWidth | None = None,
    digits: int | None = None,
    rule: StoppingRule | None = None,
    max_draws: int = 100_000,
    max_seconds: float | None = None,
    nuts_sampler: str | None = None,
    model: Any = None,
    tune: int | None = None,
    cores: int | None = None,
    step: Any = None,
    target_accept: float | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Any:
    """Add draws to a finished PyMC run: a number of them, or until a rule is met.

    Each chain goes on from its last point, after a short new tuning that is not kept. A model whose
    variables, data or log density differ from the run's is refused.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From ``pm.sample``, :func:`sample_until` or this, also by way of a file. It is not changed.
    draws : int, optional
        How many to add to each chain. Without it, the rule decides, from all draws together.
    eps, prob, half_width, digits, rule, max_seconds : optional
        As in :func:`sample_until`.
    max_draws : int
        The maximum number of draws that a rule may add to each chain.
    nuts_sampler : {"pymc", "nutpie"}, optional
        By default the one that made the run.
    tune : int, optional
        By default 100 for PyMC's NUTS, which takes its mass matrix from the draws; 200 for nutpie;
        and 500 for other step methods.
    target_accept : float, optional
        By default the run's own, as far as its statistics show it.
    model, cores, step, random_seed, progressbar, **kwargs : optional
        As in :func:`sample_until`.

    Returns
    -------
    InferenceData or DataTree
        One run, with all the groups of `idata`. The log likelihood, log prior and posterior
        predictive are extended too. After a given number, ``stop_reason`` is ``"draws"``.

    See Also
    --------
    sample_until

    Examples
    --------
    >>> import pymc as pm, arviz_tavc as azt
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     idata = azt.sample_until(0.2, chains=2, cores=1, random_seed=1, quiet=True)
    ...     longer = azt.sample_more(idata, 300, cores=1, random_seed=1, quiet=True)
    >>> longer.posterior.sizes["draw"] - idata.posterior.sizes["draw"]
    300
    """
    if draws is not None:
        check_count("draws", draws)
        if any(option is not None for option in (eps, half_width, digits, rule)):
            raise ValueError("Give draws or a rule, not both. To limit a rule, use max_draws.")
    rule = _chosen_rule(eps, prob, half_width, digits, rule)
    _check_seconds(max_seconds)
    if fixed := {"chains", "initvals", "var_names", "init", "idata_kwargs"} & set(kwargs):
        raise TypeError(f"sample_more takes {listing(sorted(fixed))} from the run.")
    if "posterior" not in groups_of(idata):
        raise TypeError("sample_more needs a run with its groups, as pm.sample returns it.")
    from arviz_tavc.sampling import pymc_internals as pymc
    from arviz_tavc.sampling.continuation import Continuation

    pymc.check_version()
    model = pymc.sampled_model(model)
    is_nuts, so_far = pymc.assigned_steps(model, step)[2], Continuation(idata, model)
    so_far.check_density(is_nuts)
    posterior, points = so_far.posterior, so_far.last_points()
    stats = so_far.stats if same_draws(so_far.stats, posterior) else xr.Dataset()
    earlier = xr.DataTree.from_dict(
        {"posterior": posterior[so_far.var_names], "sample_stats": stats}
    )
    verdict, result = rule._assess(earlier)
    if verdict and draws is None:
        data = same_container(
            idata, {name: take_group(idata, name).copy(deep=True) for name in groups_of(idata)}
        )
        record_and_warn(data, verdict.reason, rule, verdict, result, rounds=0)
        return data

    libraries = {group.attrs.get("inference_library") for group in (posterior, so_far.stats)}
    nuts_sampler = nuts_sampler or ("nutpie" if is_nuts and "nutpie" in libraries else "pymc")
    to_find = "nutpie" if nuts_sampler == "nutpie" else "step size" if is_nuts else "scales"
    if target_accept is None and step is None and "target_accept" not in kwargs.get("nuts", {}):
        target_accept = so_far.target_accept()
    # The seed that made the run must not replay its random numbers.
    entropy = np.random.default_rng(random_seed).integers(2**30)
    seed = int(np.random.default_rng([entropy, posterior.sizes["draw"]]).integers(2**30))
    has_transformed = len(so_far.var_names) < len(posterior)
    has_transformed |= "unconstrained_posterior" in groups_of(idata)
    request = parse_request(
        {"nuts_sampler": nuts_sampler, "max_draws": draws or max_draws, "model": model}
        | {"tune": _TUNE[to_find] if tune is None else tune, "chains": len(points), "cores": cores}
        | {"step": step, "target_accept": target_accept, "random_seed": seed}
        | {"initvals": None if nuts_sampler == "nutpie" else points, "progressbar": progressbar}
        | {
            "var_names": None if has_transformed else so_far.var_names,
            "compute_convergence_checks": False,
        }
        | ({"idata_kwargs": {"include_transformed": True}} if has_transformed else {})
        | kwargs
    )
    if nuts_sampler == "nutpie":
        engine = _engine_for(request, starts=[so_far.flat(point) for point in points])
    else:
        engine = _engine_for(request, variances=so_far.variances() if is_nuts else None)

    def convert(n_draws: int, seconds: float, plain: bool = False) -> Any:
        return join_runs(idata, engine.result(n_draws, seconds, plain), model, seed, plain)

    run = Run(engine, rule, max_seconds, earlier)
    run.verdict, run.result = verdict, result
    return run.finish(request, convert, draws)


def _chosen_rule(
    eps: float | None,
    prob: float | None,
    half_width: HalfWidth | None,
    digits: int | None,
    rule: StoppingRule | None,
) -> StoppingRule:
    if rule is None:
        return StoppingRule(
            eps, 0.95 if prob is None else prob, half_width=half_width, digits=digits
        )
    if not isinstance(rule, StoppingRule):
        raise TypeError(f"rule must be a StoppingRule; got {rule!r}. For a width, see half_width.")
    if any(option is not None for option in (eps, prob, half_width, digits)):
        raise ValueError(
            "Give eps, prob, half_width and digits to the StoppingRule, not beside it."
        )
    return rule


def _check_seconds(max_seconds: float | None) -> None:
    if max_seconds is not None:
        check_positive("max_seconds", max_seconds)


def _engine_for(request: Request, **continuation: Any) -> Engine:
    """Return the engine that the request names. Only now are PyMC and nutpie imported."""
    from arviz_tavc.sampling.pymc_internals import check_version

    check_version()
    if request.nuts_sampler == "nutpie":
        from arviz_tavc.sampling.nutpie_engine import NutpieEngine

        return NutpieEngine(request, **continuation)
    from arviz_tavc.sampling.pymc_engine import PyMCEngine

    return PyMCEngine(request, **continuation)
