"""The digits of a figure that are worth printing, and the draws that make more of them sure."""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_tavc.analysis.statistics import SD, Estimates

# A row shares an exponent only if its largest figure is outside this range, which is that of
# Python's general format.
_MIN_PLAIN = 1e-4
_MAX_PLAIN = 1e6
# A figure that would need more zeros than this just to place the decimal point gets its own
# exponent, as a reader could not count them.
_MAX_PADDING_ZEROS = 8
# A whole-number quantile below this, such as a year or a count, is never rounded to tens.
_MAX_UNROUNDED_WHOLE = 10_000
# Digits beyond these are rounding noise of sums in float64, and so is an error of that size.
_MAX_DIGITS = 12
# An error whose leading digit is at most this gets two digits, so rounding changes it by under 17%.
_MAX_LEAD_FOR_TWO_DIGITS = 2
# Nearer to 0 than this many sds, a figure's digits are counted from the first digit of the sd.
# Else a mean of zero would need endless draws for one significant digit.
_MIN_SDS_FROM_ZERO = 0.5
# The probability with which a sure digit is within one unit of the truth.
_SURE = 0.95


class Figure(NamedTuple):
    """An estimate to print."""

    value: float
    error: float  # 0 or NaN where there is none, as for a constant
    may_be_whole: bool = False  # whether a whole value is a count or a year, and no coincidence

    @property
    def is_exact(self) -> bool:
        return not 10.0**-_MAX_DIGITS * abs(self.value) < self.error < math.inf

    @property
    def is_whole(self) -> bool:
        """Whether it is written as a whole number, whatever its error."""
        is_short = abs(self.value) < _MAX_UNROUNDED_WHOLE or self.error < 1
        return self.may_be_whole and self.value.is_integer() and is_short

    def last_place(self, with_error: bool) -> int:
        """Return the power of ten of the last digit that its error calls for."""
        if not with_error:
            return _first_place(2 * self.error)
        first = _first_place(self.error)
        return first - (self.error < (_MAX_LEAD_FOR_TWO_DIGITS + 1) * 10.0**first)


def row_texts(figures: Sequence[Figure], with_errors: bool) -> list[str]:
    """Write one parameter's finite figures, each down to its first uncertain digit.

    That is the leading digit of twice its error, so rounding adds at most one error. Beside its
    error, a figure ends where that does. Very large or small figures share an exponent, unless
    that makes them longer.
    """
    inexact = [figure for figure in figures if not figure.is_exact]
    largest = max((max(abs(figure.value), figure.error) for figure in inexact), default=1)
    exponents = [0] if _MIN_PLAIN <= largest < _MAX_PLAIN else [_first_place(largest), 0]

    def n_digits(exponent: int) -> int:
        return sum(_n_places(figure, with_errors, exponent) for figure in inexact)

    exponent = min(exponents, key=n_digits)
    return [_figure_text(figure, with_errors, exponent) for figure in figures]


def _n_places(figure: Figure, with_error: bool, exponent: int) -> int:
    """Count the digits before the exponent, with the zeros that place the decimal point."""
    first, last = _first_place(max(abs(figure.value), figure.error)), figure.last_place(with_error)
    return max(first, exponent) - min(last, exponent) + 1


def _figure_text(figure: Figure, with_error: bool, exponent: int) -> str:
    if figure.is_exact:
        return _exact_text(figure.value)
    place = figure.last_place(with_error)
    first = max(_first_place(max(abs(figure.value), figure.error)), place)
    if max(place - exponent, exponent - first) > _MAX_PADDING_ZEROS:
        exponent = first
    text = _text(figure.value, 0, 0) if figure.is_whole else _text(figure.value, place, exponent)
    return f"{text} ± {_text(figure.error, place, exponent)}" if with_error else text


def _text(value: float, place: int, exponent: int) -> str:
    """Round to a multiple of 10**place, and write that with the given exponent."""
    units = round(Fraction(value) / Fraction(10) ** place)  # exact, and safe from underflow
    mantissa = Decimal(f"{units}e{place - exponent}")
    return f"{mantissa:f}e{exponent}" if exponent else f"{mantissa:f}"


def _exact_text(value: float) -> str:
    """Write a constant as it was typed, even if it was then stored in single precision."""
    with np.errstate(over="ignore"):
        if not value.is_integer() and float(np.float32(value)) == value:
            value = float(str(np.float32(value)))
    mantissa, _, exponent = f"{value:z.{_MAX_DIGITS}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def _first_place(size: float) -> int:
    """Return the power of ten of a positive number's leading digit."""
    return math.floor(math.log10(size))


def growth_for(digits: int, found: Estimates) -> np.ndarray:
    """Return how many times as long the run must be for so many sure digits, by (statistic, param).

    A digit is sure if it is within one unit of the truth in 95% of runs. At worst the truth lies
    just beside a printed value, and an error of half a unit the other way rounds to a value more
    than one unit from it. So half a unit must exceed the one-sided 95% bound on the error.
    """
    size, sd = abs(found.value), found.value[found.statistics.index(SD)]
    sure_unit = 2 * special.stdtrit(np.nan_to_num(found.dof, nan=np.inf), _SURE) * found.mcse
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        first_place = np.floor(np.log10(np.where(size < _MIN_SDS_FROM_ZERO * sd, sd, size)))
        shortfall = sure_unit / 10 ** (first_place + 1 - digits)
        # The error of an HDI's position falls as the cube root of the draws.
        powers = np.array([[3 if x.kind in ("lower", "upper") else 2] for x in found.statistics])
        return np.where(np.isfinite(found.ess), shortfall**powers, 0)
