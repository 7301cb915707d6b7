"""Each batch or window estimator as a quadratic form in the draws.

The estimate is the sum of x'Ax over the chains x, each centred on the mean of all draws.
"""

from collections.abc import Sequence

import numpy as np

from arviz_tavc._combination import Lugsail, as_combination
from arviz_tavc._messages import check_choice, check_count
from arviz_tavc._windows import WINDOWS
from arviz_tavc.theory._traces import Batches, Lags, Term, padded

_DEFAULT_WINDOWS = {"spectral": "bartlett", "weighted_bm": "flat_top"}
_METHODS = ("bm", "obm", "lugsail", "weighted_bm", "spaced_bm", "spectral")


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
    shape = WINDOWS[window or _DEFAULT_WINDOWS.get(method, "bartlett")]
    lugsail = (3, 0.5) if method == "lugsail" and lugsail is None else lugsail
    combination = as_combination(lugsail, order=shape.order, batches_per_chain=draws / batch_size)
    parts = list(zip(combination.sizes(batch_size), combination.weights, strict=True))
    longest, total = max(parts)[0], draws * chains

    def disjoint(size: int, weight: float, kept: int) -> Batches:
        number = draws // size
        return Batches(weight / (kept * (chains * number - 1)), kept, size, number)

    def overlapping(size: int, weight: float) -> Batches:
        number = draws - size + 1
        return Batches(weight * draws / (size * (total - size) * number), size, 1, number)

    if method == "spectral":
        lags = np.arange(min(n_lags, longest) if shape.compact else n_lags)
        return [Lags(np.sum([w * shape.weight(lags / b) for b, w in parts], axis=0) / total)]
    if method == "obm":
        return [overlapping(size, weight) for size, weight in parts]
    if method == "weighted_bm":
        lags = np.arange(longest + 2)
        bends = np.diff(np.sum([w * shape.weight(lags / b) for b, w in parts], axis=0), 2)
        bent = (np.flatnonzero(np.abs(bends) > 1e-14) + 1).tolist()
        return [disjoint(size, size * bends[size - 1], size) for size in bent]
    if spacing is None:
        spacing = longest // 10 if method == "spaced_bm" else 0
    if spacing >= longest:
        raise ValueError(f"spacing={spacing} leaves nothing of batches of {longest} draws.")
    return [disjoint(size, weight, size - spacing * size // longest) for size, weight in parts]


def _check(method: str, size: int, largest: int, window: str | None, spacing: int | None) -> None:
    check_choice("method", method, _METHODS)
    check_count("batch_size", size)
    if size > largest:
        raise ValueError(f"batch_size={size} is too large for this run; use at most {largest}.")
    if window is not None:
        if method not in _DEFAULT_WINDOWS:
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
