"""What the bounds assume: the theorems' conditions, the start, and which constants are proven."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from arviz_tavc._messages import warn


class Estimated(float):
    """A constant that was estimated from draws, not proven.

    A bound that is fed one warns that it is no guarantee, and a Dataset made from one has
    ``guaranteed`` false. Arithmetic returns a plain float, so wrap the final number.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> azt.bounds.rho_from_doeblin(azt.bounds.Estimated(0.25), reversible=True)
    Estimated(0.75)
    """

    def __repr__(self) -> str:
        return f"Estimated({float(self)})"

    def __str__(self) -> str:
        return str(float(self))


def derived(value: float, *sources: object) -> float:
    """Return `value`, marked as `Estimated` if any of the constants that it comes from is."""
    return Estimated(value) if _any_estimated(sources) else float(value)


def is_guarantee(*constants: object) -> bool:
    """Return whether all the constants are proven, and warn if not."""
    if not _any_estimated(constants):
        return True
    warn(
        "This bound is no guarantee: it rests on a constant estimated from draws, which cannot "
        "reveal a region that the chains never reached. For a guarantee, pass a proven constant."
    )
    return False


def _any_estimated(constants: tuple[object, ...]) -> bool:
    return any(isinstance(constant, Estimated) for constant in constants)


def check_condition(condition: str, holds: Callable[..., bool], **values: Any) -> None:
    """Raise unless the values are finite numbers that meet a theorem's condition."""
    numbers = all(isinstance(value, Real) and math.isfinite(value) for value in values.values())
    if not (numbers and holds(*values.values())):
        got = ", ".join(f"{name}={value!r}" for name, value in values.items())
        raise ValueError(f"The bound needs {condition}; got {got}.")


def check_kind(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an arviz_tavc.bounds.{kind.__name__}; got {value!r}.")


def check_rho(rho: float) -> None:
    check_condition(
        "0 <= rho < 1, a transition operator that contracts the functions of mean zero",
        lambda rho: 0 <= rho < 1,
        rho=rho,
    )


def check_beta(beta: float) -> None:
    check_condition("a minorisation with 0 < beta <= 1", lambda beta: 0 < beta <= 1, beta=beta)


def width_of(limits: tuple[float, float]) -> float:
    """Check a pair of limits and return the distance between them."""
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise ValueError(f"limits must be a pair (low, high); got {limits!r}.") from None
    check_condition("finite limits with low < high", lambda a, b: a < b, low=low, high=high)
    return float(high) - float(low)


@dataclass(frozen=True, kw_only=True)
class Start:
    """How far the law of each chain's first draw is from the target. ``Start()`` is stationary.

    Parameters
    ----------
    density_norm : float
        A bound on the norm of the first draw's density with respect to the target.
    order : float
        Which Lp norm that is, above 1. The default is the supremum.
    total_variation : float
        A bound on the total variation distance, from 0 to 1, as :class:`Convergence` gives. This
        suits a start at a fixed point, which has no density.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> start = azt.bounds.Start(density_norm=10)
    >>> round(azt.bounds.hoeffding(10_000, 0.05, rho=0.8, start=start), 4)
    0.0387
    """

    density_norm: float = 1.0
    order: float = math.inf
    total_variation: float = 0.0

    def __post_init__(self) -> None:
        check_condition("density_norm >= 1", lambda x: x >= 1, density_norm=self.density_norm)
        if self.order != math.inf:
            check_condition("order > 1 for Hölder's inequality", lambda x: x > 1, order=self.order)
        check_condition(
            "0 <= total_variation <= 1", lambda x: 0 <= x <= 1, total_variation=self.total_variation
        )


STATIONARY = Start()


def bound_from_start(log_stationary: float, start: Start) -> float:
    """Return a bound on an event's log probability from `start`, by Hölder's inequality.

    `log_stationary` bounds the log probability of the same event for a stationary chain.
    """
    log_bound = math.log(start.density_norm) + (1 - 1 / start.order) * log_stationary
    if start.total_variation:
        log_bound = math.log(start.total_variation + math.exp(log_bound))
    return min(log_bound, 0.0)


def allowed_log_risk(prob: float, start: Start, chains: int) -> float:
    """Return the log stationary probability at which `bound_from_start` reaches 1 - prob.

    The event concerns this many independent chains, each with that start.
    """
    risk = 1 - prob - chains * start.total_variation
    if risk <= 0:
        raise ValueError(
            f"The bound needs chains * total_variation < 1 - prob; got {chains} * "
            f"{start.total_variation} and prob={prob}. Discard a longer warm-up."
        )
    return (math.log(risk) - chains * math.log(start.density_norm)) / (1 - 1 / start.order)


def smallest_count(enough: Callable[[int], bool]) -> int:
    """Return the smallest positive integer for which the monotone test `enough` is true."""
    low, high = 0, 1
    while not enough(high):
        low, high = high, 2 * high
        if high > 1e300:
            raise ValueError("No number of draws is enough by this bound. Ask for less precision.")
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
