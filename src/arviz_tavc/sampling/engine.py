"""What is asked of a sampler: the checked keywords of `pm.sample`, and the `Engine` interface."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from arviz_tavc._messages import check_choice, check_count

SETTINGS = "sampler_settings"  # the attribute of the posterior that `settings_record` fills
_DEFAULT_CHAINS = 4  # PyMC's default depends on `cores`, and a seed's draws must not
_INIT_NUTS_DEFAULTS = {"init": "auto", "n_init": 200_000, "jitter_max_retries": 10}
_OUTPUT_DEFAULTS: dict[str, Any] = {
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
    """The keywords of `pm.sample`, sorted by where they go."""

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
    init_nuts: dict[str, Any]  # for `pm.init_nuts`
    output: dict[str, Any]  # for the conversion to ArviZ
    step_kwargs: dict[str, Any]


def parse_request(keywords: Mapping[str, Any]) -> Request:
    """Check the keywords before anything is compiled. Unknown ones are for the step methods."""
    rest = dict(keywords)
    for name, advice in _UNSUPPORTED.items():
        if rest.pop(name, None) is not None:
            raise TypeError(f"Sampling in rounds does not take {name}. {advice}")
    if rest.pop("return_inferencedata", None) not in (None, True):
        raise ValueError("return_inferencedata must be True. For a MultiTrace, use pm.sample.")
    init_nuts, output = (
        {name: rest.pop(name, default) for name, default in defaults.items()}
        for defaults in (_INIT_NUTS_DEFAULTS, _OUTPUT_DEFAULTS)
    )
    own = {name: rest.pop(name, None) for name in Request._fields[:-3]}
    own["nuts_sampler"] = own["nuts_sampler"] or "pymc"
    check_choice("nuts_sampler", own["nuts_sampler"], ("pymc", "nutpie"))
    check_count("max_draws", own["max_draws"], least=1)
    for name, least in (("tune", 0), ("chains", 1), ("cores", 1)):
        if own[name] is not None:
            check_count(name, own[name], least)
    own["quiet"], own["chains"] = bool(own["quiet"]), own["chains"] or _DEFAULT_CHAINS
    own["progressbar"] = bool(own["progressbar"]) and not own["quiet"]
    output["idata_kwargs"] = dict(output["idata_kwargs"] or {})
    if (target_accept := rest.pop("target_accept", None)) is not None:
        if "target_accept" in rest.get("nuts", {}):
            raise ValueError("target_accept is given twice. Give it on its own or in nuts.")
        rest["nuts"] = rest.get("nuts", {}) | {"target_accept": target_accept}
    return Request(**own, init_nuts=init_nuts, output=output, step_kwargs=rest)


class Step(NamedTuple):
    """A step method, in a form that can be saved with a run."""

    kind: str  # the name of its class in PyMC; for other classes, with their module
    names: list[str]  # of the value variables that it updates together
    options: dict[str, Any]


def settings_record(request: Request, steps: Sequence[Step]) -> str:
    """Return as JSON what `sample_more` needs to repeat the sampler: numbers, flags and text."""

    def storable(options: Mapping[str, Any]) -> dict[str, Any]:
        plain = {k: x.item() if isinstance(x, np.generic) else x for k, x in options.items()}
        return {k: x for k, x in plain.items() if isinstance(x, int | float | str)}

    return json.dumps(
        {
            "nuts_sampler": request.nuts_sampler,
            "steps": [step._replace(options=storable(step.options)) for step in steps],
            "compile_kwargs": storable(request.compile_kwargs or {}),
        }
    )


class Engine(Protocol):
    """Chains that can be run for a while, inspected, and run further. Counts are per chain."""

    tune: int
    max_draws: int
    lengths: list[int]  # the steps that each chain has made, including tuning

    def example(self) -> xr.Dataset:
        """Return one arbitrary draw, which shows the variables and their shapes."""

    def running(self) -> AbstractContextManager[None]:
        """Start the chains, and stop them on exit. Their draws stay available."""

    def advance(self, n_draws: int) -> Iterator[None]:
        """Bring every chain to `n_draws` after tuning, and yield several times a second."""

    def so_far(self, n_draws: int) -> xr.DataTree:
        """Return the first `n_draws` and their sampler statistics, without a full conversion."""

    def result(self, n_draws: int, seconds: float, plain: bool = False) -> Any:
        """Return the first `n_draws` as `pm.sample` would; if `plain`, without optional extras."""
