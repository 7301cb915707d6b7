"""The confidence ellipsoid of a `tavc` result."""

import numpy as np
import xarray as xr
from scipy import special

from arviz_tavc.checks.too_few import is_bounded
from arviz_tavc.results.labels import over_params
from arviz_tavc.results.precision import log_unit_ball
from arviz_tavc.results.unanimous import unseen_bounds

_LEFT_OUT_RISK = 0.05  # of the region's own, for all parameters that are left out


def critical_value(prob: float, rank: int, dof: float) -> float:
    """The quantile of Hotelling's T²."""
    if not rank:
        return np.nan
    if not is_bounded(dof, rank):
        return np.inf
    if np.isinf(dof):
        return float(special.chdtri(rank, 1 - prob))
    return float(dof * rank / (dof - rank + 1) * special.fdtri(rank, dof - rank + 1, prob))


def region_of(result: xr.Dataset, prob: float) -> xr.Dataset:
    rank, n_draws = int(result["rank"]), int(result["n_draws"])
    dof, left_out = float(result["dof"]), result["left_out"].values
    critical = critical_value(prob, rank, dof)
    center, mcse = result["sample_mean"].values, result["tavc_sd"].values / np.sqrt(n_draws)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        log_volume = critical  # NaN and inf carry over
        if np.isfinite(critical):
            log_det = float(result["log_det_tavc"])
            log_volume = log_unit_ball(rank) + (rank * np.log(critical / n_draws) + log_det) / 2
        reach = np.full(len(center), np.sqrt(critical))
        if left_out.any():
            # They bend away from the ellipsoid, so each gets a small risk of its own.
            risk = _LEFT_OUT_RISK * (1 - prob) / left_out.sum()
            reach[left_out] = np.maximum(reach[left_out], -special.stdtrit(dof, risk / 2))
        half_width = np.where(result["sample_sd"].values == 0, 0, reach * mcse)
        half_width[np.isinf(critical) & (result["sample_sd"].values > 0)] = np.inf
        lower, upper = center - half_width, center + half_width
        if (unanimous := result["unanimous"].values).any():
            ess = np.fmin(float(result["worst_ess"]), n_draws)
            risk = _LEFT_OUT_RISK * (1 - prob) / unanimous.sum()
            lower[unanimous], upper[unanimous] = unseen_bounds(center[unanimous], ess, risk)
        variables = {
            "center": center,
            "cov": result["tavc"].values / (n_draws * result.attrs.get("dt", 1)),
            "critical_value": critical,
            "volume": np.exp(log_volume),
            "log_volume": log_volume,
            "radius": np.exp(log_volume / max(rank, 1)),
            "lower": lower,
            "upper": upper,
            "rank": rank,
            "left_out": left_out,
            "mcse": mcse,
            "corr": result["tavc_corr"].values,
        }
    return over_params(variables, result["param"].values, result.attrs | {"prob": prob})
