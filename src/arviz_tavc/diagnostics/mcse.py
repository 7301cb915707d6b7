"""The Monte Carlo standard error of a mean, sd, quantile, interval or any function."""

from typing import Any, Unpack

import xarray as xr

from arviz_tavc._keywords import MarginalKeywords, shows_keywords
from arviz_tavc.results.function import Function, function_result
from arviz_tavc.results.marginal import Probs, marginal_result


@shows_keywords
def mcse(
    data: Any,
    stat: str | Function = "mean",
    *,
    prob: Probs = None,
    **kwargs: Unpack[MarginalKeywords],
) -> xr.Dataset:
    """Return the Monte Carlo standard error of a statistic, shaped like the variables.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, DataFrame, dict or array
        The draws, as in :func:`tavc`.
    stat : {"mean", "sd", "median", "quantile", "eti", "hdi"} or callable
        ``method="sd"`` and the like, as ArviZ spells them, mean the same. The ends of an interval
        lie along ``ci_bound``. A quantile's error is 0 where ties make it certain.

        A function gets the draws in the form given, and returns a number, an array, or a dict or
        Dataset of them. It is called at most 200 times, on resampled draws, so it must not depend
        on their order. Of an InferenceData it gets all groups, or failing that the one selected.
    prob : float or list of float, optional
        For ``"quantile"``, which one; a list adds the dimension ``quantile``. For an interval, its
        probability, by default ArviZ's.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    Dataset
        NaN for a parameter that is constant or has non-finite draws. A probability on which all
        draws agree gets half of its 95% bound. ``attrs["trust"]`` is the verdict.

    See Also
    --------
    report, intervals

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = {"mu": np.random.default_rng(0).normal(size=(4, 1000))}
    >>> round(azt.mcse(draws)["mu"].item(), 3)
    0.016
    >>> azt.mcse(draws, "quantile", prob=[0.05, 0.5])["mu"].values.round(2)
    array([0.04, 0.02])
    >>> round(azt.mcse(draws, lambda d: d["mu"].var())["x"].item(), 2)
    0.02
    """
    if callable(stat):
        if prob is not None:
            raise ValueError("A function does not use prob. Leave it out.")
        return function_result(data, stat, kwargs)
    return marginal_result("mcse", data, stat, prob, kwargs)
