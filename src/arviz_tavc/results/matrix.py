"""The `tavc` Dataset: an estimate, and what follows from it, in the user's units and labels."""

from itertools import chain

import numpy as np
import xarray as xr

from arviz_tavc.analysis.high_dimensional import Crowd
from arviz_tavc.checks.evidence import NO_COLUMNS, Evidence, Joint, heaviest
from arviz_tavc.checks.verdict import judge
from arviz_tavc.estimators.base import Estimate
from arviz_tavc.results.examined import Examined
from arviz_tavc.results.figures import Figures, joint_figures
from arviz_tavc.results.format import FORMAT_VERSION
from arviz_tavc.results.labels import among_all, over_params, unit_direction
from arviz_tavc.results.left_out import note_on, whole_tavc


def build_result(
    run: Examined,
    estimate: Estimate | None,
    method: str,
    own: np.ndarray | None = None,
    crowd: Crowd | None = None,
) -> xr.Dataset:
    """Label an estimate, None if no column is usable. Its warnings are recorded, not issued.

    `own` are the standardised TAVCs of the curved followers, if those were left out. A `crowd`
    has better figures than the matrix implies.
    """
    moments, stats, covariance = run.moments, run.whole.stats, run.whole.covariance
    basis, scale, n_draws = moments.basis, stats.scale[stats.usable], int(stats.lengths.sum())
    estimate = estimate or Estimate(np.empty((0, 0)), np.nan)
    dof = float(estimate.dof)
    if basis.rank == n_draws - 1 < len(basis.whiten):
        dof = min(dof, basis.rank - 1.0)  # the rank shows the number of draws, not the posterior
    figures = joint_figures(moments, run.mixing, estimate.value, dof)
    tavc = whole_tavc(run, figures.matrix, own)
    tavc_sd, sample_sd = (np.sqrt(np.diag(x).clip(min=0)) for x in (tavc, covariance))
    loading = np.zeros(len(scale))
    if crowd is not None:
        slowest = basis.colour @ (crowd.loading / np.sqrt(np.diag(moments.covariance)))
        figures = figures._replace(
            multi_ess=crowd.multi_ess, worst_ess=crowd.worst_ess, slowest=slowest
        )
    loading[~run.left_out] = moments.loading(figures.slowest) if crowd is None else crowd.loading
    left_out = stats.usable & ~moments.stats.usable
    with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
        usable = {
            "tavc": tavc * scale * scale[:, None],
            "sample_cov": covariance * scale * scale[:, None],
            "worst_direction": unit_direction(loading, sample_sd * scale),
            # These stay within float64 where squares of the parameters do not.
            "worst_loading": loading,
            "sample_sd": sample_sd * scale,
            "sample_corr": covariance / sample_sd / sample_sd[:, None],
            "tavc_sd": tavc_sd * scale,
            "tavc_corr": tavc / tavc_sd / tavc_sd[:, None],
        }
        ess = np.full(len(left_out), np.nan)
        ess[stats.usable] = n_draws * (sample_sd / tavc_sd) ** 2
    variables = {
        "multi_ess": figures.multi_ess,
        "worst_ess": figures.worst_ess,
        "sample_mean": stats.mean,
        **{name: among_all(stats, values) for name, values in usable.items()},
        "left_out": left_out,
        "unanimous": np.zeros_like(left_out) if run.unanimous is None else run.unanimous,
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
        **judge(_evidence(run, figures, dof, ess)).attrs,
        "notes": note_on(moments.labels, left_out, stats.usable),
        "n_chains": len(stats.lengths),
        "n_params": len(moments.labels),
        "format_version": FORMAT_VERSION,
    }
    return over_params(variables, moments.labels, attrs)


def _evidence(run: Examined, figures: Figures, dof: float, ess: np.ndarray) -> Evidence:
    moments, stats = run.moments, run.whole.stats
    joint_columns = np.flatnonzero(moments.stats.usable)

    def columns_along(*directions: np.ndarray | None) -> np.ndarray:
        found = (heaviest(moments.loading(x)) for x in directions if x is not None)
        return joint_columns[list(dict.fromkeys(chain.from_iterable(found)))]

    joint = Joint(
        n_draws=int(stats.lengths.sum()),
        n_columns=len(joint_columns),
        rank=moments.basis.rank,
        dof=dof,
        worst_ess=figures.worst_ess,
        slowest=columns_along(figures.slowest),
        curved=np.flatnonzero(stats.usable)[run.followers.curved & ~run.left_out],
        leverage=run.leverage,
        multi_ess=figures.multi_ess,
    )
    return Evidence(
        lambda: moments.labels,
        stats.finite,
        stats.usable,
        stuck=columns_along(*(stuck.direction for stuck in run.mixing.stuck)),
        disagreeing=columns_along(run.mixing.disagreement),
        ess=ess if np.isfinite(figures.worst_ess) else None,
        joint=joint,
        close=run.close,
        metadata=run.metadata,
        unanimous=NO_COLUMNS if run.unanimous is None else np.flatnonzero(run.unanimous),
        needs_variance=run.needs_variance,
    )
