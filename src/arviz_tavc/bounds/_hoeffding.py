"""Hoeffding's inequality for Markov chains (Miasojedow 2011, Theorem 4.3), and its inverses."""

import math

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_count, check_positive, check_probability
from arviz_tavc.bounds._conditions import (
    STATIONARY,
    Start,
    check_condition,
    check_kind,
    check_rho,
    from_start,
    is_guarantee,
    least_count,
    stationary_risk,
    width_of,
)


def hoeffding(
    n: int,
    eps: float,
    *,
    rho: float,
    mean: float | None = None,
    limits: tuple[float, float] = (0, 1),
    two_sided: bool = False,
    start: Start = STATIONARY,
    log: bool = False,
) -> float:
    """Bound the probability that the mean of `n` draws exceeds the true mean by `eps` or more.

    Parameters
    ----------
    n : int
        The number of draws, of one chain or of independent stationary chains together.
    eps : float
        The error, in the units of the values.
    rho : float
        A proven bound, below 1, on the norm of the transition operator on functions of mean zero.
    mean : float, optional
        The true mean. It makes the bound sharp: some chain attains its exponential rate.
    limits : (float, float)
        The least and the greatest value that a draw can take.
    two_sided : bool
        Count an error in either direction.
    start : Start
        The law of the first draw; stationary by default.
    log : bool
        Return the logarithm, which does not underflow.

    Returns
    -------
    float

    See Also
    --------
    draws_needed, interval, rho_from_doeblin, arviz_tavc.theory.FiniteChain.operator_norm

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> round(azt.bounds.hoeffding(10_000, 0.03, rho=0.8), 4)
    0.1353
    >>> round(azt.bounds.hoeffding(10_000, 0.03, rho=0.8, mean=0.1), 4)
    0.0072
    """
    check_count("n", n)
    check_kind("start", start, Start)
    rates = _rates(eps, rho, mean, limits, two_sided)
    is_guarantee(rho, mean, *limits, *vars(start).values())
    log_bound = from_start(_log_risk(n, rates), start)
    return log_bound if log else math.exp(log_bound)


def draws_needed(
    eps: float,
    *,
    rho: float,
    prob: float = 0.95,
    chains: int = 1,
    mean: float | None = None,
    limits: tuple[float, float] = (0, 1),
    two_sided: bool = True,
    start: Start = STATIONARY,
) -> int:
    """Return the draws a chain that put the mean within `eps` of the truth with confidence `prob`.

    Parameters
    ----------
    eps, rho, mean, limits, start
        As in :func:`hoeffding`.
    prob : float
        The confidence level.
    chains : int
        The number of independent chains that are averaged.
    two_sided : bool
        If false, only an overestimate counts as an error.

    Returns
    -------
    int

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> azt.bounds.draws_needed(0.01, rho=0.5, chains=4)
    13834
    """
    check_probability("prob", prob)
    check_count("chains", chains)
    check_kind("start", start, Start)
    rates = _rates(eps, rho, mean, limits, two_sided)
    allowed = stationary_risk(prob, start, chains)
    is_guarantee(rho, mean, *limits, *vars(start).values())
    return least_count(lambda n: _log_risk(n * chains, rates) <= allowed)


def _rates(
    eps: float, rho: float, mean: float | None, limits: tuple[float, float], two_sided: bool
) -> np.ndarray:
    """The exponential rate of each tail that counts."""
    check_positive("eps", eps)
    check_rho(rho)
    width, sides = width_of(limits), 2 if two_sided else 1
    if mean is None:
        return np.full(sides, worst_rate(eps / width, rho))
    low, high = limits
    check_condition(f"a mean strictly inside {limits}", lambda x: low < x < high, mean=mean)
    return sharp_rate(np.array([mean - low, high - mean])[:sides] / width, eps / width, rho)


def _log_risk(n: int, rates: np.ndarray) -> float:
    return float(np.logaddexp.reduce(-float(n) * rates))


def worst_rate(eps: float | np.ndarray, rho: float) -> float | np.ndarray:
    """The rate that holds for any mean."""
    return 2 * (1 - rho) / (1 + rho) * eps * eps


def sharp_rate(mean: ArrayLike, eps: ArrayLike, rho: float) -> np.ndarray:
    """The large-deviation rate of the two-state chain with this mean and second eigenvalue rho."""
    mean, eps = np.asarray(mean, dtype=float), np.asarray(eps, dtype=float)
    rest, gap = 1 - mean, 1 - rho
    level = np.minimum(mean + eps, 1)
    below = 1 - level
    with np.errstate(all="ignore"):
        excess = 4 * rho * level * below / (mean * rest * gap**2)  # Δ - 1
        half = (1 + np.sqrt(1 + excess)) / 2

        def term(weight: np.ndarray, other: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
            tilted = _log_rest(other / half, (excess / (4 * half) + weight) / half)
            return np.where(weight > 0, weight * [tilted, -_log_rest(q * gap, p + q * rho)], 0)

        terms = np.concatenate([term(level, below, mean, rest), term(below, level, rest, mean)])
        # The terms cancel when eps is tiny. Rounding must only ever weaken the bound.
        rate = terms.sum(axis=0) - 16 * np.finfo(float).eps * np.abs(terms).sum(axis=0)
    return np.where(mean + eps > 1 + 1e-6, np.inf, np.fmax(rate, worst_rate(eps, rho)))


def _log_rest(part: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """log(1 - part), from whichever of `part` and `rest` = 1 - part is the more accurate."""
    return np.where(part < 0.5, np.log1p(-part), np.log(rest))


def margin_below(observed: np.ndarray, rate: float, rho: float) -> np.ndarray:
    """How far below `observed` the true mean can lie before its sharp rate passes `rate`."""
    near, far = np.zeros_like(observed), observed.copy()
    for _ in range(80):
        middle = (near + far) / 2
        refuted = sharp_rate(observed - middle, middle, rho) > rate
        near, far = np.where(refuted, near, middle), np.where(refuted, middle, far)
    return far
