"""The median of the chains' means, which turns a root-MSE bound into high confidence cheaply."""

import math
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import SelectionKeywords, shows_keywords
from arviz_tavc._messages import check_positive, check_probability
from arviz_tavc.blocks.chains import chain_means
from arviz_tavc.bounds._conditions import check_kind, is_guarantee, least_count
from arviz_tavc.bounds._reading import is_sound, labelled, read_chains
from arviz_tavc.bounds._rmse import RMSEBound, rmse_at


class Plan(NamedTuple):
    """How many chains to run, and the draws of each."""

    chains: int
    draws: int


def median_of_means_plan(eps: float, *, bound: RMSEBound, prob: float = 0.95) -> Plan:
    """Return the cheapest run whose :func:`median_of_means` is within `eps` with confidence `prob`.

    Parameters
    ----------
    eps : float
        The error, in the units of the values.
    bound : RMSEBound
        What is proven of one chain's mean.
    prob : float
        The confidence level.

    Returns
    -------
    chains, draws : int
        A named tuple. One chain is cheapest at 95% and below.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> bound = azt.bounds.RMSEBound.from_gap(rho=0.5, variance=1)
    >>> azt.bounds.median_of_means_plan(0.1, bound=bound, prob=0.999)
    Plan(chains=9, draws=2927)
    """
    check_positive("eps", eps)
    check_probability("prob", prob)
    check_kind("bound", bound, RMSEBound)
    is_guarantee(*vars(bound).values())

    def plan(chains: int) -> Plan:
        rmse = eps * math.sqrt(_risk_of_one(chains, prob))
        return Plan(chains, least_count(lambda n: rmse_at(bound, n) <= rmse))

    # The best number is near -2.3 log(1 - prob) at most, and an even one gains nothing.
    return min(map(plan, range(1, math.ceil(3 - 4 * math.log1p(-prob)), 2)), key=math.prod)


@shows_keywords
def median_of_means(
    data: Any,
    *,
    bound: RMSEBound | None = None,
    prob: float = 0.95,
    **kwargs: Unpack[SelectionKeywords],
) -> xr.Dataset:
    """Estimate each mean by the median of the chains' means.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        Independent chains.
    bound : RMSEBound, optional
        What is proven of one chain's mean, for every parameter that is selected.
    prob : float
        The confidence level of each interval on its own.
    **kwargs
        Selection keywords, as in :func:`arviz_tavc.tavc`.

    Returns
    -------
    Dataset
        ``estimate`` over ``param``, and ``n_draws``. With `bound`, also ``lower``, ``upper`` and
        ``guaranteed``, which is false if a constant was :class:`Estimated`.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> azt.bounds.median_of_means([[0, 2], [1, 3], [0, 900]])["estimate"].item()
    2.0
    """
    check_probability("prob", prob)
    draws = read_chains(data, kwargs)
    with np.errstate(invalid="ignore", over="ignore"):
        means = chain_means(draws.source)
        finite, median = np.isfinite(means).all(axis=0), np.median(means, axis=0)
    if bound is None:
        return labelled(draws, {"estimate": median}, finite)
    check_kind("bound", bound, RMSEBound)
    shortest = int(draws.source.lengths.min())
    margin = rmse_at(bound, shortest) / math.sqrt(_risk_of_one(len(means), prob))
    columns = {"estimate": median, "lower": median - margin, "upper": median + margin}
    result = labelled(draws, columns, finite, prob=prob)
    return result.assign(guaranteed=is_sound(result) and is_guarantee(*vars(bound).values()))


def _risk_of_one(chains: int, prob: float) -> float:
    """How often one chain may miss: the median misses only if half of them do, a binomial tail."""
    from scipy.special import betaincinv

    half = (chains + 1) // 2
    return float(betaincinv(half, chains - half + 1, 1 - prob))
