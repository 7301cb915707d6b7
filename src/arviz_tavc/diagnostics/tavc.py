"""The time-average covariance matrix of all parameters together."""

from typing import Any, Unpack

import xarray as xr

from arviz_tavc._keywords import JointKeywords, shows_keywords
from arviz_tavc.results.format import require_draws
from arviz_tavc.results.joint import as_result


@shows_keywords
def tavc(data: Any, **kwargs: Unpack[JointKeywords]) -> xr.Dataset:
    """Estimate the time-average covariance matrix: N times the covariance of the sample mean.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, DataFrame, dict or array
        The draws. Arrays are ``(chain, draw, ...)``; a 1-D array is one chain. Chains of unequal
        length are padded at the end with NaN, or given as a list. A table has a row a draw.
    method : str
        ``"auto"``, ``"bm"``, ``"obm"``, ``"lugsail"``, ``"weighted_bm"``, ``"spaced_bm"``,
        ``"spectral"``, ``"initial_sequence"``, ``"autoregressive"`` or ``"poisson"``. ``"auto"``
        may get more accurate between releases; a named method keeps its numbers.
    batch_size : int or {"sqrt", "cuberoot", "mse", "higher_order"}, optional
        For batch methods, and the truncation point of ``"spectral"``. By default the method's
        best rule.
    lugsail : (r, c), {"zero", "adaptive", "over", "optimal"} or Combination, optional
        Offset the downward bias of a batch or window method with smaller batch sizes.
    window : str, optional
        ``"bartlett"`` (the default of ``"spectral"``), ``"flat_top"`` (that of
        ``"weighted_bm"``), ``"tukey_hanning"``, ``"parzen"``, ``"quadratic_spectral"`` or
        ``"truncated"``.
    loss : optional
        A loss from :mod:`arviz_tavc.losses`, under which to choose the batch size and adjust the
        estimate; for instance to lean against underestimating the error.
    group, var_names, filter_vars, coords, sample_dims : optional
        Select draws as in ArviZ. The default group is ``"posterior"``.
    transform : callable, optional
        Applied before everything else to the draws in the form they were given; to the group's
        Dataset for an InferenceData or DataTree.
    ensemble : bool
        Treat the chains as interacting walkers, which together form one chain.
    max_params : int
        Refuse more parameters than this, rather than run out of memory.
    progressbar : bool
        Show a bar when a pass over the draws takes more than two seconds.
    spacing : int, optional
        The draws that ``"spaced_bm"`` drops from each batch; by default a tenth.
    order : int, optional
        For ``"autoregressive"``; by default by AIC.
    rule : {"positive", "monotone", "convex", "first_negative", "adjusted"}, optional
        For ``"initial_sequence"``; by default the first.

    Returns
    -------
    Dataset
        Over ``param`` and ``param_bis``: ``tavc``, ``sample_cov``, ``sample_mean``,
        ``multi_ess``, ``worst_ess``, ``worst_direction``, ``rank``, ``dof``, ``n_draws``, and
        forms that hold at any scale. ``left_out`` marks the parameters that follow from the others,
        and are not in the joint figures. ``attrs["trust"]`` is the verdict and ``"warnings"`` its
        reasons; other attributes name the method, its settings and any fallback.

    See Also
    --------
    multi_ess, confidence_region : Take this result, and compute nothing twice.
    ess, mcse : Each parameter on its own.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    >>> azt.tavc(draws, method="bm", batch_size=20)["dof"].item()
    199.0
    """
    require_draws(data, "tavc")
    return as_result(data, kwargs)
