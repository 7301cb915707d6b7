"""Proven bounds on rho, the norm of the transition operator on functions of mean zero."""

import math
from collections.abc import Callable

from arviz_tavc._messages import check_count
from arviz_tavc.bounds._conditions import check_beta, check_condition, derived


def rho_from_doeblin(beta: float, *, reversible: bool = False, steps: int = 1) -> float:
    """Bound rho from Doeblin's condition: ``1 - beta`` if reversible, else its square root.

    Parameters
    ----------
    beta : float
        From every state, one step's law is at least `beta` times one fixed law. For the
        independence sampler, it is the least ratio of the proposal's density to the target's.
    reversible : bool
        Whether the chain is reversible, as every single Metropolis-Hastings step is.
    steps : int
        If the condition holds only after this many steps, the bound is that root of ``1 - beta``
        (Miasojedow 2011, section 5.1.2). It needs a reversible chain.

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
    check_count("steps", steps)
    if steps > 1 and not reversible:
        raise ValueError(
            "A condition on several steps bounds rho only with reversible=True. Otherwise keep "
            f"one draw in {steps}, for which it is a condition on one step."
        )
    return derived((1 - beta) ** (1 / steps) if reversible else math.sqrt(1 - beta), beta)


def rho_from_reversible_drift(
    *, lam: float, k: float, beta: float, overlap: float = 1.0, positive: bool = False
) -> float:
    """Bound rho of a reversible chain from one drift to a small set.

    These are Theorems 1.2 and 1.3 of Baxendale (2005), to which Miasojedow (2011) refers in
    Remark 5.24. They are far sharper than :func:`rho_from_double_drift`.

    Parameters
    ----------
    lam, k : float
        For some ``V >= 1``, the expectation of V one step after x is at most ``lam * V(x)`` outside
        a set C, and at most `k` inside.
    beta : float
        From every state of C, one step's law is at least `beta` times one fixed law. It is 1 if C
        is a single state.
    overlap : float
        A bound from below on that fixed law's mass in C.
    positive : bool
        Whether the transition operator has no negative spectrum, as in a lazy chain.

    Returns
    -------
    float

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> round(azt.bounds.rho_from_reversible_drift(lam=0.8, k=2, beta=0.5), 3)
    0.936
    """
    check_beta(beta)
    check_condition(
        "a drift with 0 < lam < 1 and, as V >= 1, k >= 1; and 0 < overlap <= 1",
        lambda lam, k, overlap: 0 < lam < 1 <= k and 0 < overlap <= 1,
        lam=lam,
        k=k,
        overlap=overlap,
    )

    def exponent(growth: float) -> float:
        return 1 - math.log(growth) / math.log(lam)

    # Tours between regenerations have a generating function that is finite up to `radius`.
    retry = exponent((k - beta) / (1 - beta)) if beta < 1 else 1
    entry = exponent(k / beta) if overlap < 1 else 1
    radius = 1 / max(lam, (1 - beta) ** (1 / retry))

    def slack(r: float) -> float:
        return (1 + 2 * beta * overlap * r) * (1 - (1 - beta) * r**retry) - beta * r**entry

    if not positive and slack(radius) < 0:
        from scipy.optimize import brentq

        radius = brentq(slack, 1, radius, xtol=1e-15)
    return derived(1 / radius, lam, k, beta, overlap)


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
