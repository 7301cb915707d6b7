"""Multivariate ESS, and how much of it a given precision takes."""

from typing import Any, Unpack

import xarray as xr

from arviz_tavc._keywords import JointKeywords, shows_keywords
from arviz_tavc._messages import check_positive, check_probability
from arviz_tavc.results.precision import precision_of
from arviz_tavc.results.wide import as_figures


@shows_keywords
def multi_ess(
    data: Any, prob: float = 0.95, eps: float = 0.05, **kwargs: Unpack[JointKeywords]
) -> xr.Dataset:
    """Compare the multivariate effective sample size with what a precision of `eps` takes.

    Parameters
    ----------
    data : draws, or a result of :func:`tavc`
    prob, eps : float
        As in :func:`min_ess`.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`. The default method forms no matrix
        of all parameters, so it has no limit on their number unless ``max_params`` is given.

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
    return precision_of(as_figures(data, kwargs), prob, eps)
