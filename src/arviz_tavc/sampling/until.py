"""`pm.sample`, with a precision in place of a number of draws."""

import time
from collections.abc import Sequence
from typing import Any

from arviz_tavc._messages import check_count, check_positive, warn
from arviz_tavc.draws.reader import LEAST_DRAWS
from arviz_tavc.health.record import health_of
from arviz_tavc.sampling.rule import StoppingRule, Verdict
from arviz_tavc.sampling.widths import HalfWidth

_CHAINS = 4  # PyMC's default follows `cores`, and the draws must not
_FOR_NUTS_START = {"init": "auto", "n_init": 200_000, "jitter_max_retries": 10}
_FOR_OUTPUT: dict[str, Any] = {
    "discard_tuned_samples": True,
    "compute_convergence_checks": True,
    "keep_warning_stat": False,
    "idata_kwargs": None,
}
_UNSUPPORTED = {
    "draws": "The rule sets the number of draws; limit it with max_draws.",
    "callback": "Use pm.sample for a callback.",
    "trace": "Draws are kept in memory.",
    "backend": "Pass compile_kwargs={'mode': ...} instead.",
    "blas_cores": "Limit threads with threadpoolctl or OMP_NUM_THREADS.",
    "progressbar_theme": "The bar is plain text.",
    "nuts_sampler_kwargs": "Pass nuts={...} instead.",
}
_ONLY = {"nuts_sampler": "pymc", "return_inferencedata": True}
_ENDINGS = {
    "unreliable": ("gave up", "See the warnings that follow"),
    "max_draws": ("reached max_draws", "Raise max_draws"),
    "max_seconds": ("reached max_seconds", "Raise max_seconds"),
    "interrupted": ("was interrupted", "Let it run longer"),
}


def sample_until(
    eps: float | None = None,
    prob: float | None = None,
    *,
    half_width: HalfWidth | None = None,
    rule: StoppingRule | None = None,
    max_draws: int = 100_000,
    max_seconds: float | None = None,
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
    that more draws cannot mend, such as a funnel's divergences, ends it early, with a warning. It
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
    rule : StoppingRule, optional
        In place of those three, for its other options, such as judging only some variables.
    max_draws : int
        The most draws of each chain, after tuning.
    max_seconds : float, optional
        The most time for tuning and drawing. Compiling is not counted.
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
        ``"unreliable"``, ``"max_draws"``, ``"max_seconds"``, ``"interrupted"`` or ``"constant"``;
        other attributes that begin with ``stop_`` hold the rule and the figures that it saw last.

    See Also
    --------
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
    rule = _rule(eps, prob, half_width, rule)
    _check(max_draws, max_seconds, tune, chains, cores)
    _drop_unsupported(kwargs)
    from arviz_tavc.sampling import pymc_internals as pymc
    from arviz_tavc.sampling.rounds import Run

    pymc.check_version()
    quiet, compile_kwargs = kwargs.pop("quiet", False), kwargs.pop("compile_kwargs", None)
    progressbar, cores = bool(progressbar) and not quiet, cores or pymc.default_cores()
    context = pymc.process_context(kwargs.pop("mp_ctx", None), compile_kwargs)
    output, start = (_take(kwargs, defaults) for defaults in (_FOR_OUTPUT, _FOR_NUTS_START))
    sampler = pymc.build_sampler(
        model=model,
        step=step,
        chains=chains or _CHAINS,
        tune=tune,
        max_draws=max_draws,
        random_seed=random_seed,
        var_names=var_names,
        initvals=initvals,
        compile_kwargs=compile_kwargs,
        nuts_start=start | {"progressbar": progressbar, "quiet": quiet},
        step_kwargs=_with_target_accept(kwargs, target_accept),
    )
    run = Run(sampler, rule, max_seconds)
    run.rehearse()
    began = time.monotonic()
    reason = run.until_stopped(cores, context, progressbar)
    output |= {"quiet": quiet, "idata_kwargs": dict(output["idata_kwargs"] or {})}
    data = sampler.to_arviz(run.chains, run.n_draws, time.monotonic() - began, **output)
    data.posterior.attrs.update(_record(reason, rule, run.verdict, run.rounds))
    if run.result is not None:
        data.posterior.attrs["stop_trust"] = run.result.attrs["trust"]
    if reason in _ENDINGS:
        warn(_ended_early(reason, run.verdict, run.n_draws, len(run.chains)))
    if run.result is not None:
        health_of(run.result).warn()
    return data


def _rule(
    eps: float | None, prob: float | None, half_width: HalfWidth | None, rule: StoppingRule | None
) -> StoppingRule:
    if rule is None:
        return StoppingRule(eps, 0.95 if prob is None else prob, half_width=half_width)
    if not isinstance(rule, StoppingRule):
        raise TypeError(f"rule must be a StoppingRule; got {rule!r}. For a width, see half_width.")
    if any(option is not None for option in (eps, prob, half_width)):
        raise ValueError("Give eps, prob and half_width to the StoppingRule, not beside it.")
    return rule


def _check(
    max_draws: int, max_seconds: float | None, tune: int | None, chains: Any, cores: Any
) -> None:
    check_count("max_draws", max_draws, least=LEAST_DRAWS)
    if max_seconds is not None:
        check_positive("max_seconds", max_seconds)
    for name, value, least in (("tune", tune, 0), ("chains", chains, 1), ("cores", cores, 1)):
        if value is not None:
            check_count(name, value, least)


def _drop_unsupported(kwargs: dict[str, Any]) -> None:
    for name, advice in _UNSUPPORTED.items():
        if kwargs.pop(name, None) is not None:
            raise TypeError(f"sample_until does not take {name}. {advice}")
    for name, only in _ONLY.items():
        if kwargs.pop(name, None) not in (None, only):
            raise ValueError(f"sample_until works only with {name}={only!r}.")


def _take(kwargs: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {name: kwargs.pop(name, default) for name, default in defaults.items()}


def _with_target_accept(kwargs: dict[str, Any], target_accept: float | None) -> dict[str, Any]:
    if target_accept is None:
        return kwargs
    if "target_accept" in kwargs.get("nuts", {}):
        raise ValueError("Give target_accept once: on its own, or in nuts.")
    return kwargs | {"nuts": kwargs.get("nuts", {}) | {"target_accept": target_accept}}


def _record(reason: str, rule: StoppingRule, verdict: Verdict, rounds: int) -> dict[str, Any]:
    record = {
        "reason": reason,
        "rounds": rounds,
        "eps": rule.eps,
        "prob": rule.prob,
        "half_width": None if rule.half_width is None else str(rule.half_width),
        "multi_ess": verdict.multi_ess,
        "worst_ess": verdict.worst_ess,
        "target_ess": verdict.target_ess,
        "draws_needed": verdict.draws_needed or None,
    }
    return {f"stop_{name}": value for name, value in record.items() if value is not None}


def _ended_early(reason: str, verdict: Verdict, n_draws: int, n_chains: int) -> str:
    what, remedy = _ENDINGS[reason]
    if not n_draws:
        return f"Sampling {what} before every chain was tuned, so there are no draws. {remedy}."
    opening = f"Sampling {what} with {n_draws:,} draws in each of {n_chains} chains"
    if verdict:
        return f"{opening}, which already meet the rule."
    if "unreliable" in (reason, verdict.reason):
        return f"{opening}: the run is unreliable, and more draws would not mend it."
    if verdict.reason in ("min_draws", "mixing", "dof"):
        return f"{opening}, before the precision could be judged. {remedy}, or reparametrise."
    return (
        f"{opening}, short of the precision asked for (the multivariate ESS is "
        f"{verdict.multi_ess:,.0f}, and the worst {verdict.worst_ess:,.0f}). That takes about "
        f"{verdict.draws_needed // n_chains:,} draws a chain. {remedy}, or ask for less."
    )
