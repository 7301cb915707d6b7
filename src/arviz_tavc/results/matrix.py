"""The `tavc` Dataset: an estimate, and what follows from it, in the user's units and labels."""

from itertools import chain

import numpy as np
import xarray as xr

from arviz_tavc.draws.moments import Moments
from arviz_tavc.estimators.estimate import Estimate, symmetric
from arviz_tavc.health.evidence import Evidence, Joint, heaviest
from arviz_tavc.health.mixing import Mixing
from arviz_tavc.health.verdict import judge
from arviz_tavc.results.figures import Figures, joint_figures
from arviz_tavc.results.format import FORMAT_VERSION
from arviz_tavc.results.labels import among_all, over_params


def build_result(
    moments: Moments, mixing: Mixing, estimate: Estimate | None, method: str
) -> xr.Dataset:
    """Label an estimate, None if no column is usable. Its warnings are recorded, not issued."""
    survey, basis = moments.survey, moments.basis
    n_draws = int(survey.lengths.sum())
    estimate = estimate or Estimate(np.empty((0, 0)), np.nan)
    dof = float(estimate.dof)
    if basis.rank == n_draws - 1 < len(basis.whiten):
        dof = min(dof, basis.rank - 1.0)  # the rank shows the number of draws, not the posterior
    figures = joint_figures(moments, mixing, estimate.value, dof)
    tavc = symmetric(basis.colour.T @ figures.matrix @ basis.colour)
    tavc_sd, sample_sd = (np.sqrt(np.diag(x).clip(min=0)) for x in (tavc, moments.covariance))
    loading = moments.loading(figures.slowest)
    with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
        usable = {
            "tavc": tavc * basis.scale * basis.scale[:, None],
            "sample_cov": moments.covariance * basis.scale * basis.scale[:, None],
            "worst_direction": _unit(loading, sample_sd * basis.scale),
            # These stay within float64 where squares of the parameters do not.
            "worst_loading": loading,
            "sample_sd": sample_sd * basis.scale,
            "sample_corr": moments.covariance / sample_sd / sample_sd[:, None],
            "tavc_sd": tavc_sd * basis.scale,
            "tavc_corr": tavc / tavc_sd / tavc_sd[:, None],
        }
    variables = {
        "multi_ess": figures.multi_ess,
        "worst_ess": figures.worst_ess,
        "sample_mean": survey.mean,
        **{name: among_all(moments, values) for name, values in usable.items()},
        "log_det_tavc": figures.log_det,
        "rank": basis.rank,
        "dof": dof,
        "n_draws": n_draws,
    }
    details = dict(estimate.details)
    repairs = [details.pop("fallback", ""), *figures.repairs]
    attrs = {
        "method": method,
        **details,
        "fallback": "; ".join(filter(None, repairs)) or "none",
        **judge(_evidence(moments, mixing, figures, dof)).attrs,
        "n_chains": len(survey.lengths),
        "n_params": len(moments.labels),
        "format_version": FORMAT_VERSION,
    }
    return over_params(variables, moments.labels, attrs)


def _unit(loading: np.ndarray, sd: np.ndarray) -> np.ndarray:
    weights = loading / sd
    weights /= abs(weights).max(initial=0)
    return weights / np.linalg.norm(weights)


def _evidence(moments: Moments, mixing: Mixing, figures: Figures, dof: float) -> Evidence:
    survey = moments.survey

    def columns_along(*directions: np.ndarray | None) -> np.ndarray:
        found = (heaviest(moments.loading(x)) for x in directions if x is not None)
        return np.flatnonzero(survey.usable)[list(dict.fromkeys(chain.from_iterable(found)))]

    n_draws, slowest = int(survey.lengths.sum()), columns_along(figures.slowest)
    return Evidence(
        lambda: moments.labels,
        survey.finite,
        survey.usable,
        stuck=columns_along(*(stuck.direction for stuck in mixing.stuck)),
        disagreeing=columns_along(mixing.disagreement),
        joint=Joint(n_draws, moments.basis.rank, dof, figures.worst_ess, slowest),
    )
