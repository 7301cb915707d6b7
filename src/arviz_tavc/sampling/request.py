"""The keywords of `pm.sample`, checked and sorted before anything is compiled."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from arviz_tavc._messages import check_choice, check_count, check_positive
from arviz_tavc.sampling.rule import StoppingRule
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


class Request(NamedTuple):
    nuts_sampler: str
    max_draws: int
    model: Any
    tune: int | None
    chains: int
    cores: int | None
    step: Any
    initvals: Any
    random_seed: Any
    var_names: Sequence[str] | None
    progressbar: bool
    quiet: bool
    compile_kwargs: dict[str, Any] | None
    mp_ctx: Any
    nuts_start: dict[str, Any]  # for `pm.init_nuts`
    output: dict[str, Any]  # for the conversion to ArviZ
    step_kwargs: dict[str, Any]


def parse_request(keywords: Mapping[str, Any]) -> Request:
    rest = dict(keywords)
    for name, advice in _UNSUPPORTED.items():
        if rest.pop(name, None) is not None:
            raise TypeError(f"This does not take {name}. {advice}")
    if rest.pop("return_inferencedata", None) not in (None, True):
        raise ValueError("This works only with return_inferencedata=True.")
    nuts_start, output = (
        {name: rest.pop(name, default) for name, default in defaults.items()}
        for defaults in (_FOR_NUTS_START, _FOR_OUTPUT)
    )
    own = {name: rest.pop(name, None) for name in Request._fields[:-3]}
    own["nuts_sampler"] = own["nuts_sampler"] or "pymc"
    check_choice("nuts_sampler", own["nuts_sampler"], ("pymc", "nutpie"))
    check_count("max_draws", own["max_draws"], least=1)
    for name, least in (("tune", 0), ("chains", 1), ("cores", 1)):
        if own[name] is not None:
            check_count(name, own[name], least)
    own["quiet"], own["chains"] = bool(own["quiet"]), own["chains"] or _CHAINS
    own["progressbar"] = bool(own["progressbar"]) and not own["quiet"]
    output["idata_kwargs"] = dict(output["idata_kwargs"] or {})
    if (target_accept := rest.pop("target_accept", None)) is not None:
        if "target_accept" in rest.get("nuts", {}):
            raise ValueError("Give target_accept once: on its own, or in nuts.")
        rest["nuts"] = rest.get("nuts", {}) | {"target_accept": target_accept}
    return Request(**own, nuts_start=nuts_start, output=output, step_kwargs=rest)


def chosen_rule(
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


def check_seconds(max_seconds: float | None) -> None:
    if max_seconds is not None:
        check_positive("max_seconds", max_seconds)
