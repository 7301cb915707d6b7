"""Hoeffding's inequality for unbounded values with exponential tails."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from arviz_tavc._messages import check_count, check_positive, check_probability
from arviz_tavc.bounds._conditions import (
    STATIONARY,
    Start,
    check_condition,
    check_kind,
    check_rho,
    derived,
    from_start,
    is_guarantee,
    least_count,
    stationary_risk,
)
from arviz_tavc.bounds._hoeffding import worst_rate


@dataclass(frozen=True, kw_only=True)
class ExponentialTail:
    """Error bounds for values f with ``P(|f| > t) <= factor * exp(-rate * t)`` under the target.

    Parameters
    ----------
    factor, rate : float
        The positive constants of the tail.
    threshold : float
        The inequality need hold only for t above this.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> laplace = azt.bounds.ExponentialTail(factor=1, rate=1)
    >>> laplace.probability(1_000_000, 0.2, rho=0.5) < 1e-4
    True
    """

    factor: float
    rate: float
    threshold: float = 0.0

    def __post_init__(self) -> None:
        check_condition(
            "a tail with factor > 0, rate > 0 and threshold >= 0",
            lambda factor, rate, threshold: factor > 0 and rate > 0 and threshold >= 0,
            **vars(self),
        )

    @classmethod
    def from_drift(cls, *, lam: float, k: float) -> Self:
        """The tail of any ``|f| <= log V``, where ``V >= 1`` and ``PV <= lam * V + k``.

        The drift may be that of the chain or of its time reversal (Proposition 5.25).
        """
        check_condition(
            "a drift with 0 <= lam < 1 and, as V >= 1, lam + k >= 1",
            lambda lam, k: 0 <= lam < 1 <= lam + k,
            lam=lam,
            k=k,
        )
        return cls(factor=derived(k / (1 - lam), lam, k), rate=1.0)

    def probability(
        self,
        n: int,
        eps: float,
        *,
        rho: float,
        two_sided: bool = False,
        start: Start = STATIONARY,
        log: bool = False,
    ) -> float:
        """Bound the probability of an error of `eps` or more, as :func:`hoeffding` does."""
        check_count("n", n)
        self._check(eps, rho, start)
        log_bound = from_start(self._log_risk(n, eps, rho, two_sided), start)
        return log_bound if log else math.exp(log_bound)

    def draws_needed(
        self,
        eps: float,
        *,
        rho: float,
        prob: float = 0.95,
        chains: int = 1,
        two_sided: bool = True,
        start: Start = STATIONARY,
    ) -> int:
        """Return the draws a chain that suffice, as :func:`arviz_tavc.bounds.draws_needed` does."""
        check_probability("prob", prob)
        check_count("chains", chains)
        self._check(eps, rho, start)
        allowed = stationary_risk(prob, start, chains)
        return least_count(lambda n: self._log_risk(n * chains, eps, rho, two_sided) <= allowed)

    def _check(self, eps: float, rho: float, start: Start) -> None:
        check_positive("eps", eps)
        check_rho(rho)
        check_kind("start", start, Start)
        is_guarantee(rho, *vars(self).values(), *vars(start).values())

    def _log_risk(self, n: int, eps: float, rho: float, two_sided: bool) -> float:
        """Clip the values at ±cut: either a draw is clipped, or the clipped mean is off."""
        eps, log_factor = eps * self.rate, math.log(self.factor)  # in units of 1 / rate
        # Every cut gives a valid bound. Below the first of these it is at least 1; by the
        # last, the risk of clipping has fallen below that of the clipped mean.
        least = max(
            self.threshold * self.rate, log_factor + math.log(n), log_factor - math.log(eps)
        )
        cuts = max(least, 0) + np.geomspace(1e-3, 1, 2000) * (30 + (n * eps * eps) ** (1 / 3))
        log_tail = log_factor - cuts
        # Clipping moves the true mean by at most the tail's integral, which is exp(log_tail).
        margin = np.maximum(eps - np.exp(log_tail), 0)
        log_off = math.log(1 + two_sided) - float(n) * worst_rate(margin / (2 * cuts), rho)
        return float(np.logaddexp(log_off, math.log(n) + log_tail).min())
