"""The joint figures without the matrices, at a cost that follows the dimensions that matter."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._keywords import (
    parse_keywords,
)
from arviz_tavc.analysis.covariance import MAX_PARAMS, check_width, rounding_share
from arviz_tavc.analysis.deterministics import find_followers
from arviz_tavc.analysis.high_dimensional import MOST_DIMENSIONS, estimate_crowd, takes_crowds
from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.checks.evidence import NO_COLUMNS, Joint, heaviest
from arviz_tavc.checks.record import diagnosis_of
from arviz_tavc.checks.verdict import judge
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import Draws, only, read_draws
from arviz_tavc.results.columns import Columns, estimate_columns, evidence_of
from arviz_tavc.results.examined import SAMPLE_DRAWS
from arviz_tavc.results.format import is_result
from arviz_tavc.results.joint import as_result, estimate_jointly
from arviz_tavc.results.labels import unit_direction
from arviz_tavc.results.left_out import note_on
from arviz_tavc.results.marginal import common_attrs
from arviz_tavc.results.unanimous import with_bounds


def as_figures(data: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    """As `as_result`, for a caller that reads no matrix."""
    if is_result(data):
        return as_result(data, keywords)
    selection, options = parse_keywords(keywords, also=["max_params"])
    result = estimate_figures(read_draws(data, selection), options, keywords.get("max_params"))
    diagnosis_of(result).warn()
    return result


def limit_for(draws: Draws, options: Options, max_params: int | None) -> int:
    """Unless the user sets one, only what needs the matrix has a limit."""
    if max_params is not None:
        return max_params
    return draws.layout.n_params if takes_crowds(draws, options) else MAX_PARAMS


def estimate_figures(
    draws: Draws,
    options: Options,
    max_params: int | None = None,
    needs_variance: bool = True,
    own: Columns | None = None,
) -> xr.Dataset:
    """Return the `tavc` result, or for many parameters its numbers and vectors alone."""
    max_params = limit_for(draws, options, max_params)
    check_width(draws.layout.n_params, max_params)
    if draws.layout.n_params <= MOST_DIMENSIONS or not takes_crowds(draws, options):
        return estimate_jointly(draws, options, max_params, needs_variance)
    own = with_bounds(own or estimate_columns(draws, options), draws)
    labels, n_draws, usable = draws.layout.labels, draws.source.n_draws, own.usable
    sd, left_out = np.where(usable, own.mcse * np.sqrt(own.ess), 0), np.zeros_like(usable)
    if usable.any():
        take = partial(
            _sample, draws.source.select(np.flatnonzero(usable)), own.mean[usable], sd[usable]
        )
        left_out[usable] = find_followers(take, labels[usable]).left_out
    kept, loading = usable & ~left_out, np.where(own.finite, 0.0, np.nan)
    evidence = evidence_of(own, draws, needs_variance)
    if kept.sum() > MOST_DIMENSIONS:
        multi_ess, worst_ess, loading[kept] = estimate_crowd(only(draws, kept).source, own.of(kept))
        rank, dof, slowest = int(kept.sum()), float(own.dof[kept].min()), heaviest(loading)
        joint = Joint(n_draws, rank, rank, np.inf, worst_ess, slowest, NO_COLUMNS, 0, multi_ess)
        diagnosis = judge(evidence._replace(joint=joint))
    else:
        chosen = kept if kept.any() else np.arange(len(kept)) == 0
        inner = estimate_jointly(only(draws, chosen), options, max_params, needs_variance)
        multi_ess, worst_ess, dof = (float(inner[x]) for x in ("multi_ess", "worst_ess", "dof"))
        rank, loading[chosen] = int(inner["rank"]), inner["worst_loading"].values
        left_out[chosen] = inner["left_out"].values
        diagnosis = judge(evidence).joined(diagnosis_of(inner))
    direction = np.where(own.finite, 0.0, np.nan)
    direction[usable] = unit_direction(loading[usable], sd[usable])
    vectors = {
        "sample_mean": own.mean,
        "sample_sd": sd,
        "tavc_sd": np.where(usable, own.mcse, 0) * math.sqrt(n_draws),
    }
    vectors |= {"worst_loading": loading, "worst_direction": direction, "left_out": left_out}
    numbers = {
        "multi_ess": multi_ess,
        "worst_ess": worst_ess,
        "rank": rank,
        "dof": dof,
        "n_draws": n_draws,
    }
    attrs = common_attrs(options, own, diagnosis) | {"notes": note_on(labels, left_out, usable)}
    attrs |= {"n_chains": len(draws.source.lengths), "n_params": len(labels)}
    return xr.Dataset(
        numbers | {k: ("param", x) for k, x in vectors.items()}, {"param": labels}, attrs
    )


def _sample(
    source: Source, mean: np.ndarray, sd: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values = pooled(*thinned(source.select(columns), SAMPLE_DRAWS))
    return (values - mean[columns]) / sd[columns], rounding_share(values[:64], sd[columns])
