"""The confidence ellipsoid of a `tavc` result."""

import numpy as np
import xarray as xr
from scipy import special

from arviz_tavc.health.too_few import is_bounded
from arviz_tavc.results.labels import over_params
from arviz_tavc.results.precision import log_unit_ball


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
    critical = critical_value(prob, rank, float(result["dof"]))
    center, mcse = result["sample_mean"].values, result["tavc_sd"].values / np.sqrt(n_draws)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        log_volume = critical  # NaN and inf carry over
        if np.isfinite(critical):
            log_det = float(result["log_det_tavc"])
            log_volume = log_unit_ball(rank) + (rank * np.log(critical / n_draws) + log_det) / 2
        half_width = np.where(result["sample_sd"].values == 0, 0, np.sqrt(critical) * mcse)
        half_width[np.isinf(critical) & (result["sample_sd"].values > 0)] = np.inf
        variables = {
            "center": center,
            "cov": result["tavc"].values / (n_draws * result.attrs.get("dt", 1)),
            "critical_value": critical,
            "volume": np.exp(log_volume),
            "log_volume": log_volume,
            "radius": np.exp(log_volume / max(rank, 1)),
            "lower": center - half_width,
            "upper": center + half_width,
            "rank": rank,
            "mcse": mcse,
            "corr": result["tavc_corr"].values,
        }
    return over_params(variables, result["param"].values, result.attrs | {"prob": prob})
