"""From draws to the `tavc` result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._keywords import parse_keywords
from arviz_tavc.analysis.column_stats import ensemble_mean
from arviz_tavc.analysis.covariance import MAX_PARAMS, Moments, measure_source
from arviz_tavc.analysis.high_dimensional import MOST_DIMENSIONS, estimate_crowd, takes_crowds
from arviz_tavc.checks.record import diagnosis_of
from arviz_tavc.checks.too_few import is_bounded
from arviz_tavc.estimators.base import Estimate, Options
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.inputs.draws import Draws, only, read_draws
from arviz_tavc.losses import Multivariate
from arviz_tavc.results.columns import estimate_columns
from arviz_tavc.results.examined import Examined, examine
from arviz_tavc.results.format import as_of_today, is_result, refuse_keywords
from arviz_tavc.results.labels import MATRIX
from arviz_tavc.results.matrix import build_result
from arviz_tavc.results.second_opinion import with_second_opinion


def as_result(data: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    """Return `data` if it is a `tavc` result. Else compute one, and issue its warnings."""
    if is_result(data):
        refuse_keywords(keywords)
        return as_of_today(data)
    selection, options = parse_keywords(keywords, also=["max_params"])
    max_params = keywords.get("max_params", MAX_PARAMS)
    result = estimate_jointly(read_draws(data, selection), options, max_params)
    diagnosis_of(result).warn()
    return result


def estimate_jointly(
    draws: Draws, options: Options, max_params: int = MAX_PARAMS, needs_variance: bool = True
) -> xr.Dataset:
    """The `tavc` result, with its warnings recorded but not yet issued."""
    # A named method keeps its numbers, and a Multivariate loss has a weight for each parameter.
    leave_out = options.method == "auto" and not isinstance(options.loss, Multivariate)
    run, estimate, own = examine(draws, max_params, leave_out), None, None
    if run.moments.basis.rank and draws.ensemble:
        estimate = _ensemble_estimate(draws, run.moments, options)
    elif run.moments.basis.rank:
        estimate = estimator_for(options).joint(run.chains, run.moments.basis, options)
    if leave_out and run.followers.curved.any():
        own = _own_tavcs(draws, run, options)
    crowd = None
    if run.moments.basis.rank > MOST_DIMENSIONS and takes_crowds(draws, options):
        kept = only(draws, run.moments.stats.usable)
        crowd = estimate_crowd(kept.source, estimate_columns(kept, options))
    run = run._replace(needs_variance=needs_variance)
    result = build_result(run, estimate, options.method, own, crowd)
    if options.method == "poisson" and options.loss is None and not draws.ensemble:
        result = with_second_opinion(result, run.moments, estimate, run.chains)
    is_fitted = bool(np.isfinite(result["worst_ess"].values))
    if crowd is not None:
        is_fitted = is_bounded(float(result["dof"]), int(result["rank"]))
    # A batch or window estimate treats each entry alike. The others fit all parameters together.
    if estimate is None or "batch_size" in estimate.details or is_fitted:
        return result
    return _with_own_variances(result, estimate_columns(draws, replace(options, loss=None)).mcse)


def _own_tavcs(draws: Draws, run: Examined, options: Options) -> np.ndarray:
    stats = run.whole.stats
    curved = stats.usable.copy()
    curved[curved] = run.followers.curved
    mcse = estimate_columns(only(draws, curved), options).mcse
    return draws.source.n_draws * (mcse / stats.scale[curved]) ** 2


def _with_own_variances(result: xr.Dataset, mcse: np.ndarray) -> xr.Dataset:
    """With too few draws for a joint fit, each parameter's own estimate still stands."""
    sd = np.where(result["sample_sd"].values == 0, 0, mcse * np.sqrt(result["n_draws"].values))
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        matrix = result["tavc_corr"].values * np.outer(sd, sd)
    repair = "too few draws; the variances are those of each parameter on its own"
    result = result.assign(tavc=(MATRIX, matrix), tavc_sd=("param", sd))
    return result.assign_attrs(fallback=repair)


def _ensemble_estimate(draws: Draws, walkers: Moments, options: Options) -> Estimate:
    series = ensemble_mean(draws.source, walkers.stats)
    moments, chains = measure_source(series, walkers.labels[walkers.stats.usable])
    basis, usable = moments.basis, moments.stats.usable
    if not basis.rank:  # the walkers cancel exactly
        return Estimate(np.zeros((walkers.basis.rank,) * 2), series.n_draws - 1.0)
    in_units = basis._replace(scale=basis.scale * walkers.basis.scale[usable])
    value, dof, details = estimator_for(options).joint(chains, in_units, options)
    carry = moments.unwhiten() @ walkers.basis.whiten
    if basis.rank == series.n_draws - 1 < walkers.basis.rank:
        dof = min(dof, basis.rank)
    return Estimate(len(draws.source.lengths) * carry.T @ value @ carry, dof, details)
