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
from arviz_tavc.sampling.engine import SETTINGS, Request, Step, settings_record
from arviz_tavc.sampling.joining import same_container
from arviz_tavc.sampling.pymc_internals import IS_PYMC_5, Point, pm

nutpie = require("nutpie", "nutpie")

_DEFAULT_TUNE = pymc.DEFAULT_TUNE if IS_PYMC_5 else 400  # PyMC 6 leaves it to nutpie
_POLL_SECONDS = 0.01  # short, since the chains run ahead until they are paused
# nutpie reserves room for all its draws at once, and an assessment holds a few more copies.
_MAX_MEMORY_SHARE = 0.15
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_STATS_BYTES_PER_DRAW = 256  # about 20 statistics of 8 bytes, rounded up
# Versions that work with ArviZ 0 report no progress, so their draws have to be counted.
_REPORTS_PROGRESS = "progress_callback" in inspect.signature(nutpie.sample).parameters
# Judgements, since each copy of the draws costs time, while a failure loses what was not copied.
_MAX_COPYING_SHARE = 1 / 8  # of the time
_MAX_STALL_SECONDS = 0.1  # without progress, before the draws are copied and nutpie is asked why
_IDATA_KWARGS = ("include_transformed", "log_likelihood")
# The keywords of `nutpie.sample` that differ from the names in its record of settings.
_KEYWORDS = {
    "use_grad_based_estimate": "use_grad_based_mass_matrix",
    "early_mass_matrix_switch_freq": "early_window_switch_freq",
    "eigval_cutoff": "mass_matrix_eigval_cutoff",
    "mass_matrix_options.gamma": "mass_matrix_gamma",
    "jitter": "step_size_jitter",
    "method": "step_size_adapt_method",
    "method.Fixed": "step_size_adapt_method",
    "learning_rate": "step_size_adam_learning_rate",
    "use_orbit_for_training": "train_on_orbit",
}
_NOT_REPEATED = ("num_tune", "num_draws", "num_chains", "seed")


class NutpieEngine:
    """After a chain has failed, waiting for nutpie or stopping it discards all its draws.

    So the draws are always copied first, and those copies are the result.
    """

    def __init__(self, request: Request, starts: Sequence[Point] = ()) -> None:
        """The chains begin at `starts`, if there are any."""
        self._request, self._model = request, _checked_model(request)
        self._settings = _settings(request)
        compiled = nutpie.compile_pymc_model(
            self._model,
            var_names=pymc.checked_names(self._model, request.var_names),
            **_compile_kwargs(request),
        )
        names = [x.name for x in self._model.value_vars]
        nuts = request.step_kwargs.get("nuts", {})
        step = Step("NUTS", names, _renamed(nuts, {"maxdepth": "max_treedepth"}))
        self._record = settings_record(request, [step])
        # A sampler has one rule for all its initial points, so each start needs its own sampler.
        self._compiled = [_starting_at(compiled, pymc.flatten(x, names)) for x in starts]
        self._compiled = self._compiled or [compiled]
        self.tune, self.lengths = self._settings["tune"], [0] * request.chains
        self._handles: dict[int, Any] = {}  # of the samplers that have not ended
        self._traces: list[Any] = [None] * len(self._compiled)
        self._next_copy = 0.0
        # A trial run of one draw makes bad settings fail now, and shows the variables.
        trial = self._settings | {"tune": 1, "draws": 1, "chains": 1, "seed": 0}
        with _panic_as_error():
            self._trial = nutpie.sample(self._compiled[0], **trial)
        self.max_draws = min(request.max_draws, self._affordable_draws())

    def _affordable_draws(self) -> int:
        # Beside the posterior, it may store the unconstrained draw twice and the gradient.
        n_values = sum(x.size for x in self.example().values()) + 3 * self._compiled[0].n_dim
        bytes_per_draw = self._request.chains * (8 * n_values + _STATS_BYTES_PER_DRAW)
        affordable = int(_MAX_MEMORY_SHARE * machine_memory() / bytes_per_draw) - self.tune
        if affordable < 1:
            raise MemoryError(
                f"{n_values:,} values per draw would not fit in memory, even for tuning. Leave "
                "the large Deterministics out with var_names."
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
            with _panic_as_error():
                for sampler in range(len(self._compiled)):
                    self._launch(sampler, seeds[sampler])
                yield
        finally:
            self._stop()

    def _chains_of(self, sampler: int) -> slice:
        size = len(self.lengths) // len(self._traces)
        return slice(sampler * size, (sampler + 1) * size)

    def _launch(self, sampler: int, seed: int) -> None:
        chains = self._chains_of(sampler)

        def note(progress: Sequence[Any]) -> None:
            if sampler in self._handles:  # a late report must not undo the final count
                self.lengths[chains] = [chain.finished_draws for chain in progress]

        n_chains = chains.stop - chains.start
        # With fewer threads than chains, the later chains would not start.
        own = {"draws": self.max_draws, "chains": n_chains, "cores": n_chains, "seed": seed}
        reports = {"progress_callback": note, "progress_rate": 10}
        settings = self._settings | own | (reports if _REPORTS_PROGRESS else {"save_warmup": True})
        self._handles[sampler] = nutpie.sample(self._compiled[sampler], blocking=False, **settings)

    def _stop(self) -> None:
        """End every sampler, and count only the draws that were saved from it."""
        while self._handles:
            sampler, handle = self._handles.popitem()
            # A failure has been raised already, or lies beyond the draws that are used.
            with suppress(Exception), _panic_as_error():
                self._traces[sampler] = handle.inspect()
            with suppress(Exception), _panic_as_error():
                handle.cancel()
            vars(handle).pop("_sampler", None)  # or its destructor repeats the panic
        for sampler in range(len(self._traces)):
            self.lengths[self._chains_of(sampler)] = self._copied_lengths(sampler)

    def _copied_lengths(self, sampler: int) -> list[int]:
        """Return the lengths of a sampler's chains in the last copy, which may lack the tuning."""
        n_chains = len(self.lengths) // len(self._traces)
        n_tuned, n_drawn = (
            _count_draws(self._traces[sampler], name, n_chains)
            for name in ("warmup_sample_stats", "sample_stats")
        )
        return np.where(n_drawn, self.tune + n_drawn, n_tuned).tolist()

    def advance(self, n_draws: int) -> Iterator[None]:
        def is_behind(sampler: int) -> bool:
            least = min(self.lengths[self._chains_of(sampler)])
            return sampler in self._handles and least < self.tune + n_draws

        behind = set(filter(is_behind, range(len(self._traces))))
        for sampler in behind:
            self._handles[sampler].resume()
        shortest, last_moved = min(self.lengths), time.monotonic()
        while behind:
            time.sleep(_POLL_SECONDS)
            now = time.monotonic()
            if shortest != min(self.lengths):
                shortest, last_moved = min(self.lengths), now
            is_stalled = now - last_moved > _MAX_STALL_SECONDS
            if now >= self._next_copy and (is_stalled or not _REPORTS_PROGRESS):
                for sampler in filter(is_behind, behind):
                    self._check_on(sampler, n_draws)
                self._next_copy = now + (time.monotonic() - now) / _MAX_COPYING_SHARE
            for sampler in [x for x in behind if not is_behind(x)]:
                behind.remove(sampler)
                if sampler in self._handles:
                    self._handles[sampler].pause()
            yield

    def _check_on(self, sampler: int, n_draws: int) -> None:
        """Copy and count a sampler's draws. If some are missing, see whether it has failed."""
        handle, chains = self._handles[sampler], self._chains_of(sampler)
        self._traces[sampler] = handle.inspect()
        if min(self._copied_lengths(sampler)) < self.tune + n_draws:
            with suppress(TimeoutError):
                self._traces[sampler] = handle.wait(timeout=_POLL_SECONDS)
                del self._handles[sampler]  # it has just made its last draw
        self.lengths[chains] = map(max, self.lengths[chains], self._copied_lengths(sampler))

    def so_far(self, n_draws: int) -> xr.DataTree:
        for sampler, handle in self._handles.items():
            self._traces[sampler] = handle.inspect()
        groups = _first_draws(self._traces, n_draws, ("posterior", "sample_stats"))
        return xr.DataTree.from_dict(groups)

    def result(self, n_draws: int, seconds: float, plain: bool = False) -> Any:
        traces = self._traces if n_draws else [self._trial] * len(self.lengths)
        data = same_container(traces[0], _first_draws(traces, n_draws, groups_of(self._trial)))
        _add_model_groups(data, self._model, seconds, self.tune)
        data.posterior.attrs[SETTINGS] = self._record
        wanted = self._request.output["idata_kwargs"].get("log_likelihood")
        if wanted and n_draws and not plain:
            names = None if wanted is True else wanted
            pm.compute_log_likelihood(data, var_names=names, model=self._model, progressbar=False)
        return data


@contextmanager
def _panic_as_error() -> Iterator[None]:
    """Turn Rust's `PanicException`, which `except Exception` misses, into a `RuntimeError`."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise RuntimeError(
            f"nutpie failed: {str(error).splitlines()[0]}. An error in point expansion comes from "
            "a Deterministic. To see the model's own error, use nuts_sampler='pymc'."
        ) from error


def _starting_at(compiled: Any, start: np.ndarray) -> Any:
    """Return a compiled model, of the Numba or the JAX backend, with a fixed initial point."""
    is_numba = hasattr(compiled, "initial_point_func")
    field = "initial_point_func" if is_numba else "_make_initial_points"
    return dataclasses.replace(compiled, **{field: lambda _: start})


def _count_draws(trace: Any, group: str, n_chains: int) -> np.ndarray:
    """Return the number of draws of each chain in a group of statistics, which may be absent."""
    stats = take_group(trace, group) if group in groups_of(trace) else xr.Dataset()
    has_all_chains = "logp" in stats and stats.sizes["chain"] == n_chains
    return stats["logp"].count("draw").values if has_all_chains else np.zeros(n_chains, int)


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
    nuts = _renamed(request.step_kwargs.get("nuts", {}), {"max_treedepth": "maxdepth"})
    return nuts | {
        "tune": _DEFAULT_TUNE if request.tune is None else max(request.tune, 1),
        "save_warmup": not request.output["discard_tuned_samples"],
        "progress_bar": False,
        **({"store_unconstrained": True} if extras.get("include_transformed") else {}),
    }


def _renamed(options: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in options.items()}


def options_from_record(record: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the keywords that repeat nutpie's recorded settings, and the settings without one."""
    options = {name: record[name] for name in ("sampler", "adaptation") if name in record}
    family = "PyMclmcSettings" if options.get("sampler") == "mclmc" else "PyNutsSettings"
    kind = {"low_rank": "LowRank", "flow": "Flow"}.get(options.get("adaptation", ""), "Diag")
    fresh, lost = getattr(getattr(nutpie._lib, family), kind)(0), []
    defaults = dict(_leaves(fresh.as_dict()["settings"])) if hasattr(fresh, "as_dict") else {}
    for path, value in _leaves(record["settings"]):
        if value == defaults.get(path) or path[-1] in _NOT_REPEATED:
            continue
        keyword = _KEYWORDS.get(".".join(path[-2:])) or _KEYWORDS.get(path[-1], path[-1])
        if keyword == "step_size_adapt_method":  # "Adam", or a fixed step size
            value = str(value).lower()
        try:
            fresh.update({keyword: value})
            options[keyword] = value
        except (AttributeError, TypeError, ValueError):
            lost.append(path[-1])
    if options.pop("use_grad_based_mass_matrix", None) is False:  # that keyword is deprecated
        options["adaptation"] = "draw_diag"
    return _renamed(options, {"maxdepth": "max_treedepth"}), lost


def _leaves(tree: Mapping[str, Any], *path: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, *path, name)
        else:
            yield (*path, name), value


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
