"""ESS and Monte Carlo standard error of each parameter's mean, sd or quantile."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import check_choice, check_probability
from arviz_tavc.diagnostics.columns import Columns, by_slab, column_findings, estimate_means
from arviz_tavc.diagnostics.findings import report
from arviz_tavc.diagnostics.keywords import parse_keywords
from arviz_tavc.diagnostics.result import FORMAT_VERSION, is_result
from arviz_tavc.draws.reader import Draws, read_draws
from arviz_tavc.draws.source import Source
from arviz_tavc.draws.survey import take_survey
from arviz_tavc.estimators.options import Options


def ess(data: Any, stat: str = "mean", *, prob: float | None = None, **kwargs: Any) -> xr.Dataset:
    """Return the effective sample size of each parameter, shaped like the variables.

    Each parameter is estimated on its own, so memory is linear in their number and a value does
    not depend on what else is selected. The arguments are those of :func:`mcse`.

    See Also
    --------
    multi_ess : All parameters together.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = {"mu": np.random.default_rng(0).normal(size=(4, 1000))}
    >>> round(azt.ess(draws)["mu"].item(), -3)
    4000.0
    """
    return _figure("ess", data, stat, prob, kwargs)


def mcse(data: Any, stat: str = "mean", *, prob: float | None = None, **kwargs: Any) -> xr.Dataset:
    """Return the Monte Carlo standard error of a statistic, shaped like the variables.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws, as in :func:`tavc`.
    stat : {"mean", "sd", "median", "quantile"}
        The error of the sd follows from that of the mean squared deviation. That of a quantile
        is the error of the share of draws below it, mapped through the quantile function; it is
        0 where ties make the quantile certain.
    prob : float, optional
        Which quantile, for ``stat="quantile"``.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    Dataset
        NaN for a parameter that is constant or has non-finite draws.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = {"mu": np.random.default_rng(0).normal(size=(4, 1000))}
    >>> round(azt.mcse(draws)["mu"].item(), 3)
    0.016
    """
    return _figure("mcse", data, stat, prob, kwargs)


def _figure(
    name: str, data: Any, stat: str, prob: float | None, keywords: Mapping[str, Any]
) -> xr.Dataset:
    check_choice("stat", stat, ("mean", "sd", "median", "quantile"))
    if stat == "quantile":
        check_probability("prob, with stat='quantile',", prob)
    elif prob is not None:
        raise ValueError(f"stat={stat!r} does not use prob. Leave it out, or use stat='quantile'.")
    if is_result(data):
        raise TypeError(f"{name} needs the draws, not a tavc result.")
    selection, options = parse_keywords(keywords)
    draws = read_draws(data, selection)
    columns = estimate_columns(draws, options, stat, prob or 0.5)
    report(column_findings(columns, draws.layout))
    figures = draws.layout.unflatten(getattr(columns, name))
    figures.attrs = {
        "method": options.method,
        "stat": stat,
        **({} if prob is None else {"prob": prob}),
        **({} if options.loss is None else {"loss": repr(options.loss)}),
        "fallback": "; ".join(dict.fromkeys(columns.repairs.tolist())) or "none",
        "format_version": FORMAT_VERSION,
    }
    return figures


def estimate_columns(
    draws: Draws, options: Options, stat: str = "mean", prob: float = 0.5
) -> Columns:
    if stat == "mean":
        return by_slab(draws.source, lambda slab: estimate_means(slab, options, draws.ensemble))
    draws.require_memory(f"stat={stat!r}")

    def estimate(slab: Source) -> Columns:
        return _estimate_statistic(slab, options, draws.ensemble, None if stat == "sd" else prob)

    return by_slab(draws.source, estimate, least_width=1)


def _estimate_statistic(
    slab: Source, options: Options, ensemble: bool, prob: float | None
) -> Columns:
    """Reduce the sd, or the quantile at `prob`, to the mean of a derived series."""
    survey, longest = take_survey(slab), int(slab.lengths.max())
    raw = slab.read(slice(None), slice(longest))
    with np.errstate(invalid="ignore"):
        values = np.where(survey.usable, (raw - survey.mean) / survey.scale, 0)
    pooled = values[np.arange(longest) < slab.lengths[:, None]]
    if prob is None:
        series = values**2
    else:
        pooled.sort(axis=0)
        cut = _quantile(pooled, np.full(slab.n_params, prob))
        series = np.where(cut < pooled[-1], values <= cut, values < cut)  # mind ties at the top
    # A two-valued, balanced parameter has constant squares: no error, at the ESS of its mean.
    flat = ~take_survey(Source.of(series, slab.lengths)).usable
    columns = estimate_means(
        Source.of(np.where(flat, values, series), slab.lengths), options, ensemble
    )
    error = np.where(flat & survey.usable, 0, columns.mcse)
    if prob is None:
        error /= 2 * np.where(survey.usable, pooled.std(axis=0), 1)
    else:
        step = np.nan_to_num(error)
        width = _quantile(pooled, prob + step) - _quantile(pooled, prob - step)
        error = np.where(survey.usable, width / 2, np.nan)
    return columns._replace(mcse=error * survey.scale, finite=survey.finite)


def _quantile(ordered: np.ndarray, probs: np.ndarray) -> np.ndarray:
    """Interpolate each sorted column at its own probability."""
    place = probs.clip(0, 1) * (len(ordered) - 1)
    below, columns = np.minimum(place.astype(int), len(ordered) - 2), np.arange(len(probs))
    low, high = ordered[below, columns], ordered[below + 1, columns]
    return np.minimum(low + (place - below) * (high - low), high)
