"""Our columns beside ArviZ's, in each of its formats and rounded as it rounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc.draws.reader import Draws
from arviz_tavc.tables.arviz_table import awkward_dims
from arviz_tavc.tables.table import SummaryTable


def _rounded(ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Round our columns as the installed ArviZ rounds ess_bulk and mcse_mean."""
    import arviz as az

    round_to = keywords.get("round_to", "auto")
    if round_to in ("none", "None"):
        return dict(ours)
    if az.__version__.startswith("0."):
        decimals = (0, 3) if round_to in ("auto", None) else (round_to, round_to)
        return {name: x.round(n) for (name, x), n in zip(ours.items(), decimals, strict=True)}
    if round_to == "auto":
        return dict(ours)
    return {
        name: np.array([_round_like_arviz(x, round_to) for x in xs]) for name, xs in ours.items()
    }


def _round_like_arviz(value: float, round_to: Any = None) -> float:
    import arviz as az
    from arviz_stats.base.stats_utils import round_num

    precision = az.rcParams["stats.round_to"] if round_to is None else round_to
    return round_num(value, precision) if np.isfinite(value) else value


def extend_wide(
    table: pd.DataFrame, draws: Draws, ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]
) -> SummaryTable:
    shown = getattr(table, "_fmt_map", None)
    labels = table.index
    if awkward_dims(draws):
        labels = pd.Index(draws.layout.labels.tolist(), name=table.index.name)
    extended = SummaryTable(pd.DataFrame(table).assign(**_rounded(ours, keywords)).set_axis(labels))
    if shown:
        texts = {name: [by_row.get(row) for row in table.index] for name, by_row in shown.items()}
        texts["ess_tavc"] = [f"{np.floor(x):.0f}" for x in ours["ess_tavc"]]
        texts["mcse_tavc"] = [f"{_round_like_arviz(x):g}" for x in ours["mcse_tavc"]]
        extended._shown = {
            name: {
                cell: text
                for cell, text in zip(extended[name].items(), column, strict=True)
                if text
            }
            for name, column in texts.items()
        }
    return extended


def extend_long(
    table: pd.DataFrame, draws: Draws, ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]
) -> SummaryTable:
    rows = _stacked(draws, _rounded(ours, keywords), "__metric__").to_dataframe().reset_index()
    rows = rows.set_index("__metric__").rename_axis(None)
    return SummaryTable(pd.concat([pd.DataFrame(table), rows.reindex(columns=table.columns)]))


def extend_dataset(table: xr.Dataset, draws: Draws, ours: Mapping[str, np.ndarray]) -> xr.Dataset:
    dim = "summary" if "summary" in table.coords else "metric"
    extra = _stacked(draws, ours, dim)
    variables = {
        name: (
            extra[name].dims,
            np.concatenate([table[name].transpose(dim, ...).values, extra[name].values]),
        )
        for name in table.data_vars
    }
    metrics = [*map(str, table[dim].values), *ours]
    return xr.Dataset(variables, extra.drop_vars(dim).coords).assign_coords({dim: metrics})


def _stacked(draws: Draws, ours: Mapping[str, np.ndarray], dim: str) -> xr.Dataset:
    shaped = [draws.layout.unflatten(values) for values in ours.values()]
    return xr.concat(shaped, dim, join="override").assign_coords({dim: list(ours)})
