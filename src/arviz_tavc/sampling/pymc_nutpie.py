"""What `pm.sample` does around nutpie, in PyMC 5 and in 6."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from arviz_tavc.sampling.pymc_internals import pm, sampled_model
from arviz_tavc.sampling.pymc_steps import assigned_steps
from arviz_tavc.sampling.request import Request

_IS_OLD = pm.__version__.startswith("5.")


def model_of(request: Request) -> Any:
    model = sampled_model(request.model)
    if not assigned_steps(model, request.step)[2]:
        raise ValueError(
            "nutpie needs every variable to be continuous and differentiable, and takes no step. "
            "Use nuts_sampler='pymc'."
        )
    return model


def compile_kwargs_of(request: Request) -> dict[str, Any]:
    keywords = dict(request.compile_kwargs or {})
    if (mode := keywords.pop("mode", None)) is not None:
        keywords.setdefault("backend", "jax" if "jax" in str(mode).lower() else "numba")
    if isinstance(request.initvals, Mapping):
        keywords.setdefault("initial_points", request.initvals)
    elif request.initvals is not None:
        raise ValueError("nutpie takes one dict of initvals for all chains.")
    return keywords


def tuning_steps(tune: int | None) -> int:
    """PyMC 6 leaves the default to nutpie, which cannot do without tuning."""
    return max(tune, 1) if tune is not None else 1000 if _IS_OLD else 400


def seeds_of(random_seed: Any, chains: int) -> list[int]:
    """The first is the one that `pm.sample` would pass."""
    rngs = pm.util.get_random_generator(random_seed).spawn(chains)
    seeds = [int(rng.integers(2**30)) for rng in rngs]
    if _IS_OLD and isinstance(random_seed, int | np.integer):
        seeds[0] = int(random_seed)
    return seeds


def complete(data: Any, model: Any, seconds: float, tune: int) -> None:
    """Add what only the model knows."""
    convert = pm.backends.arviz
    if not _IS_OLD:
        convert.patch_nutpie_idata(data, model, sampling_time=seconds)
    else:
        coords, dims = convert.coords_and_dims_for_inferencedata(model)
        found = {
            "constant_data": convert.find_constants(model),
            "observed_data": convert.find_observations(model),
        }
        options = {"library": pm, "coords": coords, "dims": dims, "default_dims": []}
        data.add_groups({name: convert.dict_to_dataset(x, **options) for name, x in found.items()})
    data.posterior.attrs |= {
        "inference_library": "nutpie",
        "sampling_time": seconds,
        "tuning_steps": tune,
    }
