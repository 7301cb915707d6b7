"""The `compare_runs` Dataset."""

import html

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from arviz_tavc._messages import listing
from arviz_tavc.analysis.comparison import (
    COMPARED,
    Direction,
    Scores,
    joint_direction,
    two_sample_scores,
)
from arviz_tavc.analysis.pipeline import Analysis, analyse
from arviz_tavc.analysis.statistics import MEAN
from arviz_tavc.checks.check_input import heaviest
from arviz_tavc.checks.verdict import Diagnosis, Finding
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import Draws, only
from arviz_tavc.inputs.labels import by_variable
from arviz_tavc.results.format import FORMAT_VERSION

_JOINT_SHARE = 0.2  # of the risk of a false alarm, for the test along combinations
_RUNS = ("first", "second")


class Comparison(xr.Dataset):
    """A Dataset that prints its conclusion."""

    __slots__ = ()

    def __repr__(self) -> str:
        if "conclusion" not in self.attrs:
            return super().__repr__()
        return f"{self.attrs['conclusion']}\nData variables: {', '.join(map(str, self))}"

    def _repr_html_(self) -> str:
        lines = "<br>\n".join(map(html.escape, self.attrs.get("conclusion", "").splitlines()))
        details = xr.Dataset(self.data_vars, self.coords)._repr_html_()
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>\n'
            f"<details><summary>The figures</summary>{details}</details></div>"
        )


def build_comparison(
    runs: list[Draws], exact: np.ndarray | None, options: Options, prob: float
) -> Comparison:
    """Compare two runs, or one with `exact` means, which are NaN where none is given."""
    runs, columns, unshared = _shared(runs, exact)
    statistics = COMPARED if exact is None else (MEAN,)
    analyses = [analyse(run, options, statistics=COMPARED) for run in runs]
    found = [analysis.estimates for analysis in analyses]
    value, mcse = (
        [getattr(x, name)[:, own] for x, own in zip(found, columns, strict=True)]
        for name in ("value", "mcse")
    )
    sd = np.mean([_typical_spread(own) for own in value], axis=0)
    error = np.hypot.reduce(np.nan_to_num(mcse), axis=0)[: len(statistics)]
    if exact is None:
        difference, scores = value[1] - value[0], two_sample_scores(runs, columns, options)
    else:
        difference = exact[~np.isnan(exact)] - value[0][:1]
        scores = _one_sample_scores(runs[0], difference, error, value[0][0], options)

    least = np.nanmin(2 * special.stdtr(scores.dof, -abs(scores.t)), initial=1)
    p_value = -np.expm1(scores.largest.independent_count() * np.log1p(-min(least, 1 - 1e-16)))
    direction = joint_direction(runs, columns, difference[0], options)
    is_joint = direction is not None and direction.p_value < p_value
    if direction is None:
        direction = Direction(np.nan_to_num(scores.t[0]).clip(-1e9, 1e9))
    else:
        p_value = min(p_value / (1 - _JOINT_SHARE), direction.p_value / _JOINT_SHARE, 1)

    half_width = -special.stdtrit(scores.dof, scores.largest.risk_of_each(prob) / 2) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        cells = {"difference": difference, "mcse": error, "t": scores.t}
        cells |= {"lower": difference - half_width, "upper": difference + half_width}
        cells["difference_in_sds"] = difference / sd
    loading = direction.loading / (np.linalg.norm(direction.loading) or 1)
    diagnosis = _diagnosis(analyses, unshared)
    result = Comparison(
        {"p_value": p_value}
        | {name: (("stat", "param"), values) for name, values in cells.items()}
        | {"sd": ("param", sd), "direction": ("param", loading)},
        {"stat": [x.label for x in statistics], "param": runs[0].layout.labels},
        {"prob": prob, "method": options.method, "format_version": FORMAT_VERSION}
        | diagnosis.attrs,
    )
    lines = conclusion(result, is_joint, is_exact=exact is not None)
    doubt = ["Unreliable: this comparison may be far off.", *diagnosis.warnings] * bool(
        diagnosis.faults
    )
    result.attrs["conclusion"] = "\n".join([*doubt, *lines, *diagnosis.cautions])
    return result


def _shared(
    runs: list[Draws], exact: np.ndarray | None
) -> tuple[list[Draws], list[np.ndarray], list[str]]:
    """Cut the runs to what they share; return the columns that match, and what was left."""
    labels = [run.layout.labels for run in runs]
    if exact is not None:
        masks = [~np.isnan(exact)]
    else:
        masks = [np.isin(labels[0], labels[1]), np.isin(labels[1], labels[0])]
    if not masks[0].any():
        raise ValueError(
            f"The two share no parameter; the first has {listing(labels[0])}. Rename the "
            "variables and coordinates of one to match."
        )
    unshared = [
        f"{listing(by_variable(own, ~mask))} (only in the {which})"
        for own, mask, which in zip(labels, masks, _RUNS, strict=False)
        if not mask.all()
    ]
    runs = [only(run, mask) for run, mask in zip(runs, masks, strict=True)]
    first, last = (pd.Index(run.layout.labels) for run in (runs[0], runs[-1]))
    if not first.equals(last) and not (first.is_unique and last.is_unique):
        raise ValueError("Some parameters have the same label, so they cannot be matched.")
    matching = np.arange(len(first)) if first.equals(last) else last.get_indexer(first)
    return runs, [np.arange(len(first)), matching][: len(runs)], unshared


def _typical_spread(compared: np.ndarray) -> np.ndarray:
    """The sd, unless far tails make it no measure of the bulk."""
    _, sd, low, _, high = compared
    return np.where(high > low, np.minimum(sd, high - low), sd)


def _one_sample_scores(
    run: Draws, difference: np.ndarray, error: np.ndarray, mean: np.ndarray, options: Options
) -> Scores:
    found = analyse(run, options, statistics=[MEAN], for_intervals=True, joint=False).estimates
    assert found is not None
    is_rounding = (error == 0) & (abs(difference) <= 1e-6 * abs(mean))  # of a constant
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(is_rounding, np.nan, difference / error)
    return Scores(t, np.nan_to_num(found.dof, nan=run.source.n_draws), found.largest)


def _diagnosis(analyses: list[Analysis], unshared: list[str]) -> Diagnosis:
    findings = [
        finding._replace(message=f"In the {which} run: {finding.message}")
        for which, analysis in zip(_RUNS, analyses, strict=False)
        for finding in analysis.diagnosis.findings
        if finding.severity != "note"
    ]
    if unshared:
        findings.append(Finding("unshared", "caution", [], f"Not compared: {'; '.join(unshared)}."))
    return Diagnosis(tuple(findings))


_NAMES = {"5%": "5% quantile", "50%": "median", "95%": "95% quantile"}


def conclusion(result: xr.Dataset, is_joint: bool, is_exact: bool) -> list[str]:
    """`is_joint` if a combination of the means differs more clearly than any one figure."""
    p_value, prob = float(result["p_value"]), result.attrs["prob"]
    p_text = f"p = {p_value:.2g}" if not p_value < 1e-12 else "p < 1e-12"
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (result[name].values / result["sd"].values for name in ("lower", "upper"))
    level = f"{100 * prob:g}%"
    if not p_value < 1 - prob:
        reach = np.nan_to_num(np.maximum(-low[0], high[0]), posinf=0).max()
        return [
            f"No difference found ({p_text}).",
            f"No mean differs by more than {reach:.2g} posterior sds ({level}).",
        ]
    strength = np.nan_to_num(abs(result["t"].values))
    # Of statistics that differ about as clearly, the mean and the sd are the plainest.
    strength[:2] *= 1.25
    row, column = np.unravel_index(strength.argmax(), strength.shape)
    cell, stat = result.isel(stat=row, param=column), str(result["stat"].values[row])
    size = float(cell["difference_in_sds"])
    other = "the given means" if is_exact else "the second run"
    if np.isfinite(size):
        ends = np.sort(np.sign(size) * np.array([low[row, column], high[row, column]]))
        how = f"{abs(size):.2g} posterior sds ({level}: {ends[0]:.2g} to {ends[1]:.2g})"
    else:
        how = f"{abs(float(cell['difference'])):.3g}"
    lines = [
        f"The {'run and the given means' if is_exact else 'runs'} differ ({p_text}).",
        f"Clearest: the {_NAMES.get(stat, stat)} of {cell['param'].item()} is "
        f"{'higher' if cell['difference'] > 0 else 'lower'} in {other}, by {how}, or "
        f"{abs(float(cell['t'])):.1f} standard errors.",
    ]
    if is_joint:
        names = result["param"].values[heaviest(result["direction"].values)]
        if len(names) > 1:
            lines.append(f"The means differ most along a combination of {listing(names)}.")
    return lines
