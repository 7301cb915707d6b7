"""nutpie as an `Engine`: it samples in background threads, and is paused for each assessment.

It runs ahead of what is asked, so only the first draws of each chain are used. They are those
that `pm.sample` gives for the same seed.
"""

import dataclasses
import inspect
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing, require
from arviz_tavc.inputs.containers import groups_of, take_group
from arviz_tavc.sampling import pymc_internals as pymc
from arviz_tavc.sampling.engine import Request
from arviz_tavc.sampling.joining import same_container
from arviz_tavc.sampling.pymc_internals import IS_PYMC_5, pm

nutpie = require("nutpie", "nutpie")

_DEFAULT_TUNE = pymc.DEFAULT_TUNE if IS_PYMC_5 else 400  # PyMC 6 leaves it to nutpie
_POLL_SECONDS = 0.01  # short, since the chains run ahead until they are paused
# nutpie reserves room for all its draws at once, and an assessment holds a few more copies.
_MAX_MEMORY_SHARE = 0.15
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_STATS_BYTES_PER_DRAW = 256  # about 20 statistics of 8 bytes, rounded up
# Versions that work with ArviZ 0 report no progress, so their draws have to be counted.
_REPORTS_PROGRESS = "progress_callback" in inspect.signature(nutpie.sample).parameters
_MAX_COUNTING_SHARE = 1 / 8  # of the time; a judgement, as counting copies all draws
_IDATA_KWARGS = ("include_transformed", "log_likelihood")


class NutpieEngine:
    def __init__(self, request: Request, starts: Sequence[np.ndarray] = ()) -> None:
        """Chains begin at the flat, unconstrained `starts`, if there are any."""
        self._request, self._model = request, _checked_model(request)
        self._settings = _settings(request)
        self._compiled = nutpie.compile_pymc_model(
            self._model,
            var_names=pymc.checked_names(self._model, request.var_names),
            **_compile_kwargs(request),
        )
        self.tune, self._starts = self._settings["tune"], starts
        self.max_draws = min(request.max_draws, self._affordable_draws())
        self.lengths = [0] * request.chains
        self._handles: list[Any] = []
        self._finished: dict[int, Any] = {}
        self._next_count = 0.0
        # A trial run of one draw makes bad settings fail now, and shows the variables.
        trial = self._settings | {"tune": 1, "draws": 1, "chains": 1, "seed": 0}
        self._trial = nutpie.sample(self._compiled, **trial)

    def _affordable_draws(self) -> int:
        n_values = self._compiled.n_expanded + 2 * self._compiled.n_dim
        bytes_per_draw = self._request.chains * (8 * n_values + _STATS_BYTES_PER_DRAW)
        affordable = int(_MAX_MEMORY_SHARE * machine_memory() / bytes_per_draw) - self.tune
        if affordable < 1:
            raise MemoryError(
                f"{self._compiled.n_expanded:,} values per draw would not fit in memory, even for "
                "tuning. Leave the large Deterministics out with var_names."
            )
        return affordable

    def example(self) -> xr.Dataset:
        return take_group(self._trial, "posterior")

    @contextmanager
    def running(self) -> Iterator[None]:
        seeds, given = pymc.chain_generators(self._request)[1], self._request.random_seed
        if IS_PYMC_5 and isinstance(given, int | np.integer):
            seeds[0] = int(given)  # PyMC 5 passes an integer on unchanged
        try:
            if not self._starts:
                self._launch(self._compiled, 0, self._request.chains, seeds[0])
            # A sampler has one rule for all its starts, so each chain gets its own.
            for chain, start in enumerate(self._starts):
                placed = dataclasses.replace(
                    self._compiled, initial_point_func=lambda _, x=start: x
                )
                self._launch(placed, chain, 1, seeds[chain])
            yield
        finally:
            for place, handle in enumerate(self._handles):
                if place not in self._finished:
                    with suppress(Exception):  # a sampler that failed has raised already
                        self._finished[place] = handle.abort()

    def _launch(self, compiled: Any, first: int, chains: int, seed: int) -> None:
        def note(progress: Sequence[Any]) -> None:
            self.lengths[first : first + chains] = [chain.finished_draws for chain in progress]

        # With fewer threads than chains, the later chains would not start.
        own: dict[str, Any] = {
            "draws": self.max_draws,
            "chains": chains,
            "cores": chains,
            "seed": seed,
        }
        own |= (
            {"progress_callback": note, "progress_rate": 10}
            if _REPORTS_PROGRESS
            else {"save_warmup": True}
        )
        self._handles.append(nutpie.sample(compiled, blocking=False, **self._settings | own))

    def _count_draws(self) -> None:
        start = time.monotonic()
        if _REPORTS_PROGRESS or start < self._next_count:
            return
        self.lengths[:] = np.concatenate([*map(_lengths, self._traces())]).tolist()
        self._next_count = start + (time.monotonic() - start) / _MAX_COUNTING_SHARE

    def advance(self, n_draws: int) -> Iterator[None]:
        def chains_of(place: int) -> slice:
            size = len(self.lengths) // len(self._handles)
            return slice(place * size, (place + 1) * size)

        def is_behind(place: int) -> bool:
            least = min(self.lengths[chains_of(place)])
            return place not in self._finished and least < self.tune + n_draws

        behind = set(filter(is_behind, range(len(self._handles))))
        for place in behind:
            self._handles[place].resume()
        while behind:
            for place in list(behind):
                with suppress(TimeoutError):
                    self._finished[place] = self._handles[place].wait(timeout=_POLL_SECONDS)
                    # It ran ahead to its end, and no later count or report need show that.
                    own = chains_of(place)
                    self.lengths[own] = [self.tune + self.max_draws] * (own.stop - own.start)
                self._count_draws()
                if not is_behind(place):
                    behind.remove(place)
                    if place not in self._finished:
                        self._handles[place].pause()
            yield

    def _traces(self) -> list[Any]:
        return [
            self._finished[place] if place in self._finished else handle.inspect()
            for place, handle in enumerate(self._handles)
        ]

    def so_far(self, n_draws: int) -> xr.DataTree:
        return xr.DataTree.from_dict(
            _first_draws(self._traces(), n_draws, ("posterior", "sample_stats"))
        )

    def result(self, n_draws: int, seconds: float, plain: bool = False) -> Any:
        traces = self._traces() if n_draws else [self._trial] * len(self.lengths)
        data = same_container(traces[0], _first_draws(traces, n_draws, groups_of(self._trial)))
        _add_model_groups(data, self._model, seconds, self.tune)
        wanted = self._request.output["idata_kwargs"].get("log_likelihood")
        if wanted and n_draws and not plain:
            names = None if wanted is True else wanted
            pm.compute_log_likelihood(data, var_names=names, model=self._model, progressbar=False)
        return data


def _lengths(trace: Any) -> np.ndarray:
    groups = {"warmup_sample_stats", "sample_stats"} & set(groups_of(trace))
    return np.sum([take_group(trace, name)["logp"].count("draw") for name in groups], axis=0)


def machine_memory() -> int:
    """Return the usable memory in bytes. A container may be allowed less than the machine has."""
    total = require("psutil", "nutpie").virtual_memory().total
    for limit in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return int(total)


def _settings(request: Request) -> dict[str, Any]:
    extras = request.output["idata_kwargs"]
    unused = [*(set(request.step_kwargs) - {"nuts"}), *(set(extras) - set(_IDATA_KWARGS))]
    unused += ["init"] * (request.init_nuts["init"] != "auto")
    if unused:
        raise TypeError(
            f"nutpie does not use {listing(unused)}. Pass its own options as nuts={{...}}; of "
            f"idata_kwargs it takes {listing(_IDATA_KWARGS)}."
        )
    nuts = dict(request.step_kwargs.get("nuts", {}))
    if "max_treedepth" in nuts:
        nuts["maxdepth"] = nuts.pop("max_treedepth")
    return nuts | {
        "tune": _DEFAULT_TUNE if request.tune is None else max(request.tune, 1),
        "save_warmup": not request.output["discard_tuned_samples"],
        "progress_bar": False,
        **({"store_unconstrained": True} if extras.get("include_transformed") else {}),
    }


def _first_draws(
    traces: Sequence[Any], n_draws: int, names: Sequence[str]
) -> dict[str, xr.Dataset]:
    """Return the groups, cut to `n_draws`. Beyond that, shorter chains hold NaN or 0."""
    groups = {}
    for name in names:
        cut = slice(None if name.startswith("warmup") and n_draws else n_draws)
        parts = [take_group(trace, name).isel(draw=cut, missing_dims="ignore") for trace in traces]
        if len(parts) > 1 and "chain" in parts[0].dims:
            parts = [
                xr.concat(parts, "chain").assign_coords(
                    chain=np.arange(len(parts)) + parts[0]["chain"].item()
                )
            ]
        groups[name] = parts[0]
    return groups


def _checked_model(request: Request) -> Any:
    model = pymc.sampled_model(request.model)
    if not pymc.assigned_steps(model, request.step)[2]:
        raise ValueError(
            "nutpie needs every variable to be continuous and differentiable, and takes no step. "
            "Use nuts_sampler='pymc'."
        )
    return model


def _compile_kwargs(request: Request) -> dict[str, Any]:
    keywords = dict(request.compile_kwargs or {})
    if (mode := keywords.pop("mode", None)) is not None:
        keywords.setdefault("backend", "jax" if "jax" in str(mode).lower() else "numba")
    if isinstance(request.initvals, Mapping):
        keywords.setdefault("initial_points", request.initvals)
    elif request.initvals is not None:
        raise ValueError("nutpie takes one dict of initvals for all chains.")
    return keywords


def _add_model_groups(data: Any, model: Any, seconds: float, tune: int) -> None:
    """Add the observed and constant data and the attributes, as `pm.sample` does."""
    convert = pm.backends.arviz
    if not IS_PYMC_5:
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
