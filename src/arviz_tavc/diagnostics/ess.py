"""The effective sample size of each parameter."""

from typing import Any, Unpack

import xarray as xr

from arviz_tavc._keywords import MarginalKeywords, shows_keywords
from arviz_tavc.results.marginal import Probs, marginal_result


@shows_keywords
def ess(
    data: Any, stat: str = "mean", *, prob: Probs = None, **kwargs: Unpack[MarginalKeywords]
) -> xr.Dataset:
    """Return the effective sample size of each parameter, shaped like the variables.

    Each parameter is estimated on its own, so memory is linear in their number and a value does
    not depend on what else is selected. The arguments are those of :func:`mcse`, for a mean,
    sd, median or quantiles.

    See Also
    --------
    multi_ess : All parameters together.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = {"mu": np.random.default_rng(0).normal(size=(4, 1000))}
    >>> round(azt.ess(draws)["mu"].item(), -3)
    4000.0
    """
    return marginal_result("ess", data, stat, prob, kwargs)
