"""The digits of a figure that its Monte Carlo error supports, and the draws for more."""

import numpy as np
from scipy import special

from arviz_tavc.analysis.statistics import SD, Estimates

_NEAR_ZERO = 0.5  # sds; nearer than this to 0, a figure's digits are counted from the sd's first


def least_unit(mcse: np.ndarray, dof: np.ndarray, prob: float = 0.95) -> np.ndarray:
    """Return the smallest last digit that is within one unit of the truth with that probability.

    At worst the truth lies just beside a printed value. An error of half a unit the other way then
    rounds to a value more than one unit from it.
    """
    return 2 * special.stdtrit(np.nan_to_num(dof, nan=np.inf), prob) * mcse


def last_place(mcse: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The power of ten of the last digit to print; -inf where there is no error."""
    with np.errstate(divide="ignore"):
        return np.ceil(np.log10(least_unit(mcse, dof)))


def text_of(value: float, place: float) -> str:
    """Write no digit beyond `place`, not even a zero that only holds the place of the point."""
    if not np.isfinite(value) or not np.isfinite(place):
        return f"{value:.12g}"
    power = int(place)
    units = round(value / 10.0**power)
    if -6 <= power <= 0:
        return f"{units * 10.0**power:.{-power}f}"
    mantissa = str(abs(units))
    point = f".{mantissa[1:]}" if len(mantissa) > 1 else ""
    return f"{'-' * (units < 0)}{mantissa[0]}{point}e{power + len(mantissa) - 1}"


def growth_for(digits: int, found: Estimates) -> np.ndarray:
    """Return how many times as long the run must be for each (statistic, param)."""
    size, sd = abs(found.value), found.value[found.statistics.index(SD)]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        first_place = np.floor(np.log10(np.where(size < _NEAR_ZERO * sd, sd, size)))
        shortfall = least_unit(found.mcse, found.dof) / 10 ** (first_place + 1 - digits)
        # The error of an HDI's place falls as the cube root of the draws.
        powers = np.array([[3 if x.kind in ("lower", "upper") else 2] for x in found.statistics])
        return np.where(np.isfinite(found.ess), shortfall**powers, 0)
