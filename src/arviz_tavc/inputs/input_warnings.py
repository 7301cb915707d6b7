"""Signs that a container does not hold independent Markov chains, laid out as we read it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.blocks.source import Part, Source
from arviz_tavc.inputs import containers
from arviz_tavc.inputs.selection import Selection

_LEAST_CHAINS = 24  # fewer are no run of draws
_MOST_CHAINS, _MOST_DRAWS, _MOST_COLUMNS = 4096, 16, 8  # that are looked at
_CONVINCING = 5.5  # standard errors
_LEAST_SHARE = 0.2  # of the variance, between what should be draws of one parameter


def input_warnings(data: Any, selection: Selection, selected: xr.Dataset) -> list[str]:
    given = containers.take_group(data, selection.group)
    if _is_bare(given):
        return list(_about_axes(given, selected))
    if selection.ensemble or isinstance(given, dict):
        return []
    has_stats = "sample_stats" in containers.groups_of(data)
    if has_stats and {"beta", "log_marginal_likelihood"} <= set(data["sample_stats"].data_vars):
        return [
            "These draws are SMC particles, not independent Markov chains: their order means "
            "nothing, so the error may be understated. Compare the means of separate runs."
        ]
    if given.attrs.get("inference_library") == "emcee" and given.sizes.get("chain", 1) > 1:
        return [
            "These chains are emcee walkers, which are not independent Markov chains. "
            "Pass ensemble=True to treat the walkers as one chain."
        ]
    return []


def _is_bare(given: Any) -> bool:
    if isinstance(given, xr.Dataset | xr.DataArray):
        return False
    values = given.values() if isinstance(given, Mapping) else ()
    return not any(isinstance(x, xr.DataArray) for x in values)


def _about_axes(given: Any, selected: xr.Dataset) -> Iterator[str]:
    shape = (selected.sizes.get("chain", 1), selected.sizes.get("draw", 1))
    reading = f"{shape[0]:,} chains of {shape[1]:,} draws"
    if getattr(given, "shape", ()) == shape and shape[0] > shape[1]:
        yield (
            f"An array of shape {shape} is read as (chain, draw): {reading}. If it is (draw, "
            "parameter), pass array[None] instead; if (draw, chain), array.T."
        )
    elif shape[0] >= _LEAST_CHAINS and (sign := _sign_of_draws_first(selected)):
        mends = ["array[None]", "array.swapaxes(0, 1)"]
        if isinstance(given, Mapping):
            mends = [f"{{k: x{mend[5:]} for k, x in samples.items()}}" for mend in mends]
        yield (
            f"These arrays are read as (chain, draw, ...): {reading}. But {sign}, so the draws "
            f"seem to lie along the first axis. For (draw, ...), pass {mends[0]}; for (draw, "
            f"chain, ...), pass {mends[1]}."
        )


def _sign_of_draws_first(selected: xr.Dataset) -> str:
    for name, variable in selected.data_vars.items():
        if not variable.size or variable.dims[:2] != ("chain", "draw"):
            continue
        corner = (
            slice(_MOST_CHAINS),
            slice(_MOST_DRAWS),
            *[slice(_MOST_COLUMNS)] * (variable.ndim - 2),
        )
        values = np.asarray(variable.variable[corner], float)
        values = values.reshape(*values.shape[:2], -1)[..., :_MOST_COLUMNS]
        values = values[..., np.isfinite(values).all(axis=(0, 1))]
        if not values.size:
            continue
        # Which side of its median a value lies on is free of scale and of heavy tails.
        if _neighbours_are_alike(np.sign(values - np.median(values, axis=0))):
            return f"neighbouring chains of {name} are correlated"
        if _draws_differ(values):
            return f"the draws of {name} differ in the same way in every chain"
    return ""


def _neighbours_are_alike(signs: np.ndarray) -> bool:
    """Test lag 1 along the chains, in each column and in all together, against its own noise."""
    centred = (signs - signs.mean(axis=0)).reshape(len(signs), -1)
    products = centred[1:] * centred[:-1]
    products = np.column_stack([products, products.mean(axis=1)])
    variances = (centred**2).mean(axis=0)
    # The products of a rare event are nearly all the same, and would seem very precise.
    noise = np.maximum(
        products.std(axis=0), np.append(variances, variances.mean() / len(variances) ** 0.5)
    )
    return bool((abs(products.mean(axis=0)) * len(products) ** 0.5 > _CONVINCING * noise).any())


def _draws_differ(values: np.ndarray) -> bool:
    """NUTS leaves little correlation, but parameters taken for draws have their own means."""
    signs = np.sign(values - np.median(values, axis=(0, 1)))
    share = signs.mean(axis=0).var(axis=0) / np.maximum(signs.var(axis=(0, 1)), 1e-9)
    return bool((share > max(_LEAST_SHARE, _CONVINCING**2 / len(values))).any())


_PROBE = 256  # draws, from the end of a chain
_CONVINCING_MOVES = 10
_LONGEST_PERIOD = 16


def find_copies(source: Source) -> dict[int, int]:
    """Map each chain that ends as an earlier one does to that one, by position.

    Chains that share their random numbers may start apart, and then merge for good.
    """
    copies: dict[int, int] = {}
    for length in np.unique(source.lengths[source.lengths > _CONVINCING_MOVES]).tolist():
        alike = np.flatnonzero(source.lengths == length)
        if len(alike) > 1:
            last = source.read(slice(None), slice(length - 1, length))[alike, 0]
            if len(set(map(bytes, last))) < len(last):
                ends = source.read(slice(None), slice(max(length - _PROBE, length // 2), length))
                copies |= {int(alike[i]): int(alike[j]) for i, j in repeats(ends[alike]).items()}
    return copies


def repeats(ends: Sequence[np.ndarray] | np.ndarray) -> dict[int, int]:
    """The same, from the last (draw, param) values of each chain."""
    first_with: dict[bytes, int] = {}
    firsts = {i: first_with.setdefault(end.tobytes(), i) for i, end in enumerate(ends)}
    return {i: first for i, first in firsts.items() if first != i and _is_random(ends[i])}


def _is_random(values: np.ndarray) -> bool:
    """Chains that hardly move, or that cycle, can be equal without being copies."""
    values = np.nan_to_num(values)
    periods = range(1, min(_LONGEST_PERIOD, len(values) // 4) + 1)
    changes = [(values[lag:] != values[:-lag]).any(axis=1).sum() for lag in periods]
    return bool(changes) and changes[0] >= _CONVINCING_MOVES and all(changes)


def only_chains(source: Source, chains: np.ndarray) -> Source:
    parts = [Part(array[chains], columns) for array, columns in source.parts]
    return type(source)(parts, source.lengths[chains], source.progressbar)
