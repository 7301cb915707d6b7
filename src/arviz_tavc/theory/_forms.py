"""The batch means and spectral estimators as quadratic forms in the draws.

An estimate is the sum of x'Ax over the chains x, each centred on the mean of all draws. The matrix
A is never built. It is held as a sum of terms, each a `BatchTerm` or a `LagTerm`.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np

from arviz_tavc._batch_weights import (
    DEFAULT_LUGSAIL,
    DEFAULT_WINDOWS,
    WINDOWS,
    Lugsail,
    Terms,
    as_combination,
    disjoint_weight,
    kept_draws,
    lag_window,
    overlapping_weight,
    weights_by_size,
    window_as_batches,
)
from arviz_tavc._messages import check_choice, check_count
from arviz_tavc._signatures import spelled_out

_METHODS = ("bm", "obm", "lugsail", "weighted_bm", "spaced_bm", "spectral")


class BatchTerm(NamedTuple):
    """The form weight * sum(batch total ** 2), with a batch starting every `stride` draws."""

    weight: float
    length: int
    stride: int
    number: int

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return Ax."""
        starts = self.stride * np.arange(self.number)
        running = np.append(0, x.cumsum())
        totals = running[starts + self.length] - running[starts]
        jumps = np.zeros(len(x) + 1)
        jumps[starts] += totals
        jumps[starts + self.length] -= totals
        return self.weight * jumps[:-1].cumsum()


class LagTerm(NamedTuple):
    """The form sum(column[|s - t|] * x[s] * x[t])."""

    column: np.ndarray

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return Ax."""
        from scipy.signal import fftconvolve

        return fftconvolve(x, mirrored(self.column[: len(x)]), mode="same")


Term: TypeAlias = BatchTerm | LagTerm


def padded(values: np.ndarray, n: int) -> np.ndarray:
    """Return the first n values, with zeros appended if there are fewer."""
    return np.append(values[:n], np.zeros(max(n - len(values), 0)))


def mirrored(column: np.ndarray) -> np.ndarray:
    """Extend values at lags 0, 1, ... symmetrically to the negative lags."""
    return np.append(column[:0:-1], column)


class WindowKeywords(TypedDict, total=False):
    method: str
    window: str | None


class FamilyKeywords(WindowKeywords, total=False):
    lugsail: Lugsail
    spacing: int | None


class FormKeywords(FamilyKeywords):
    batch_size: int


def quadratic_form(
    draws: int,
    chains: int,
    n_lags: int,
    /,
    *,
    batch_size: int,
    method: str = "bm",
    lugsail: Lugsail = None,
    window: str | None = None,
    spacing: int | None = None,
) -> list[Term]:
    """Return the terms of A, with any lag window cut off at `n_lags`. Keywords are as in `tavc`."""
    _check_estimator(method, batch_size, min(draws, draws * chains // 2), window, spacing)
    shape = WINDOWS[window or DEFAULT_WINDOWS.get(method, "bartlett")]
    lugsail = DEFAULT_LUGSAIL if method == "lugsail" and lugsail is None else lugsail
    combination = as_combination(lugsail, order=shape.order, batches_per_chain=draws / batch_size)
    terms: Terms = weights_by_size(combination, batch_size)
    total = draws * chains

    def disjoint(size: int, weight: float, kept: int) -> BatchTerm:
        number = draws // size
        return BatchTerm(weight * disjoint_weight(kept, chains * number), kept, size, number)

    def overlapping(size: int, weight: float) -> BatchTerm:
        number = draws - size + 1
        return BatchTerm(weight * overlapping_weight(size, chains * number, total), size, 1, number)

    if method == "spectral":
        n_lags = min(n_lags, max(terms)) if shape.compact else n_lags
        return [LagTerm(lag_window(shape, terms, n_lags) / total)]
    if method == "obm":
        return [overlapping(size, weight) for size, weight in terms.items()]
    if method == "weighted_bm":
        terms = window_as_batches(shape, terms)
    kept = kept_draws(terms, spacing if method == "spaced_bm" else 0)
    return [disjoint(size, weight, kept[size]) for size, weight in terms.items()]


shows_form = spelled_out(quadratic_form)


def _check_estimator(
    method: str, size: int, largest: int, window: str | None, spacing: int | None
) -> None:
    check_choice("method", method, _METHODS)
    check_count("batch_size", size)
    if size > largest:
        raise ValueError(f"batch_size={size} is too large for this run; use at most {largest}.")
    if window is not None:
        if method not in DEFAULT_WINDOWS:
            raise ValueError(
                f"method={method!r} has no window. Drop it, or use 'spectral' or 'weighted_bm'."
            )
        usable = [name for name, shape in WINDOWS.items() if shape.compact or method == "spectral"]
        check_choice("window", window, usable)
    if spacing is not None:
        if method != "spaced_bm":
            raise ValueError(f"method={method!r} has no spacing. Leave it out, or use 'spaced_bm'.")
        check_count("spacing", spacing, least=0)


def lag_weights(terms: Sequence[Term], draws: int, n_lags: int) -> np.ndarray:
    """Return the sum of A's entries at each lag, above and below the diagonal together."""
    sums, second_differences = np.zeros(n_lags), np.zeros(n_lags)
    for term in terms:
        if isinstance(term, LagTerm):
            sums += padded(term.column, n_lags) * (draws - np.arange(n_lags))
        else:  # Its sums fall linearly with the lag, so one second difference is not zero.
            second_differences[term.length - 1] += term.weight * term.number
    sums += second_differences[::-1].cumsum().cumsum()[::-1]
    sums[1:] *= 2
    return sums


def times(terms: Sequence[Term], x: np.ndarray) -> np.ndarray:
    """Return Ax."""
    return sum((term.times(x) for term in terms), np.zeros(len(x)))
