"""ArviZ's summary, with our columns and a joint verdict."""

import inspect
import warnings
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._messages import check_choice, check_count, check_positive, check_probability
from arviz_tavc.diagnostics.columns import Columns, column_findings
from arviz_tavc.diagnostics.findings import heaviest, report
from arviz_tavc.diagnostics.joint import estimate_jointly
from arviz_tavc.diagnostics.keywords import ESTIMATOR_KEYWORDS, SELECTION_KEYWORDS, parse_keywords
from arviz_tavc.diagnostics.marginal import estimate_columns
from arviz_tavc.diagnostics.precision import multi_ess
from arviz_tavc.diagnostics.result import FORMAT_VERSION
from arviz_tavc.diagnostics.table import SummaryTable, describe
from arviz_tavc.draws.moments import MAX_PARAMS, check_width
from arviz_tavc.draws.parallel import one_blas_thread
from arviz_tavc.draws.reader import Draws, read_draws
from arviz_tavc.estimators.options import Options

_FIGURES = ("multi_ess", "worst_ess", "min_ess", "precision", "draws_needed", "extra_draws")


def summary(
    data: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    prob: float = 0.95,
    eps: float = 0.05,
    fmt: str = "wide",
    max_params: int = MAX_PARAMS,
    **kwargs: Any,
) -> pd.DataFrame | xr.Dataset:
    """Return ``az.summary``'s table with ``ess_tavc`` and ``mcse_tavc``, and a joint verdict.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws, as in :func:`tavc`.
    var_names : str or list of str, optional
        As in ``az.summary``.
    prob, eps : float
        The precision that the verdict aims for, as in :func:`min_ess`.
    fmt : {"wide", "long", "xarray"}
        As in ``az.summary``.
    max_params : int
        With more parameters than this the table comes without joint figures.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`. Others, such as ``kind`` and
        ``round_to``, go to ``az.summary``.

    Returns
    -------
    DataFrame or Dataset
        The figures of :func:`multi_ess` are in ``attrs``, and print beneath a DataFrame.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> table = azt.summary({"mu": np.random.default_rng(0).normal(size=(4, 1000))})
    >>> list(table.columns[-2:]), table.attrs["min_ess"]
    (['ess_tavc', 'mcse_tavc'], 6146)
    """
    import arviz as az

    check_choice("fmt", fmt, ("wide", "long", "xarray"))
    check_probability("prob", prob)
    check_positive("eps", eps)
    check_count("max_params", max_params)
    theirs = set(inspect.signature(az.summary).parameters) - {
        *ESTIMATOR_KEYWORDS,
        *SELECTION_KEYWORDS,
    }
    arviz_keywords = {name: kwargs.pop(name) for name in theirs & set(kwargs)}
    selection, options = parse_keywords({"var_names": var_names, **kwargs})
    draws = read_draws(data, selection)
    draws.require_memory("summary, through az.summary,")
    columns = estimate_columns(draws, options)
    with one_blas_thread(), ThreadPoolExecutor(1) as beside:  # ArviZ keeps only one core busy
        joint = beside.submit(_joint_figures, draws, columns, options, prob, eps, max_params)
        table = _arviz_summary(draws, fmt, arviz_keywords)
    figures = joint.result()
    report(figures["warnings"].splitlines())
    ours = {"ess_tavc": columns.ess, "mcse_tavc": columns.mcse}
    if fmt == "xarray":
        return _extend_dataset(table, draws, ours).assign_attrs(figures)
    extend = _extend_wide if fmt == "wide" else _extend_long
    table = extend(table, draws, ours, arviz_keywords)
    table.attrs, table._verdict = figures, describe(figures)
    return table


def _joint_figures(
    draws: Draws, columns: Columns, options: Options, prob: float, eps: float, max_params: int
) -> dict[str, Any]:
    figures: dict[str, Any] = dict.fromkeys(_FIGURES, np.nan)
    figures |= {"prob": prob, "eps": eps, "n_draws": draws.source.n_draws}
    figures |= {"method": options.method, "format_version": FORMAT_VERSION}
    separate = list(column_findings(columns, draws.layout))
    try:
        check_width(draws.layout.n_params, max_params)
    except ValueError as error:
        return figures | {"warnings": "\n".join([*separate, f"No joint figures. {error}"])}
    result = estimate_jointly(draws, options, max_params)
    verdict = multi_ess(result, prob, eps)
    figures |= result.attrs | {name: verdict[name].item() for name in _FIGURES}
    figures["rank"] = int(result["rank"])
    figures["warnings"] = figures["warnings"] or "\n".join(separate)
    if np.isfinite(figures["worst_ess"]):
        names = heaviest(draws.layout.labels, result["worst_loading"].values)
        figures["worst_params"] = ", ".join(names)
    return figures


def _arviz_summary(draws: Draws, fmt: str, keywords: Mapping[str, Any]) -> Any:
    import arviz as az

    if not az.__version__.startswith("0."):
        keywords = {**keywords, "sample_dims": ("chain", "draw")}
    with warnings.catch_warnings():
        # ArviZ divides by zero for constant and non-finite draws, of which we say more.
        warnings.simplefilter("ignore", RuntimeWarning)
        return az.summary(_for_arviz(draws), fmt=fmt, **keywords)


def _for_arviz(draws: Draws) -> xr.Dataset:
    """Rename, reorder and cast the draws to a form that both generations of ArviZ accept."""
    dataset, dims = draws.dataset, draws.sample_dims
    variables: dict[Hashable, xr.Variable] = {}
    for name, sizes in draws.layout.sizes.items():
        if 0 in sizes.values():
            continue
        values = dataset.variables[name].transpose(*dims, *sizes).values
        values = values.reshape(-1, dataset.sizes[dims[-1]], *sizes.values())
        if values.dtype.kind != "f":
            values = values.astype(float)
        own_dims = [f"{dim}_" if dim in ("chain", "draw") else dim for dim in sizes]
        variables[name] = xr.Variable(("chain", "draw", *own_dims), values)
    usable = _labelled_dims(draws) - _awkward_dims(draws)
    return xr.Dataset(variables, {dim: dataset.variables[dim] for dim in usable})


def _labelled_dims(draws: Draws) -> set[Hashable]:
    return set().union(*draws.layout.sizes.values()) & set(draws.dataset.indexes)


def _awkward_dims(draws: Draws) -> set[Hashable]:
    """ArviZ fails on duplicated labels and on a MultiIndex, so it gets positions for those."""
    indexes = {dim: draws.dataset.indexes[dim] for dim in _labelled_dims(draws)}
    return {
        dim
        for dim, index in indexes.items()
        if dim in ("chain", "draw") or not index.is_unique or isinstance(index, pd.MultiIndex)
    }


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


def _extend_wide(
    table: pd.DataFrame, draws: Draws, ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]
) -> SummaryTable:
    shown = getattr(table, "_fmt_map", None)
    labels = table.index
    if _awkward_dims(draws):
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


def _extend_long(
    table: pd.DataFrame, draws: Draws, ours: Mapping[str, np.ndarray], keywords: Mapping[str, Any]
) -> SummaryTable:
    rows = _stacked(draws, _rounded(ours, keywords), "__metric__").to_dataframe().reset_index()
    rows = rows.set_index("__metric__").rename_axis(None)
    return SummaryTable(pd.concat([pd.DataFrame(table), rows.reindex(columns=table.columns)]))


def _extend_dataset(table: xr.Dataset, draws: Draws, ours: Mapping[str, np.ndarray]) -> xr.Dataset:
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
