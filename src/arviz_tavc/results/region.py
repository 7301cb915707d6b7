"""What follows from a joint result: the precision reached, and the confidence ellipsoid."""

import math

import numpy as np
import xarray as xr
from scipy import special

from arviz_tavc.analysis.marginal import unseen_bounds
from arviz_tavc.checks.joint import is_bounded
from arviz_tavc.results.format import over_params

# Multivariate ESS is a geometric mean and hides one slow direction, so that has its own floor.
# At this ESS the error of a mean is a tenth of its sd.
MIN_WORST_ESS = 100
# The parameters that are left out of the ellipsoid share this part of its risk, so that a 95%
# region stays above 94.7%.
_LEFT_OUT_RISK = 0.05
_KEPT_BY_MULTI_ESS = [
    *("multi_ess", "worst_ess", "worst_direction", "worst_loading"),
    *("left_out", "allowance", "n_draws"),
]


def log_unit_ball(dimension: int) -> float:
    """Return the log of the volume of the ball of radius 1."""
    return dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)


def _squared_precision_at_one(p: int, prob: float) -> float:
    return math.exp(2 * log_unit_ball(p) / p) * float(special.chdtri(p, 1 - prob))


def required_ess(p: int, prob: float, eps: float) -> int:
    """Return the minimum ESS of Vats, Flegal and Jones (2019)."""
    return round(_squared_precision_at_one(p, prob) / eps**2)


def precision_of(result: xr.Dataset, prob: float, eps: float) -> xr.Dataset:
    """Return the result of `multi_ess`, from a joint result."""
    rank, n_draws = int(result["rank"]), int(result["n_draws"])
    reached, worst = float(result["multi_ess"]), float(result["worst_ess"])
    wanted = required_ess(rank, prob, eps) if rank else np.nan
    precision = np.sqrt(_squared_precision_at_one(rank, prob) / reached) if rank else np.nan
    growth = wanted / reached * bias_inflation(result, prob)
    needed = np.ceil(n_draws * np.maximum(growth, MIN_WORST_ESS / worst))
    return (
        result[_KEPT_BY_MULTI_ESS]
        .assign(
            min_ess=wanted,
            precision=precision,
            draws_needed=needed,
            extra_draws=np.maximum(needed - n_draws, 0),
        )
        .assign_attrs(prob=prob, eps=eps)
    )


def bias_inflation(result: xr.Dataset, prob: float) -> float:
    """Return the factor by which the allowance for bias raises the ESS that a precision takes.

    The region's radius and the allowance are both in posterior sds, and averaged over directions.
    """
    allowance, sd = result["allowance"].values, result["sample_sd"].values
    if not allowance.any():
        return 1.0
    radius = np.sqrt(special.chdtri(int(result["rank"]), 1 - prob) / float(result["multi_ess"]))
    return float((1 + np.mean(allowance[sd > 0] / sd[sd > 0]) / radius) ** 2)


def critical_value(prob: float, rank: int, dof: float) -> float:
    """Return the quantile of Hotelling's T²."""
    if not rank:
        return np.nan
    if not is_bounded(dof, rank):
        return np.inf
    if np.isinf(dof):
        return float(special.chdtri(rank, 1 - prob))
    return float(dof * rank / (dof - rank + 1) * special.fdtri(rank, dof - rank + 1, prob))


def region_of(result: xr.Dataset, prob: float) -> xr.Dataset:
    """Return the result of `confidence_region`, from that of `tavc`."""
    rank, n_draws = int(result["rank"]), int(result["n_draws"])
    dof, left_out = float(result["dof"]), result["left_out"].values
    critical = critical_value(prob, rank, dof)
    center, mcse = result["sample_mean"].values, result["tavc_sd"].values / np.sqrt(n_draws)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        log_volume = critical  # NaN and inf carry over
        if np.isfinite(critical):
            log_det = float(result["log_det_tavc"])
            log_volume = log_unit_ball(rank) + (rank * np.log(critical / n_draws) + log_det) / 2
        multiplier = np.full(len(center), np.sqrt(critical))
        if left_out.any():
            # They bend away from the ellipsoid, so each gets a small risk of its own.
            risk = _LEFT_OUT_RISK * (1 - prob) / left_out.sum()
            multiplier[left_out] = np.maximum(multiplier[left_out], -special.stdtrit(dof, risk / 2))
        half_width = np.where(result["sample_sd"].values == 0, 0, multiplier * mcse)
        half_width[np.isinf(critical) & (result["sample_sd"].values > 0)] = np.inf
        half_width += result["allowance"].values
        lower, upper = center - half_width, center + half_width
        if (never_changed := result["unanimous"].values).any():
            ess = np.fmin(float(result["worst_ess"]), n_draws)
            risk = _LEFT_OUT_RISK * (1 - prob) / never_changed.sum()
            lower[never_changed], upper[never_changed] = unseen_bounds(
                center[never_changed], ess, risk
            )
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
            "allowance": result["allowance"].values,
            "corr": result["tavc_corr"].values,
        }
    return over_params(variables, result["param"].values, result.attrs | {"prob": prob})
