"""Bounds on the root mean squared error (Miasojedow 2011, chapter 3 and Remark 5.52)."""

import math
from dataclasses import dataclass
from typing import Self

from arviz_tavc._messages import check_count, check_positive, check_probability
from arviz_tavc.bounds._conditions import (
    check_beta,
    check_condition,
    check_rho,
    derived,
    is_guarantee,
    least_count,
)


@dataclass(frozen=True, kw_only=True)
class RMSEBound:
    """A bound on the root mean squared error of one chain's mean, at every run length n.

    It is ``sqrt(density_norm) * (sqrt(tavc / n) * (1 + c0 / n) + (c1 + c2) / n)``, Theorem 3.3.
    The ``from_`` methods find the constants from what can be proven of a sampler.

    Parameters
    ----------
    tavc : float
        A bound on the time-average variance.
    c0 : float
        A bound on the mean time from stationarity to the next regeneration.
    c1, c2 : float
        Bounds on the root mean square of the centred values' sum up to the next regeneration,
        from the first draw and from any later one.
    density_norm : float
        If `c1` and `c2` assume a stationary start: the supremum of the true start's density
        with respect to the target.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> bound = azt.bounds.RMSEBound.from_doeblin(0.2, variance=1, reversible=True)
    >>> round(bound.tavc, 4), round(bound.rmse(10_000), 4)
    (9.0, 0.0314)
    """

    tavc: float
    c0: float
    c1: float
    c2: float
    density_norm: float = 1.0

    def __post_init__(self) -> None:
        check_condition(
            "finite tavc, c0, c1, c2 >= 0 and density_norm >= 1",
            lambda *constants: min(constants) >= 0 and constants[-1] >= 1,
            **vars(self),
        )

    @classmethod
    def from_gap(
        cls, *, rho: float, variance: float, factor: float = 1.0, density_norm: float = 1.0
    ) -> Self:
        """The bound from a spectral gap (Remark 5.52).

        Parameters
        ----------
        rho, factor : float
            On functions of mean zero, k steps have norm at most ``factor * rho**k``. With
            `factor` 1, `rho` is the operator norm: 1 less the spectral gap if the chain is
            reversible, and possibly more if not.
        variance : float
            A bound on the values' variance under the target; 1/4 will do for a probability.
        density_norm : float
            The supremum of the start's density with respect to the target; 1 if stationary.
        """
        check_rho(rho)
        check_positive("variance", variance)
        check_condition("factor >= 1", lambda x: x >= 1, factor=factor)
        tavc = derived(variance * factor * (1 + rho) / (1 - rho), rho, variance, factor)
        return cls(tavc=tavc, c0=0.0, c1=0.0, c2=0.0, density_norm=density_norm)

    @classmethod
    def from_doeblin(
        cls, beta: float, *, variance: float, reversible: bool = False, density_norm: float = 1.0
    ) -> Self:
        """The bound from Doeblin's condition: equations (3.28), (3.29) and (3.32).

        Parameters
        ----------
        beta : float
            From every state, one step's law is at least `beta` times one fixed law.
        variance, density_norm : float
            As in :meth:`from_gap`.
        reversible : bool
            Whether the chain is reversible, which about halves `tavc`.
        """
        check_beta(beta)
        check_positive("variance", variance)
        time = (2 - beta) / beta if reversible else 1 + 2 * (1 + math.sqrt(1 - beta)) / beta
        tavc = derived(variance * time, beta, variance)
        tour = math.sqrt(tavc / beta)
        return cls(tavc=tavc, c0=1 / beta, c1=tour, c2=tour, density_norm=density_norm)

    @classmethod
    def from_drift(
        cls,
        *,
        lam: float,
        k: float,
        beta: float,
        v_start: float,
        f_norm: float,
        centred: bool = False,
        small_set_mass: float = 1.0,
    ) -> Self:
        """The bound from a drift to a small set (3.11, 3.12 and 3.20), for any start.

        Parameters
        ----------
        lam, k : float
            For some ``V >= 1``, the expectation of ``V**2`` one step after x is at most
            ``(lam * V(x))**2`` outside a set C, and at most ``k**2`` inside.
        beta : float
            From every state of C, one step's law is at least `beta` times one fixed law.
        v_start : float
            V at the first draw, or its root mean square if that is random.
        f_norm : float
            A bound on ``|f| / V``, where f is the function that is averaged.
        centred : bool
            Whether `f_norm` bounds ``|f - mean| / V`` instead, which gives a smaller bound.
        small_set_mass : float
            A bound from above on the target's mass in C.
        """
        check_beta(beta)
        check_positive("f_norm", f_norm)
        check_condition(
            "a drift with 0 <= lam < 1 and, as V >= 1, k >= 1 and v_start >= 1",
            lambda lam, k, v_start: 0 <= lam < 1 <= min(k, v_start),
            lam=lam,
            k=k,
            v_start=v_start,
        )
        least_mass = (1 - lam) / (k - lam)
        check_condition(
            f"(1 - lam) / (k - lam) = {least_mass:.6g} <= small_set_mass <= 1, by the drift",
            lambda mass: least_mass * (1 - 1e-12) <= mass <= 1,
            small_set_mass=small_set_mass,
        )
        mean_v = small_set_mass / least_mass
        mean_square_v = small_set_mass * (k**2 - lam**2) / (1 - lam**2)
        scale = f_norm if centred else f_norm * (1 + mean_v)
        # The moments of V are bounded from above only, so their weights must not be negative.
        surplus = max(k - lam - beta, 0) / beta

        def tour(v: float) -> float:
            square = v**2 + 2 * surplus * (v + surplus) + (k**2 - lam**2 - beta) / beta
            return scale * math.sqrt(square) / (1 - lam)

        tavc = scale**2 * ((1 + lam) * mean_square_v + 2 * surplus * mean_v) / (1 - lam)
        return cls(
            tavc=derived(tavc, lam, k, beta, v_start, f_norm, small_set_mass),
            c0=(lam * mean_v + (k - lam) / beta - lam) / (1 - lam),
            c1=tour(v_start),
            c2=tour(max(v_start, k / math.sqrt(1 - lam**2))),
        )

    def rmse(self, n: int) -> float:
        """Bound the root mean squared error of the mean of `n` draws."""
        check_count("n", n)
        is_guarantee(*vars(self).values())
        return rmse_at(self, n)

    def draws_needed(self, eps: float, *, prob: float | None = 0.95) -> int:
        """Return the draws that put one chain's mean within `eps` with confidence `prob`.

        This is Chebyshev's inequality; at high confidence :func:`median_of_means_plan` needs
        fewer. With ``prob=None``, return the draws that bring the root mean squared error to `eps`.
        """
        check_positive("eps", eps)
        if prob is not None:
            check_probability("prob", prob)
            eps *= math.sqrt(1 - prob)
        is_guarantee(*vars(self).values())
        return least_count(lambda n: rmse_at(self, n) <= eps)


def rmse_at(bound: RMSEBound, n: int) -> float:
    leading = math.sqrt(bound.tavc / n) * (1 + bound.c0 / n)
    return math.sqrt(bound.density_norm) * (leading + (bound.c1 + bound.c2) / n)
