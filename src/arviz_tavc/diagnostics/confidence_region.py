"""Confidence regions for the posterior mean."""

from typing import Any, Unpack

import xarray as xr

from arviz_tavc._keywords import JointKeywords, shows_keywords
from arviz_tavc._messages import check_probability
from arviz_tavc.results.joint import as_result
from arviz_tavc.results.region import region_of


@shows_keywords
def confidence_region(data: Any, prob: float = 0.95, **kwargs: Unpack[JointKeywords]) -> xr.Dataset:
    """Return an ellipsoid that holds the true posterior mean with confidence `prob`.

    It describes Monte Carlo error, and shrinks as the run grows; it is not a credible region.

    Parameters
    ----------
    data : draws, or a result of :func:`tavc`
    prob : float
        The confidence level.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    Dataset
        The points ``x`` with ``(x - center)' inv(cov) (x - center) < critical_value``. Their
        ``volume``, ``log_volume`` and ``radius`` (``volume ** (1 / rank)``) are measured in the
        subspace that the draws span. ``lower`` and ``upper`` are the ellipsoid's shadows on the
        axes. They hold simultaneously, but are wider than they need be: see :func:`intervals`.
        ``mcse`` and ``corr`` are ``cov`` in a form that holds at any scale.

    See Also
    --------
    contains, intervals

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    >>> azt.contains(azt.confidence_region(draws), [0, 0, 0])
    True
    """
    check_probability("prob", prob)
    return region_of(as_result(data, kwargs), prob)
