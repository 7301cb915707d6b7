"""Multivariate ESS, and how much of it a given precision takes."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from arviz_tavc._messages import check_count, check_positive, check_probability
from arviz_tavc.diagnostics.joint import as_result

# Multivariate ESS is a geometric mean and hides one slow direction, so that has its own floor.
MIN_WORST_ESS = 100


def log_unit_ball(dimension: int) -> float:
    """The log of the volume of the ball of radius 1."""
    return dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)


def min_ess(p: int, prob: float = 0.95, eps: float = 0.05) -> int:
    """Return the multivariate ESS that a given precision takes, for any sampler.

    Parameters
    ----------
    p : int
        The number of parameters.
    prob : float
        The confidence level of the region.
    eps : float
        The region's size relative to the posterior's: its volume to the power ``1 / p``, over
        the determinant of the posterior covariance to the power ``1 / (2 p)``.

    Examples
    --------
    >>> min_ess(10)
    8831
    """
    check_count("p", p)
    check_probability("prob", prob)
    check_positive("eps", eps)
    return round(_squared_precision_at_one(p, prob) / eps**2)


def _squared_precision_at_one(p: int, prob: float) -> float:
    return math.exp(2 * log_unit_ball(p) / p) * float(special.chdtri(p, 1 - prob))


def multi_ess(data: Any, prob: float = 0.95, eps: float = 0.05, **kwargs: Any) -> xr.Dataset:
    """Compare the multivariate effective sample size with what a precision of `eps` takes.

    Parameters
    ----------
    data : draws, or a result of :func:`tavc`
    prob, eps : float
        As in :func:`min_ess`.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    Dataset
        ``multi_ess``; ``worst_ess``, the least ESS of any linear combination, with its
        ``worst_direction`` and ``worst_loading``; ``min_ess``; ``precision``, the `eps` reached;
        ``draws_needed``, the total over all chains at which ``multi_ess`` would reach
        ``min_ess`` and ``worst_ess`` 100; and ``extra_draws``, how many of those are missing.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    >>> round(azt.multi_ess(draws)["precision"].item(), 2)
    0.07
    """
    check_probability("prob", prob)
    check_positive("eps", eps)
    result = as_result(data, kwargs)
    rank, n_draws = int(result["rank"]), int(result["n_draws"])
    reached, worst = float(result["multi_ess"]), float(result["worst_ess"])
    wanted = min_ess(rank, prob, eps) if rank else np.nan
    needed = np.ceil(n_draws * np.maximum(wanted / reached, MIN_WORST_ESS / worst))
    kept = result[["multi_ess", "worst_ess", "worst_direction", "worst_loading", "n_draws"]]
    return kept.assign(
        min_ess=wanted,
        precision=np.sqrt(_squared_precision_at_one(rank, prob) / reached) if rank else np.nan,
        draws_needed=needed,
        extra_draws=np.maximum(needed - n_draws, 0),
    ).assign_attrs(prob=prob, eps=eps)
