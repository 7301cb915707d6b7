"""The distance from stationarity, and the bias that it leaves after warm-up (Nobile's lecture)."""

from dataclasses import dataclass
from typing import Self

from arviz_tavc._messages import check_count, check_probability
from arviz_tavc.bounds._conditions import (
    check_beta,
    check_condition,
    derived,
    is_guarantee,
    least_count,
    width_of,
)


@dataclass(frozen=True, kw_only=True)
class Convergence:
    """A chain that is within ``factor * rate**n`` of its target after n steps.

    The distance is total variation from 0 to 1: the greatest difference in an event's probability.

    Parameters
    ----------
    rate : float
        At least 0 and below 1.
    factor : float
        Positive; it may depend on the start.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> convergence = azt.bounds.Convergence.from_doeblin(0.5)
    >>> convergence.total_variation(3), convergence.tune_needed(1e-6)
    (0.125, 20)
    """

    rate: float
    factor: float = 1.0

    def __post_init__(self) -> None:
        check_condition(
            "geometric ergodicity, with 0 <= rate < 1 and factor > 0",
            lambda rate, factor: 0 <= rate < 1 and factor > 0,
            **vars(self),
        )

    @classmethod
    def from_doeblin(cls, beta: float) -> Self:
        """The convergence from any start, with `beta` as in :func:`rho_from_doeblin`."""
        check_beta(beta)
        return cls(rate=derived(1 - beta, beta))

    def total_variation(self, n: int) -> float:
        """Bound the distance from the target after `n` steps."""
        check_count("n", n, least=0)
        is_guarantee(self.rate, self.factor)
        return derived(min(self.factor * self.rate**n, 1), self.rate, self.factor)

    def tune_needed(self, total_variation: float) -> int:
        """Return the steps that bring the distance down to `total_variation`."""
        check_probability("total_variation", total_variation)
        is_guarantee(self.rate, self.factor)
        return least_count(lambda n: self.factor * self.rate ** (n - 1) <= total_variation) - 1

    def bias(self, n: int, *, tune: int = 0, limits: tuple[float, float] = (0, 1)) -> float:
        """Bound the bias of the mean of steps ``tune + 1`` to ``tune + n``, valued in `limits`."""
        check_count("n", n)
        check_count("tune", tune, least=0)
        width = width_of(limits)
        is_guarantee(self.rate, self.factor, *limits)
        total = self.factor * self.rate ** (tune + 1) * (1 - self.rate**n) / (1 - self.rate)
        return width * min(total / n, 1)
