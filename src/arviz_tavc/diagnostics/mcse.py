"""The Monte Carlo standard error of each parameter's mean, sd or quantile."""

from typing import Any, Unpack

import xarray as xr

from arviz_tavc._keywords import MarginalKeywords, shows_keywords
from arviz_tavc.results.marginal import marginal_result


@shows_keywords
def mcse(
    data: Any, stat: str = "mean", *, prob: float | None = None, **kwargs: Unpack[MarginalKeywords]
) -> xr.Dataset:
    """Return the Monte Carlo standard error of a statistic, shaped like the variables.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws, as in :func:`tavc`.
    stat : {"mean", "sd", "median", "quantile"}
        The error of the sd follows from that of the mean squared deviation. That of a quantile
        is the error of the share of draws below it, mapped through the quantile function; it is
        0 where ties make the quantile certain.
    prob : float, optional
        Which quantile, for ``stat="quantile"``.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    Dataset
        NaN for a parameter that is constant or has non-finite draws.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = {"mu": np.random.default_rng(0).normal(size=(4, 1000))}
    >>> round(azt.mcse(draws)["mu"].item(), 3)
    0.016
    """
    return marginal_result("mcse", data, stat, prob, kwargs)
