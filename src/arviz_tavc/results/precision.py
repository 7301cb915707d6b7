"""The precision that a multivariate ESS gives, and the ESS that a precision takes."""

import math

import numpy as np
import xarray as xr
from scipy import special

# Multivariate ESS is a geometric mean and hides one slow direction, so that has its own floor.
MIN_WORST_ESS = 100


def log_unit_ball(dimension: int) -> float:
    """The log of the volume of the ball of radius 1."""
    return dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)


def _squared_precision_at_one(p: int, prob: float) -> float:
    return math.exp(2 * log_unit_ball(p) / p) * float(special.chdtri(p, 1 - prob))


def required_ess(p: int, prob: float, eps: float) -> int:
    return round(_squared_precision_at_one(p, prob) / eps**2)


def precision_of(result: xr.Dataset, prob: float, eps: float) -> xr.Dataset:
    rank, n_draws = int(result["rank"]), int(result["n_draws"])
    reached, worst = float(result["multi_ess"]), float(result["worst_ess"])
    wanted = required_ess(rank, prob, eps) if rank else np.nan
    needed = np.ceil(n_draws * np.maximum(wanted / reached, MIN_WORST_ESS / worst))
    kept = result[
        ["multi_ess", "worst_ess", "worst_direction", "worst_loading", "left_out", "n_draws"]
    ]
    return kept.assign(
        min_ess=wanted,
        precision=np.sqrt(_squared_precision_at_one(rank, prob) / reached) if rank else np.nan,
        draws_needed=needed,
        extra_draws=np.maximum(needed - n_draws, 0),
    ).assign_attrs(prob=prob, eps=eps)
