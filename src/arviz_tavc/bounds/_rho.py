"""Proven bounds on rho, the norm of the transition operator on functions of mean zero."""

import math
from collections.abc import Callable

from arviz_tavc.bounds._conditions import check_beta, check_condition, derived


def rho_from_doeblin(beta: float, *, reversible: bool = False) -> float:
    """Bound rho from Doeblin's condition: ``1 - beta`` if reversible, else its square root.

    Parameters
    ----------
    beta : float
        From every state, one step's law is at least `beta` times one fixed law. For the
        independence sampler, it is the least ratio of the proposal's density to the target's.
    reversible : bool
        Whether the chain is reversible, as every single Metropolis-Hastings step is.

    Returns
    -------
    float

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> azt.bounds.rho_from_doeblin(0.75), azt.bounds.rho_from_doeblin(0.75, reversible=True)
    (0.5, 0.25)
    """
    check_beta(beta)
    return derived(1 - beta if reversible else math.sqrt(1 - beta), beta)


def rho_from_double_drift(
    *, lam: float, lam_reversed: float, k: float, beta: float | Callable[[float], float]
) -> float:
    """Bound rho from a drift of the chain and of its time reversal (Proposition 5.22).

    The bound is very loose: it serves to prove that rho is below 1.

    Parameters
    ----------
    lam, lam_reversed, k : float
        For some ``V >= 1``, the expectation of V one step after x is at most ``lam * V(x) + k``,
        and one step before x at most ``lam_reversed * V(x) + k``.
    beta : float or callable
        From every state with ``V <= r``, one step's law is at least ``beta(r)`` times one fixed
        law. A number stands for its value at the one radius that is needed,
        ``r = 2 * k * (1 + lam_reversed) / (1 - lam * max(lam_reversed, 1))``.

    Returns
    -------
    float

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> round(azt.bounds.rho_from_double_drift(lam=0.2, lam_reversed=0.2, k=1, beta=0.8), 4)
    0.9737
    """
    check_condition(
        "a double drift with 0 < lam < 1, 0 < lam * lam_reversed < 1 and, as V >= 1, "
        "k >= 1 - min(lam, lam_reversed)",
        lambda lam, back, k: 0 < lam < 1 and 0 < lam * back < 1 <= k + min(lam, back),
        lam=lam,
        lam_reversed=lam_reversed,
        k=k,
    )
    # The drift of a step forwards and then backwards, towards the set V <= radius.
    offset = (1 + lam_reversed) * k
    radius = 2 * offset / (1 - lam * max(lam_reversed, 1))
    rate = lam * lam_reversed + offset / radius
    beta = beta(radius) if callable(beta) else beta
    check_beta(beta)
    forward = lam + k / radius
    minorisation = beta**2 / 4 * (1 - forward) / (forward * (radius - 1))
    power = 1 - math.log((rate * radius - minorisation) / (1 - minorisation)) / math.log(rate)
    squared = max(rate, (1 - minorisation) ** (1 / power))
    return derived(math.sqrt(squared), lam, lam_reversed, k, beta)
