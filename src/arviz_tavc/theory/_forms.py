"""Each batch or window estimator as a quadratic form in the draws.

The estimate is the sum of x'Ax over the chains x, each centred on the mean of all draws.
"""

from collections.abc import Sequence
from typing import TypedDict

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
from arviz_tavc.theory._traces import Batches, Lags, Term, padded

_METHODS = ("bm", "obm", "lugsail", "weighted_bm", "spaced_bm", "spectral")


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
    """Return the terms of A, with any window cut off at `n_lags`; the keywords are `tavc`'s."""
    _check(method, batch_size, min(draws, draws * chains // 2), window, spacing)
    shape = WINDOWS[window or DEFAULT_WINDOWS.get(method, "bartlett")]
    lugsail = DEFAULT_LUGSAIL if method == "lugsail" and lugsail is None else lugsail
    combination = as_combination(lugsail, order=shape.order, batches_per_chain=draws / batch_size)
    terms: Terms = weights_by_size(combination, batch_size)
    total = draws * chains

    def disjoint(size: int, weight: float, kept: int) -> Batches:
        number = draws // size
        return Batches(weight * disjoint_weight(kept, chains * number), kept, size, number)

    def overlapping(size: int, weight: float) -> Batches:
        number = draws - size + 1
        return Batches(weight * overlapping_weight(size, chains * number, total), size, 1, number)

    if method == "spectral":
        n_lags = min(n_lags, max(terms)) if shape.compact else n_lags
        return [Lags(lag_window(shape, terms, n_lags) / total)]
    if method == "obm":
        return [overlapping(size, weight) for size, weight in terms.items()]
    if method == "weighted_bm":
        terms = window_as_batches(shape, terms)
    kept = kept_draws(terms, spacing if method == "spaced_bm" else 0)
    return [disjoint(size, weight, kept[size]) for size, weight in terms.items()]


shows_form = spelled_out(quadratic_form)


def _check(method: str, size: int, largest: int, window: str | None, spacing: int | None) -> None:
    check_choice("method", method, _METHODS)
    check_count("batch_size", size)
    if size > largest:
        raise ValueError(f"batch_size={size} is too large for this run; use at most {largest}.")
    if window is not None:
        if method not in DEFAULT_WINDOWS:
            raise ValueError(f"method={method!r} has no window; 'spectral' and 'weighted_bm' do.")
        usable = [name for name, shape in WINDOWS.items() if shape.compact or method == "spectral"]
        check_choice("window", window, usable)
    if spacing is not None:
        if method != "spaced_bm":
            raise ValueError(f"method={method!r} has no spacing; 'spaced_bm' does.")
        check_count("spacing", spacing, least=0)


def lag_weights(terms: Sequence[Term], draws: int, n_lags: int) -> np.ndarray:
    """Sum the entries of A at each lag, above and below the diagonal together."""
    sums, bends = np.zeros(n_lags), np.zeros(n_lags)
    for term in terms:
        if isinstance(term, Lags):
            sums += padded(term.column, n_lags) * (draws - np.arange(n_lags))
        else:  # a triangle, whose second difference is one spike
            bends[term.length - 1] += term.weight * term.number
    sums += bends[::-1].cumsum().cumsum()[::-1]
    sums[1:] *= 2
    return sums


def times(terms: Sequence[Term], x: np.ndarray) -> np.ndarray:
    """Return Ax."""
    return sum((term.times(x) for term in terms), np.zeros(len(x)))
