"""What the selected draws cost to sample, in seconds and in evaluations of the gradient."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.inputs import containers
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.inputs.runs import as_one_run
from arviz_tavc.inputs.sampler_stats import cut_alike, read_stats
from arviz_tavc.inputs.selection import Selection, select, unpadded_lengths, with_chains


def sampling_costs(data: Any, selection: Selection, draws: Draws) -> dict[str, float]:
    """Return the draws kept, and the seconds and gradients spent; NaN where they are not recorded.

    A run costs all its seconds if any of its chains is selected. It costs the gradients of the
    selected chains over the selected range of draws, including those that thinning skips.
    """
    costs = {"draw": draws.source.n_draws, "second": np.nan, "gradient": np.nan}
    is_list = isinstance(data, list | tuple)
    runs = [as_one_run(run, selection) for run in (_flattened(data) if is_list else [data])]
    if not all(containers.groups_of(run) or np.isfinite(_seconds(run)) for run, _ in runs):
        return costs
    datasets, dims = zip(*(_stored_draws(*run, is_list) for run in runs), strict=True)
    gradients = [*map(_gradients, runs, datasets, dims)]
    run_of_chain = np.repeat(np.arange(len(runs)), [len(own) for own in gradients])

    # Number the chains and draws, and select those numbers as the draws were selected.
    sizes = {"chain": len(run_of_chain), "draw": max(own.shape[1] for own in gradients)}
    labels = {dim: np.arange(size) for dim, size in sizes.items()}
    if not is_list:
        sizes = {dim: datasets[0].sizes[dim] for dim in dims[0]}
        labels = {dim: datasets[0][dim].values for dim in sizes if dim in datasets[0].indexes}
    *chain_dims, draw_dim = sizes
    numbers = xr.Dataset(coords=labels).assign(
        chain_number=(chain_dims, np.arange(len(run_of_chain)).reshape([*sizes.values()][:-1])),
        draw_number=(draw_dim, np.arange(sizes[draw_dim])),
    )
    try:
        numbers = cut_alike(numbers, draws.dataset, selection.coords or {})
    except (KeyError, IndexError, ValueError):  # A transform has relabelled the joined runs.
        return costs
    chains, kept = np.ravel(numbers["chain_number"]), np.ravel(numbers["draw_number"])
    span = slice(kept.min(), kept.max() + round(_spacing(kept)))
    by_chain = np.concatenate([own[:, span].sum(axis=1) for own in gradients])
    seconds = sum(_seconds(runs[place][0]) for place in np.unique(run_of_chain[chains]))
    return costs | {"second": seconds, "gradient": by_chain[chains].sum()}


def _flattened(runs: Any) -> list[Any]:
    """Return the runs of a list of lists, in the order in which their chains are joined."""
    if not isinstance(runs, list | tuple):
        return [runs]
    return [run for item in runs for run in _flattened(item)]


def _stored_draws(run: Any, selection: Selection, is_in_list: bool) -> tuple[xr.Dataset, Any]:
    """Return a run before `coords` cuts it. The runs of a list are transformed only once joined."""
    if not is_in_list:
        return select(run, replace(selection, coords=None))
    given = containers.as_dataset(containers.take_group(run, selection.group))
    return with_chains(given, selection.sample_dims)


def _seconds(run: Any) -> float:
    groups = [containers.take_group(run, name) for name in containers.groups_of(run)]
    attrs = [getattr(x, "attrs", {}) for x in (*groups, run)]
    return float(next((own["sampling_time"] for own in attrs if "sampling_time" in own), np.nan))


def _gradients(run: tuple[Any, Selection], stored: xr.Dataset, dims: Any) -> np.ndarray:
    """Return the (chain, draw) gradients spent for each stored draw.

    In a run that was thinned before the call, the draws' numbers tell how many each stands for.
    """
    lengths = unpadded_lengths(stored, dims).reshape(-1, 1)
    is_real = np.arange(stored.sizes[dims[-1]]) < lengths
    stats = read_stats(run[0], replace(run[1], coords=None), stored, dims, ["n_steps"])
    return np.where(is_real, stats.get("n_steps", np.nan), 0) * _spacing(stored[dims[-1]].values)


def _spacing(numbers: np.ndarray) -> float:
    """Return the usual step between the numbers of draws, or 1 if they are not whole numbers."""
    if numbers.dtype.kind not in "iu" or len(numbers) < 2:
        return 1.0
    return max(float(np.median(np.diff(np.sort(numbers)))), 1.0)
