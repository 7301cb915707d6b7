"""`az.summary` of our draws, on either generation of ArviZ."""

import math
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc.blocks.thinning import pooled
from arviz_tavc.inputs.draws import Draws

_SAMPLE = ("chain", "draw")
_OF_CHAINS = ("ess_", "mcse_", "r_hat", "min_ss")  # what ArviZ computes from chains of one length
_in_arviz = threading.Lock()  # it edits the warning filters, which all threads share


class Wide(NamedTuple):
    values: pd.DataFrame  # a row for each parameter, in our order
    texts: dict[str, list[str | None]]  # by column, where ArviZ rounds on display only


def is_old_arviz() -> bool:
    import arviz as az

    return bool(az.__version__.startswith("0."))


def wide_table(draws: Draws, keywords: Mapping[str, Any]) -> Wide:
    """Hand ArviZ flat columns. Given dimensions, ArviZ 1.3 can put values in the wrong rows."""
    keywords = {name: value for name, value in keywords.items() if name != "labeller"}
    arrays = {name: x.reshape(*x.shape[:2], -1) for name, x in _arrays(draws).items()}
    angles = set(keywords.get("circ_var_names") or ())
    is_angle = np.concatenate([[name in angles] * x.shape[2] for name, x in arrays.items()])
    columns = np.concatenate(list(arrays.values()), axis=2)
    flat = {"line": columns}
    if is_angle.any():
        flat = {"line": columns[..., ~is_angle], "angle": columns[..., is_angle]}
        keywords["circ_var_names"] = ["angle"]
    dataset = xr.Dataset({name: ((*_SAMPLE, name + "s"), x) for name, x in flat.items() if x.size})
    rows = np.argsort(np.argsort(is_angle, kind="stable"))

    def summarise(part: xr.Dataset) -> Wide:
        table = _call(part, "wide", keywords).iloc[rows]
        shown = getattr(table, "_fmt_map", None) or {}
        texts = {name: [by_row.get(row) for row in table.index] for name, by_row in shown.items()}
        return Wide(pd.DataFrame(table).reset_index(drop=True), texts)

    def merge(of_all: Wide, of_chains: Wide) -> Wide:
        taken = [name for name in of_all.values if str(name).startswith(_OF_CHAINS)]
        values = of_all.values.assign(**{name: of_chains.values[name] for name in taken})
        return Wide(values, of_all.texts | {k: x for k, x in of_chains.texts.items() if k in taken})

    return _for_any_lengths(dataset, draws, summarise, merge)


def shaped_table(draws: Draws, fmt: str, keywords: Mapping[str, Any]) -> Any:
    """The long or xarray format, in which every value carries its own labels."""
    variables = {
        name: ((*_SAMPLE, *(f"{d}_" if d in _SAMPLE else d for d in draws.layout.sizes[name])), x)
        for name, x in _arrays(draws).items()
    }
    dataset = xr.Dataset(
        variables, {dim: draws.dataset.variables[dim] for dim in _plain_dims(draws)}
    )

    def merge(of_all: Any, of_chains: Any) -> Any:
        if fmt == "long":
            taken = of_all.index.str.startswith(_OF_CHAINS)
            of_all = pd.DataFrame(of_all, copy=True)
            of_all[taken] = pd.DataFrame(of_chains)[taken]
            return of_all
        metrics = of_all[metric_dim(of_all)]
        return of_all.where(
            ~metrics.copy(data=[str(x).startswith(_OF_CHAINS) for x in metrics.values]), of_chains
        )

    return _for_any_lengths(dataset, draws, lambda part: _call(part, fmt, keywords), merge)


def metric_dim(table: xr.Dataset) -> str:
    return "summary" if "summary" in table.coords else "metric"


def _for_any_lengths(
    dataset: xr.Dataset,
    draws: Draws,
    summarise: Callable[[xr.Dataset], Any],
    merge: Callable[..., Any],
) -> Any:
    """For unequal chains: statistics from all draws, diagnostics from as many as each chain has."""
    lengths = draws.source.lengths
    of_chains = summarise(dataset.isel(draw=slice(lengths.min())))
    if not np.ptp(lengths):
        return of_chains
    everything = {}
    for name, variable in dataset.data_vars.items():
        rows = pooled(variable.values.reshape(*variable.shape[:2], -1), lengths)
        everything[name] = (variable.dims, rows.reshape(1, -1, *variable.shape[2:]))
    return merge(summarise(xr.Dataset(everything, dataset.coords)), of_chains)


def _call(dataset: xr.Dataset, fmt: str, keywords: Mapping[str, Any]) -> Any:
    import arviz as az

    if not is_old_arviz():
        keywords = {**keywords, "sample_dims": _SAMPLE}
    # ArviZ divides by zero for constant and non-finite draws, of which we say more.
    with _in_arviz, np.errstate(all="ignore"):
        return az.summary(dataset, fmt=fmt, **keywords)


def _arrays(draws: Draws) -> dict[Hashable, np.ndarray]:
    """Each variable as (chain, draw, ...) floats, which both generations of ArviZ accept."""
    dataset, dims, arrays = draws.dataset, draws.sample_dims, {}
    for name, sizes in draws.layout.sizes.items():
        if math.prod(sizes.values()):
            values = dataset.variables[name].transpose(*dims, *sizes).values
            values = values.reshape(-1, dataset.sizes[dims[-1]], *sizes.values())
            values = values[draws.chains] if draws.metadata.copies else values
            values = values[:, : draws.source.lengths.max()]
            arrays[name] = values if values.dtype.kind == "f" else values.astype(float)
    return arrays


def _plain_dims(draws: Draws) -> list[Hashable]:
    """ArviZ fails on duplicated labels and on a MultiIndex, so it gets positions for those."""
    used = set().union(*draws.layout.sizes.values())
    return [
        dim
        for dim, index in draws.dataset.indexes.items()
        if dim in used and dim not in _SAMPLE and index.is_unique and index.nlevels == 1
    ]
