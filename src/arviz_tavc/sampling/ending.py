"""Run to the end, and hand the draws over whatever happens."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import xarray as xr

from arviz_tavc._messages import warn
from arviz_tavc.checks.record import diagnosis_of
from arviz_tavc.sampling.request import Request
from arviz_tavc.sampling.rounds import Run
from arviz_tavc.sampling.rule import StoppingRule, Verdict

_ENDINGS = {
    "unreliable": ("gave up", "See the warnings that follow"),
    "max_draws": ("reached max_draws", "Raise max_draws"),
    "memory": ("reached what memory can hold", "Leave variables out with var_names"),
    "max_seconds": ("reached max_seconds", "Raise max_seconds"),
    "interrupted": ("was interrupted", "Go on with sample_more"),
}


def conclude(
    run: Run, request: Request, convert: Callable[..., Any], n_draws: int | None = None
) -> Any:
    """`convert` is as an engine's `result`."""
    began, data = time.monotonic(), None
    try:
        reason = run.until_stopped(request.progressbar, n_draws)
        try:
            data = convert(run.n_draws, time.monotonic() - began)
        except KeyboardInterrupt:
            data = convert(run.n_draws, time.monotonic() - began, plain=True)
        if reason == "max_draws" and run.engine.max_draws < request.max_draws:
            reason = "memory"
        label_and_warn(data, reason, run.rule, run.verdict, run.result, run.rounds)
    except Exception as error:  # also a warning that the user has made an error
        with suppress(Exception):  # a second failure must not hide the first
            if data is None:
                data = convert(run.n_draws, time.monotonic() - began, plain=True)
                data.posterior.attrs["stop_reason"] = "error"
            error.idata = data  # type: ignore[attr-defined]
            error.add_note(
                f"The {data.posterior.sizes['draw']:,} draws that every chain has are this "
                "exception's attribute `idata`; in a notebook, sys.last_value.idata."
            )
        raise
    return data


def label_and_warn(
    data: Any,
    reason: str,
    rule: StoppingRule,
    verdict: Verdict,
    result: xr.Dataset | None,
    rounds: int,
) -> None:
    attrs, sizes = data.posterior.attrs, data.posterior.sizes
    for stale in [name for name in attrs if name.startswith("stop_")]:
        del attrs[stale]
    attrs.update(_record(reason, rule, verdict, rounds))
    if result is not None:
        attrs["stop_trust"] = result.attrs["trust"]
    if reason in _ENDINGS:
        warn(_ended_early(reason, verdict, sizes["draw"], sizes["chain"]))
    if result is not None:
        diagnosis_of(result).warn()


def _record(reason: str, rule: StoppingRule, verdict: Verdict, rounds: int) -> dict[str, Any]:
    record = {
        "reason": reason,
        "rounds": rounds,
        "eps": rule.eps,
        "prob": rule.prob,
        "half_width": None if rule.half_width is None else str(rule.half_width),
        "digits": rule.digits,
        "multi_ess": verdict.multi_ess,
        "worst_ess": verdict.worst_ess,
        "target_ess": verdict.target_ess,
        "draws_needed": verdict.draws_needed or None,
    }
    return {f"stop_{name}": value for name, value in record.items() if value is not None}


def _ended_early(reason: str, verdict: Verdict, n_draws: int, n_chains: int) -> str:
    what, remedy = _ENDINGS[reason]
    if not n_draws:
        return f"Sampling {what} before every chain was tuned, so there are no draws."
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
