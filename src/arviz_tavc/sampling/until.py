"""`pm.sample`, with a precision in place of a number of draws."""

from collections.abc import Sequence
from typing import Any

from arviz_tavc._messages import check_count
from arviz_tavc.inputs.draws import LEAST_DRAWS
from arviz_tavc.sampling.ending import conclude
from arviz_tavc.sampling.engines import engine_for
from arviz_tavc.sampling.request import check_seconds, chosen_rule, parse_request
from arviz_tavc.sampling.rounds import Run
from arviz_tavc.sampling.rule import StoppingRule
from arviz_tavc.sampling.widths import HalfWidth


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
    digits : int, optional
        Likewise: the significant digits that :func:`report` must support.
    rule : StoppingRule, optional
        In place of those four, for its other options, such as judging only some variables.
    max_draws : int
        The most draws of each chain, after tuning.
    max_seconds : float, optional
        The most time for tuning, drawing and judging. Compiling is not counted.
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
        ``"constant"``. Other ``stop_`` attributes hold the rule and the figures that it saw last.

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
    rule = chosen_rule(eps, prob, half_width, digits, rule)
    check_count("max_draws", max_draws, least=LEAST_DRAWS)
    check_seconds(max_seconds)
    request = parse_request(
        {"nuts_sampler": nuts_sampler, "max_draws": max_draws, "model": model, "tune": tune}
        | {"chains": chains, "cores": cores, "step": step, "target_accept": target_accept}
        | {"initvals": initvals, "random_seed": random_seed, "var_names": var_names}
        | {"progressbar": progressbar, **kwargs}
    )
    run = Run(engine_for(request), rule, max_seconds)
    run.rehearse()
    return conclude(run, request, run.engine.result)
