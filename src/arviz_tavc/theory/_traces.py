"""Traces of products of band matrices, without building any matrix.

R is the Toeplitz covariance matrix of one chain, held as its first column with the zeros at the
end cut off. An estimator's matrix A is a sum of terms of the two kinds below.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np


class Batches(NamedTuple):
    """The form weight * sum(batch total ** 2), with a batch starting every `stride` draws."""

    weight: float
    length: int
    stride: int
    number: int

    def times(self, x: np.ndarray) -> np.ndarray:
        starts = self.stride * np.arange(self.number)
        running = np.append(0, x.cumsum())
        totals = running[starts + self.length] - running[starts]
        jumps = np.zeros(len(x) + 1)
        jumps[starts] += totals
        jumps[starts + self.length] -= totals
        return self.weight * jumps[:-1].cumsum()


class Lags(NamedTuple):
    """The form sum(column[|s - t|] * x[s] * x[t])."""

    column: np.ndarray

    def times(self, x: np.ndarray) -> np.ndarray:
        from scipy.signal import fftconvolve

        return fftconvolve(x, mirrored(self.column[: len(x)]), mode="same")


Term: TypeAlias = Batches | Lags


def padded(values: np.ndarray, n: int) -> np.ndarray:
    return np.append(values[:n], np.zeros(max(n - len(values), 0)))


def mirrored(column: np.ndarray) -> np.ndarray:
    return np.append(column[:0:-1], column)


def trace_of_product(first: Term, second: Term, column: np.ndarray, n: int) -> float:
    """Return trace(A R B R) for two terms A and B, on a chain of n draws."""
    match first, second:
        case Batches(), Batches():
            return _two_batchings(first, second, column)
        case Lags(), Lags():
            return _two_windows(first.column, second.column, column, n)
        case Batches(), Lags():
            return _batches_and_window(first, second, column, n)
    return trace_of_product(second, first, column, n)


def _two_batchings(first: Batches, second: Batches, column: np.ndarray) -> float:
    """Sum the squared covariances of all pairs of batch totals, by the offset of their starts."""
    common = math.gcd(first.stride, second.stride)
    reach = len(column) + max(first.length, second.length)
    multiples = np.arange(-(reach // common), reach // common + 1)
    offset = common * multiples
    # The first's batches that have a partner at an offset form an arithmetic progression.
    period = second.stride // common
    phase = multiples * pow(first.stride // common, -1, period)
    low = np.maximum(-(-offset // first.stride), 0)
    high = (offset + (second.number - 1) * second.stride) // first.stride
    pairs = (np.minimum(high, first.number - 1) - phase) // period - (low - 1 - phase) // period

    variances = np.append(0, (2 * padded(column, 2 * reach).cumsum() - column[0]).cumsum())
    ends = offset + np.array(
        [[first.length], [-second.length], [0], [first.length - second.length]]
    )
    covariance = np.array([0.5, 0.5, -0.5, -0.5]) @ variances[np.abs(ends)]
    return first.weight * second.weight * float(np.maximum(pairs, 0) @ covariance**2)


def _two_windows(first: np.ndarray, second: np.ndarray, column: np.ndarray, n: int) -> float:
    """Multiply AR by RB row by row; each row is the last one shifted, with two corrections."""
    size = min(n, 2 * (max(len(first), len(second)) + len(column)))
    a, b, r = (padded(values, size) for values in (first, second, column))
    half = (size + 1) // 2
    rows = [u @ v for u, v in zip(_rows(a, r, half), _rows(r, b, half), strict=True)]
    # The lower half mirrors the upper, and every row far from both ends adds the same.
    return float(2 * sum(rows) + (n - 2 * half) * rows[-1])


def _rows(x: np.ndarray, y: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The first rows of the product of the symmetric Toeplitz matrices with these columns."""
    row, first_column = Lags(y).times(x), Lags(x).times(y)
    yield row
    for i in range(1, count):
        row = np.append(first_column[i], row[:-1] + x[i] * y[1:] - x[-i] * y[:0:-1])
        yield row


def _batches_and_window(batches: Batches, window: Lags, column: np.ndarray, n: int) -> float:
    """Sum u'Bu over the batches, with u the covariance of a batch's total with each draw."""
    profile = np.convolve(mirrored(column), np.ones(batches.length))
    firsts = batches.stride * np.arange(batches.number) - (len(column) - 1)
    # Only the batches near an end of the chain, where u is cut short, differ from each other.
    cuts = np.clip(np.c_[-firsts, n - firsts], 0, len(profile))
    total = 0.0
    for (start, stop), count in zip(*np.unique(cuts, axis=0, return_counts=True), strict=True):
        total += count * profile[start:stop] @ window.times(profile[start:stop])
    return batches.weight * float(total)
