"""ArviZ's summary, with our columns and a joint verdict."""

import inspect
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._keywords import (
    ESTIMATOR_KEYWORDS,
    SELECTION_KEYWORDS,
    SummaryLikeKeywords,
    parse_keywords,
    shows_keywords,
)
from arviz_tavc._messages import check_choice, check_count, check_positive, check_probability, warn
from arviz_tavc.analysis.pipeline import Analysis, analyse
from arviz_tavc.analysis.statistics import MEAN, MEDIAN
from arviz_tavc.blocks.parallel import one_blas_thread
from arviz_tavc.checks.check_input import heaviest
from arviz_tavc.inputs.draws import read_draws
from arviz_tavc.results.format import FORMAT_VERSION
from arviz_tavc.results.matrix import joint_result
from arviz_tavc.results.region import precision_of
from arviz_tavc.tables.angles import straightened
from arviz_tavc.tables.arviz_table import is_old_arviz, shaped_table, wide_table
from arviz_tavc.tables.extension import extend_dataset, extend_long, extend_wide
from arviz_tavc.tables.footer import joint_lines, precision_of_each, verdict_lines
from arviz_tavc.tables.mismatch import mismatch_lines

_FIGURES = ("multi_ess", "worst_ess", "min_ess", "precision", "draws_needed", "extra_draws")


class ArvizKeywords(TypedDict, total=False):
    """Those of ``az.summary`` in either generation; the installed one decides which are valid."""

    kind: str
    round_to: int | str | None
    skipna: bool
    ci_prob: float | None
    ci_kind: str | None
    hdi_prob: float | None
    circ_var_names: Sequence[str] | None
    stat_focus: str
    stat_funcs: Any
    extend: bool
    labeller: Any
    index_origin: int | None


class SummaryKeywords(SummaryLikeKeywords, ArvizKeywords, total=False):
    pass


@shows_keywords
def summary(
    data: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    prob: float = 0.95,
    eps: float | None = None,
    fmt: str = "wide",
    max_params: int | None = None,
    **kwargs: Unpack[SummaryKeywords],
) -> pd.DataFrame | xr.Dataset:
    """Return ``az.summary``'s table with ``ess_tavc`` and ``mcse_tavc``, and a joint verdict.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, DataFrame, dict or array
        The draws, as in :func:`tavc`.
    var_names : str or list of str, optional
        As in ``az.summary``.
    prob : float
        The confidence level of the precision.
    eps : float, optional
        A target, as in :func:`min_ess`, against which to print the draws still needed. Without
        one, ``attrs`` has them for 0.05.
    fmt : {"wide", "long", "xarray"}
        As in ``az.summary``.
    max_params : int, optional
        With more parameters than this the table comes without joint figures. The default method
        has no limit of its own, and the others 5,000.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`. Others, such as ``kind`` and
        ``round_to``, go to ``az.summary``.

    Returns
    -------
    DataFrame or Dataset
        The verdict and the figures of :func:`multi_ess` are in ``attrs``, and print beneath a
        DataFrame.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> table = azt.summary({"mu": np.random.default_rng(0).normal(size=(4, 1000))})
    >>> list(table.columns[-2:]), table.attrs["min_ess"]
    (['ess_tavc', 'mcse_tavc'], 6146)
    """
    check_choice("fmt", fmt, ("wide", "long", "xarray"))
    check_probability("prob", prob)
    target = 0.05 if eps is None else eps
    check_positive("eps", target)
    if max_params is not None:
        check_count("max_params", max_params)
    theirs, ours = _sorted_keywords({"var_names": var_names, **kwargs})
    selection, options = parse_keywords(ours, also=_arviz_keywords())
    given = draws = read_draws(data, selection)
    draws.require_memory("summary, through az.summary,")
    if angles := theirs.get("circ_var_names"):
        theirs["circ_var_names"] = [angles] if isinstance(angles, str) else angles
        draws = straightened(draws, theirs["circ_var_names"])
    stat = "median" if "median" in f"{theirs.get('kind')} {theirs.get('stat_focus')}" else "mean"
    with one_blas_thread(), ThreadPoolExecutor(1) as beside:  # ArviZ keeps only one core busy
        statistics = [MEAN if stat == "mean" else MEDIAN]
        job = beside.submit(analyse, draws, options, statistics=statistics, max_params=max_params)
        table: Any = (
            wide_table(given, theirs) if fmt == "wide" else shaped_table(given, fmt, theirs)
        )
    analysis = job.result()
    found, diagnosis, figures = (
        analysis.estimates,
        analysis.diagnosis,
        _attrs(analysis, prob, target),
    )
    assert found is not None
    diagnosis.warn()
    if analysis.joint is None:
        warn(diagnosis.cautions[-1])  # The table is sound, but not all that was asked for.
    added = {"ess_tavc": found.ess[0], "mcse_tavc": found.mcse[0]}
    if fmt == "xarray":
        return extend_dataset(table, draws, added, theirs).assign_attrs(figures)
    extend = extend_wide if fmt == "wide" else extend_long
    table = extend(table, draws, added, theirs)
    lines = verdict_lines(diagnosis, precision_of_each(found, draws.layout.labels, prob, stat))
    lines += joint_lines(figures, diagnosis, has_target=eps is not None)
    if fmt == "wide" and "ess_bulk" in table and not angles:
        lines += mismatch_lines(
            found.ess[0], table["ess_bulk"].to_numpy(), draws, options, diagnosis
        )
    table.attrs, table._verdict = figures, tuple(lines)
    return table


def _arviz_keywords() -> list[str]:
    import arviz as az

    shared = {"data", *ESTIMATOR_KEYWORDS, *SELECTION_KEYWORDS}
    return [name for name in inspect.signature(az.summary).parameters if name not in shared]


def _sorted_keywords(keywords: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return those for `az.summary`, and ours."""
    names = _arviz_keywords()
    if keywords.get("order") in ("C", "F"):  # ours is that of an autoregression
        if not is_old_arviz():
            raise TypeError("ArviZ 1 has no order='C' or 'F'. Leave it out; rows are in C order.")
        names.append("order")
    theirs = {name: value for name, value in keywords.items() if name in names}
    return theirs, {name: value for name, value in keywords.items() if name not in names}


def _attrs(analysis: Analysis, prob: float, eps: float) -> dict[str, Any]:
    """Return the verdict, and the joint estimates as `multi_ess` gives them."""
    attrs: dict[str, Any] = dict.fromkeys(_FIGURES, np.nan)
    attrs |= {"prob": prob, "eps": eps, "n_draws": analysis.n_draws}
    attrs |= {"method": analysis.method, "format_version": FORMAT_VERSION}
    if analysis.joint is None:
        return attrs | analysis.diagnosis.attrs
    result, joint = joint_result(analysis), analysis.joint.summary
    precision = precision_of(result, prob, eps)
    attrs |= result.attrs | {name: precision[name].item() for name in _FIGURES}
    attrs["rank"] = joint.rank
    if np.isfinite(joint.worst_ess):
        attrs["worst_params"] = ", ".join(analysis.labels()[heaviest(joint.loading)])
    return attrs
