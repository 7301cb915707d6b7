"""The time-average covariance matrix of all parameters together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._combination import Lugsail
from arviz_tavc.diagnostics.findings import report
from arviz_tavc.diagnostics.keywords import parse_keywords
from arviz_tavc.diagnostics.marginal import estimate_columns
from arviz_tavc.diagnostics.result import MATRIX, build_result, check_result, findings_of, is_result
from arviz_tavc.draws.moments import MAX_PARAMS, Moments, measure, measure_source
from arviz_tavc.draws.reader import Draws, read_draws
from arviz_tavc.draws.survey import ensemble_mean
from arviz_tavc.estimators.estimate import Estimate
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.estimators.options import Options
from arviz_tavc.losses import Loss, Multivariate


def tavc(
    data: Any,
    *,
    method: str = "auto",
    batch_size: int | str | None = None,
    lugsail: Lugsail = None,
    window: str | None = None,
    loss: Loss | Multivariate | None = None,
    group: str | None = None,
    var_names: str | Sequence[str] | None = None,
    filter_vars: str | None = None,
    coords: Mapping[Any, Any] | None = None,
    sample_dims: str | Sequence[str] | None = None,
    transform: Callable[[Any], Any] | None = None,
    ensemble: bool = False,
    max_params: int = MAX_PARAMS,
    progressbar: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Estimate the time-average covariance matrix: N times the covariance of the sample mean.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws. Arrays are ``(chain, draw, ...)``; a 1-D array is one chain. Chains of unequal
        length are padded at the end with NaN, or given as a list.
    method : str
        ``"auto"``, ``"bm"``, ``"obm"``, ``"lugsail"``, ``"weighted_bm"``, ``"spaced_bm"``,
        ``"spectral"``, ``"initial_sequence"``, ``"autoregressive"`` or ``"poisson"``. ``"auto"``
        may get more accurate between releases; a named method keeps its numbers.
    batch_size : int or {"sqrt", "cuberoot", "mse", "higher_order"}, optional
        For batch methods, and the truncation point of ``"spectral"``. By default the method's
        best rule.
    lugsail : (r, c), {"zero", "adaptive", "over", "optimal"} or Combination, optional
        Offset the downward bias of a batch or window method with smaller batch sizes.
    window : str, optional
        ``"bartlett"`` (the default of ``"spectral"``), ``"flat_top"`` (that of
        ``"weighted_bm"``), ``"tukey_hanning"``, ``"parzen"``, ``"quadratic_spectral"`` or
        ``"truncated"``.
    loss : optional
        A loss from :mod:`arviz_tavc.losses`, under which to choose the batch size and adjust the
        estimate; for instance to lean against underestimating the error.
    group, var_names, filter_vars, coords, sample_dims : optional
        Select draws as in ArviZ. The default group is ``"posterior"``.
    transform : callable, optional
        Applied before everything else to the draws in the form they were given; to the group's
        Dataset for an InferenceData or DataTree.
    ensemble : bool
        Treat the chains as interacting walkers, which together form one chain.
    max_params : int
        Refuse more parameters than this, rather than run out of memory.
    progressbar : bool
        Show a bar when a pass over the draws takes more than two seconds.
    **options
        ``spacing``, the draws that ``"spaced_bm"`` drops from each batch (default a tenth);
        ``order`` for ``"autoregressive"`` (default by AIC); ``rule`` for ``"initial_sequence"``:
        ``"positive"`` (default), ``"monotone"``, ``"convex"``, ``"first_negative"`` or
        ``"adjusted"``.

    Returns
    -------
    Dataset
        Over ``param`` and ``param_bis``: ``tavc``, ``sample_cov``, ``sample_mean``,
        ``multi_ess``, ``worst_ess``, ``worst_direction``, ``rank``, ``dof``, ``n_draws``, and
        forms that hold at any scale. Attributes name the method, its settings and any fallback.

    See Also
    --------
    multi_ess, confidence_region : Take this result, and compute nothing twice.
    ess, mcse : Each parameter on its own.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    >>> azt.tavc(draws, method="bm", batch_size=20)["dof"].item()
    199.0
    """
    selection, chosen = parse_keywords(
        {"method": method, "batch_size": batch_size, "lugsail": lugsail, "window": window}
        | {"group": group, "var_names": var_names, "filter_vars": filter_vars, "coords": coords}
        | {"sample_dims": sample_dims, "transform": transform, "ensemble": ensemble}
        | {"loss": loss, "progressbar": progressbar, **options}
    )
    if is_result(data):
        raise TypeError("This is a tavc result already; tavc needs the draws.")
    result = estimate_jointly(read_draws(data, selection), chosen, max_params)
    report(findings_of(result))
    return result


def as_result(data: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    """Return `data` if it is a `tavc` result, and else compute one."""
    if not is_result(data):
        return tavc(data, **keywords)
    if keywords:
        raise ValueError(
            f"{', '.join(keywords)} cannot change a finished tavc result. Pass the draws instead."
        )
    check_result(data)
    return data


def estimate_jointly(draws: Draws, options: Options, max_params: int = MAX_PARAMS) -> xr.Dataset:
    """The `tavc` result, with its warnings recorded but not yet issued."""
    moments, chains = measure(draws, max_params)
    if not moments.basis.rank:
        estimate = None
    elif draws.ensemble:
        estimate = _ensemble_estimate(draws, moments, options)
    else:
        estimate = estimator_for(options).joint(chains, moments.basis, options)
    result = build_result(moments, estimate, options.method)
    # A batch or window estimate treats each entry alike. The others fit all parameters together.
    if (
        estimate is None
        or "batch_size" in estimate.details
        or np.isfinite(result["worst_ess"].values)
    ):
        return result
    return _with_own_variances(result, estimate_columns(draws, replace(options, loss=None)).mcse)


def _with_own_variances(result: xr.Dataset, mcse: np.ndarray) -> xr.Dataset:
    """With too few draws for a joint fit, each parameter's own estimate still stands."""
    sd = np.where(result["sample_sd"].values == 0, 0, mcse * np.sqrt(result["n_draws"].values))
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        matrix = result["tavc_corr"].values * np.outer(sd, sd)
    repair = "too few draws; the variances are those of each parameter on its own"
    result = result.assign(tavc=(MATRIX, matrix), tavc_sd=("param", sd))
    return result.assign_attrs(fallback=repair)


def _ensemble_estimate(draws: Draws, walkers: Moments, options: Options) -> Estimate:
    series = ensemble_mean(draws.source, walkers.survey)
    moments, chains = measure_source(series, walkers.labels[walkers.survey.usable])
    basis, usable = moments.basis, moments.survey.usable
    if not basis.rank:  # the walkers cancel exactly
        return Estimate(np.zeros((walkers.basis.rank,) * 2), series.n_draws - 1.0)
    in_units = basis._replace(scale=basis.scale * walkers.basis.scale[usable])
    value, dof, details = estimator_for(options).joint(chains, in_units, options)
    carry = moments.unwhiten() @ walkers.basis.whiten
    if basis.rank == series.n_draws - 1 < walkers.basis.rank:
        dof = min(dof, basis.rank)
    return Estimate(len(draws.source.lengths) * carry.T @ value @ carry, dof, details)
