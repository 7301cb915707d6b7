"""Our columns beside ArviZ's, in each of its formats and rounded as it rounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc.inputs.draws import Draws
from arviz_tavc.tables.arviz_table import Wide, is_old_arviz, metric_dim
from arviz_tavc.tables.table import SummaryTable


def _rounded(
    ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any], fmt: str
) -> dict[str, Any]:
    """Round our columns as the installed ArviZ rounds ess_bulk and mcse_mean."""
    round_to = keywords.get("round_to", "auto")
    is_default = round_to in ("auto", None)
    if round_to in ("none", "None") or (is_default and fmt == "xarray"):
        return dict(ours)
    if is_old_arviz():
        decimals = (0, 3) if is_default else (round_to, round_to)
        return {name: x.round(n) for (name, x), n in zip(ours.items(), decimals, strict=True)}
    if round_to == "auto":
        return dict(ours)  # it rounds on display
    precision = None if is_default else round_to
    return {
        name: np.array([_round_like_arviz(x, precision) for x in xs]) for name, xs in ours.items()
    }


def _round_like_arviz(value: float, round_to: Any = None) -> float:
    import arviz as az
    from arviz_stats.base.stats_utils import round_num

    precision = az.rcParams["stats.round_to"] if round_to is None else round_to
    return round_num(value, precision) if np.isfinite(value) else value


def extend_wide(
    table: Wide, draws: Draws, ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]
) -> SummaryTable:
    labeller = keywords.get("labeller")
    labels = draws.layout.labels.tolist() if labeller is None else draws.layout.labels_by(labeller)
    extended = SummaryTable(
        table.values.assign(**_rounded(ours, keywords, "wide")).set_axis(labels)
    )
    if table.texts:
        texts = table.texts | {
            "ess_tavc": [f"{np.floor(x):.0f}" for x in ours["ess_tavc"]],
            "mcse_tavc": [f"{_round_like_arviz(x):g}" for x in ours["mcse_tavc"]],
        }
        extended._shown = {
            name: {value: text for value, text in zip(extended[name], column, strict=True) if text}
            for name, column in texts.items()
        }
    return extended


def extend_long(
    table: pd.DataFrame, draws: Draws, ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]
) -> SummaryTable:
    rows = (
        _stacked(draws, _rounded(ours, keywords, "long"), "__metric__").to_dataframe().reset_index()
    )
    rows = rows.set_index("__metric__").rename_axis(None)
    return SummaryTable(pd.concat([pd.DataFrame(table), rows.reindex(columns=table.columns)]))


def extend_dataset(
    table: xr.Dataset, draws: Draws, ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]
) -> xr.Dataset:
    dim = metric_dim(table)
    extra = _stacked(draws, _rounded(ours, keywords, "xarray"), dim)
    variables = {}
    for name in table.data_vars:
        # ArviZ was given any dimension that is called chain or draw under another name.
        dims = [f"{d}_" if d in ("chain", "draw") else d for d in extra[name].dims[1:]]
        theirs = table[name].transpose(dim, *dims).values
        variables[name] = (extra[name].dims, np.concatenate([theirs, extra[name].values]))
    metrics = [*map(str, table[dim].values), *ours]
    return xr.Dataset(variables, extra.drop_vars(dim).coords).assign_coords({dim: metrics})


def _stacked(draws: Draws, ours: Mapping[str, np.ndarray], dim: str) -> xr.Dataset:
    shaped = [draws.layout.unflatten(values) for values in ours.values()]
    return xr.concat(shaped, dim, join="override").assign_coords({dim: list(ours)})
