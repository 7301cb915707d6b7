"""The `ess` and `mcse` Datasets, shaped like the variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from arviz_tavc._keywords import parse_keywords
from arviz_tavc._messages import check_choice, check_probability
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import read_draws
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.results.columns import Columns, estimate_columns, judge_columns
from arviz_tavc.results.format import FORMAT_VERSION, require_draws
from arviz_tavc.results.statistic import MEDIAN, SD, Statistic, interval_ends
from arviz_tavc.results.statistics import estimate_statistics, judge_statistics
from arviz_tavc.results.unanimous import with_bounds

Probs: TypeAlias = float | Sequence[float] | None

_OF_ESS = ("mean", "sd", "median", "quantile")
_STATS = {"ess": _OF_ESS, "mcse": (*_OF_ESS, "eti", "hdi")}


def marginal_result(
    name: str, data: Any, stat: str, prob: Probs, keywords: Mapping[str, Any]
) -> xr.Dataset:
    """Return the figure called `name`, and issue its warnings."""
    stat, keywords = _as_arviz_spells_it(name, stat, keywords)
    check_choice("stat", stat, _STATS[name])
    if stat in ("eti", "hdi") and prob is None:
        prob = usual_ci_prob()
    statistics, coords = _statistics(stat, prob)
    require_draws(data, name)
    selection, options = parse_keywords(keywords)
    draws = read_draws(data, selection)
    if stat == "mean":
        untransformed = partial(_untransformed, data, selection) if selection.transform else None
        columns = with_bounds(estimate_columns(draws, options), draws, untransformed)
        rows = getattr(columns, name)[None]
        diagnosis = judge_columns(columns, draws, asks_probability=True)
    else:
        found = estimate_statistics(draws, options, statistics)
        rows, columns = getattr(found, name), found.columns
        diagnosis = judge_statistics(found, draws, statistics)
    diagnosis.warn()
    figures = draws.layout.unflatten(rows if coords else rows[0], **coords)
    figures.attrs = {"stat": stat} | ({} if prob is None else {"prob": prob})
    return figures.assign_attrs(common_attrs(options, columns, diagnosis))


def common_attrs(options: Options, columns: Columns, diagnosis: Diagnosis) -> dict[str, Any]:
    return {
        "method": options.method,
        **({} if options.loss is None else {"loss": repr(options.loss)}),
        "fallback": "; ".join(dict.fromkeys(columns.repairs.tolist())) or "none",
        **diagnosis.attrs,
        "format_version": FORMAT_VERSION,
    }


def usual_ci_prob() -> float:
    import arviz as az

    name = "stats.ci_prob" if "stats.ci_prob" in [*az.rcParams] else "stats.hdi_prob"  # ArviZ 0.18
    return float(az.rcParams[name])


def usual_ci_kind() -> str:
    import arviz as az

    return str(az.rcParams.get("stats.ci_kind", "eti"))


def checked_quantiles(name: str, probs: Any) -> list[Statistic]:
    for prob in np.ravel(probs).tolist():
        check_probability(name, prob)
    return [Statistic("quantile", float(prob)) for prob in np.ravel(probs)]


def _as_arviz_spells_it(
    name: str, stat: str, keywords: Mapping[str, Any]
) -> tuple[str, Mapping[str, Any]]:
    method = keywords.get("method")
    if method in ("bulk", "tail"):
        raise ValueError(
            f"method={method!r} is ArviZ's own; use az.ess. For the tails, ask for "
            "stat='quantile' with prob=[0.05, 0.95]."
        )
    if method not in _STATS[name]:
        return stat, keywords
    if stat not in ("mean", method):
        raise ValueError(
            f"method={method!r} means a statistic, and so does stat={stat!r}. Give one."
        )
    return str(method), {key: value for key, value in keywords.items() if key != "method"}


def _statistics(stat: str, prob: Any) -> tuple[list[Statistic], dict[str, Any]]:
    """Return them with the coordinate that tells them apart, if there are several."""
    if stat in ("eti", "hdi"):
        check_probability(f"prob, with stat={stat!r},", prob)
        return interval_ends(stat, prob), {"ci_bound": ["lower", "upper"]}
    if stat == "quantile":
        statistics = checked_quantiles(
            "prob, with stat='quantile',", prob if np.size(prob) else None
        )
        return statistics, {"quantile": [x.prob for x in statistics]} if np.ndim(prob) else {}
    if prob is not None:
        raise ValueError(f"stat={stat!r} does not use prob. Leave it out, or use stat='quantile'.")
    return [SD if stat == "sd" else MEDIAN], {}


def _untransformed(data: Any, selection: Selection) -> Columns | None:
    """How the draws mix of which a flag was made."""
    plain = replace(selection, transform=None, var_names=None, filter_vars=None, coords=None)
    try:
        return estimate_columns(read_draws(data, plain), Options())
    except (TypeError, ValueError):  # only the transform made them fit to read
        return None
