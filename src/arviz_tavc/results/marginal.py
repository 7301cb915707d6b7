"""The `ess` and `mcse` Datasets, shaped like the variables."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from arviz_tavc._keywords import parse_keywords
from arviz_tavc._messages import check_choice, check_probability
from arviz_tavc.draws.reader import read_draws
from arviz_tavc.results.columns import judge_columns
from arviz_tavc.results.format import FORMAT_VERSION, require_draws
from arviz_tavc.results.statistics import estimate_columns


def marginal_result(
    name: str, data: Any, stat: str, prob: float | None, keywords: Mapping[str, Any]
) -> xr.Dataset:
    """Return the figure called `name`, and issue its warnings."""
    check_choice("stat", stat, ("mean", "sd", "median", "quantile"))
    if stat == "quantile":
        check_probability("prob, with stat='quantile',", prob)
    elif prob is not None:
        raise ValueError(f"stat={stat!r} does not use prob. Leave it out, or use stat='quantile'.")
    require_draws(data, name)
    selection, options = parse_keywords(keywords)
    draws = read_draws(data, selection)
    columns = estimate_columns(draws, options, stat, prob or 0.5)
    health = judge_columns(columns, draws, needs_variance=stat in ("mean", "sd"))
    health.warn()
    figures = draws.layout.unflatten(getattr(columns, name))
    figures.attrs = {
        "method": options.method,
        "stat": stat,
        **({} if prob is None else {"prob": prob}),
        **({} if options.loss is None else {"loss": repr(options.loss)}),
        "fallback": "; ".join(dict.fromkeys(columns.repairs.tolist())) or "none",
        **health.attrs,
        "format_version": FORMAT_VERSION,
    }
    return figures
