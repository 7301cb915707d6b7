"""The interval that Hoeffding's inequality guarantees, and a guess at its rho."""

import math
from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import JointKeywords, SelectionKeywords, shows_keywords
from arviz_tavc._messages import check_probability, listing
from arviz_tavc.analysis.column_stats import column_stats
from arviz_tavc.bounds._conditions import (
    STATIONARY,
    Estimated,
    Start,
    check_kind,
    check_rho,
    is_guarantee,
    stationary_risk,
    width_of,
)
from arviz_tavc.bounds._hoeffding import margin_below
from arviz_tavc.bounds._reading import is_sound, labelled, read_chains
from arviz_tavc.diagnostics.joint import as_result


@shows_keywords
def interval(
    data: Any,
    *,
    rho: float,
    prob: float = 0.95,
    limits: tuple[float, float] = (0, 1),
    start: Start = STATIONARY,
    **kwargs: Unpack[SelectionKeywords],
) -> xr.Dataset:
    """Return an interval for each posterior probability that holds at any run length.

    It keeps every true mean that the sharp bound of :func:`hoeffding` cannot rule out, so it is
    narrower near 0 and 1. The number of draws must have been fixed before the run.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        Independent chains of indicators, or of any values within `limits`. Make the indicator of
        an event with `transform`.
    rho, limits, start
        As in :func:`hoeffding`.
    prob : float
        The confidence level of each interval on its own.
    **kwargs
        Selection keywords, as in :func:`arviz_tavc.tavc`.

    Returns
    -------
    Dataset
        ``sample_mean``, ``lower`` and ``upper`` over ``param``; ``n_draws``; and ``guaranteed``,
        which is false if a constant was :class:`Estimated` or the call warned of the draws.
        Attributes record the assumptions.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> result = azt.bounds.interval(draws, rho=0, transform=lambda x: x > 1)
    >>> round(result["lower"].item(), 2), round(result["upper"].item(), 2)
    (0.14, 0.17)
    """
    check_rho(rho)
    check_kind("start", start, Start)
    check_probability("prob", prob)
    width, (low, high) = width_of(limits), limits
    draws = read_chains(data, kwargs)
    source, stats = draws.source, column_stats(draws.source)
    outside = source.total(lambda b: ((b.owned < low) | (b.owned > high)).sum(axis=(0, 1)))
    if (outside := (outside > 0) & stats.finite).any():
        raise ValueError(
            f"The bound needs values within limits={limits}, and these have others: "
            f"{listing(draws.layout.labels[outside])}. For a probability, pass its event, as "
            "transform=lambda draws: draws > 0; else give limits that no draw can pass."
        )
    # Each side takes half of the risk.
    rate = (math.log(2) - stationary_risk(prob, start, len(source.lengths))) / source.n_draws
    mean = stats.mean
    below, above = width * margin_below(np.stack([mean - low, high - mean]) / width, rate, rho)
    columns = {
        "sample_mean": mean,
        "lower": np.maximum(mean - below, low),
        "upper": np.minimum(mean + above, high),
    }
    assumed = {f"start_{name}": float(value) for name, value in vars(start).items()}
    result = labelled(
        draws,
        columns,
        stats.finite,
        prob=prob,
        rho=float(rho),
        limits=np.array(limits, float),
        **assumed,
    )
    is_proven = is_guarantee(rho, *limits, *vars(start).values())
    return result.assign(guaranteed=is_sound(result) and is_proven)


@shows_keywords
def estimate_rho(data: Any, **kwargs: Unpack[JointKeywords]) -> Estimated:
    """Guess rho from the slowest direction of the draws. This proves nothing.

    It is the least rho that could explain the worst ESS, so it tends to be too small: the chain
    may be slower in a function that was not measured, or in a region that it never reached.

    Parameters
    ----------
    data : draws or Dataset
        The draws, or a result of :func:`arviz_tavc.tavc`.
    **kwargs
        Selection and estimator keywords, as in :func:`arviz_tavc.tavc`.

    Returns
    -------
    Estimated

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> draws = azt.theory.FiniteChain([[0.9, 0.1], [0.1, 0.9]]).simulate(50_000, random_seed=1)
    >>> round(azt.bounds.estimate_rho(draws), 1)
    0.8
    """
    result = as_result(data, kwargs)
    time = result["n_draws"].item() / result["worst_ess"].item()
    if not math.isfinite(time):
        raise ValueError("These draws are constant or too few, so they say nothing about rho.")
    return Estimated(max((time - 1) / (time + 1), 0))
