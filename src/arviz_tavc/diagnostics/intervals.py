"""Intervals for means and quantiles that hold all at once."""

from collections.abc import Sequence
from typing import Any, Unpack

import xarray as xr

from arviz_tavc._keywords import MarginalKeywords, parse_keywords, shows_keywords
from arviz_tavc.inputs.draws import read_draws
from arviz_tavc.results.format import require_draws
from arviz_tavc.results.intervals import intervals_of


@shows_keywords
def intervals(
    data: Any,
    prob: float = 0.95,
    quantiles: float | Sequence[float] = (),
    simultaneous: bool = True,
    **kwargs: Unpack[MarginalKeywords],
) -> xr.Dataset:
    """Return intervals that hold the true posterior means and quantiles with confidence `prob`.

    They describe Monte Carlo error, and shrink as the run grows; they are not credible intervals.
    Time and memory are linear in the number of parameters.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, DataFrame, dict or array
        The draws, as in :func:`tavc`.
    prob : float
        The confidence level.
    quantiles : float or sequence of float
        Those to give beside the mean.
    simultaneous : bool
        Whether all intervals hold at once, by the distribution of the largest ``|t|``, or each on
        its own. Parameters that move together cost little width.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    Dataset
        ``estimate``, ``mcse``, ``lower`` and ``upper`` over ``stat`` (``"mean"``, ``"5%"``, ...)
        and ``param``. A quantile's interval runs between two others, so it may be lopsided.

    See Also
    --------
    plot_intervals, report, confidence_region

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = {"mu": np.random.default_rng(0).normal(size=(4, 1000))}
    >>> found = azt.intervals(draws, quantiles=[0.95]).sel(param="mu", stat="95%")
    >>> bool(found["lower"] < 1.645 < found["upper"])
    True
    """
    require_draws(data, "intervals")
    selection, options = parse_keywords(kwargs)
    return intervals_of(read_draws(data, selection), options, prob, quantiles, simultaneous)[0]
