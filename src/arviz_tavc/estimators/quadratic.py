"""Batch means and lag-window estimators, each a weighted sum of products of draws."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import fft

from arviz_tavc._batch_weights import (
    WINDOWS,
    Terms,
    disjoint_weight,
    kept_draws,
    lag_window,
    overlapping_weight,
    window_as_batches,
)
from arviz_tavc.blocks.chains import Block, draw_sums
from arviz_tavc.estimators.autocovariance import pair_counts
from arviz_tavc.estimators.base import Options

Product: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

# These two affect only the speed.
_TILE = 12  # the draws whose running sums are one matrix product
_MAX_SEPARATE_SIZES = 8  # with more batch sizes, one running sum is cheaper than a sweep for each

# The quadratic spectral window never ends, and a block's overlap must. So it is cut off.
_TAIL_POINTS = 500  # after this many truncation points, where its weights are under 1e-6
_MIN_TAIL_LAGS = 2**15  # but not before this lag, so that it is whole for most chains


class Quadratic(NamedTuple):
    """An estimator for chains of known lengths.

    `share(block, product)` is one block's part of the estimate: of the matrix with `outer_sum`,
    of its diagonal with `diagonal_sum`.
    """

    share: Callable[[Block, Product], np.ndarray]
    overlap: int
    dof: float


def batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """Return batch means: b / (batches - 1) times the sum of squares of the batches' means."""
    return _combine(lengths, terms, {size: size for size in terms})


def spaced_batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """Return batch means that leave out the last `spacing` draws of each batch."""
    return _combine(lengths, terms, kept_draws(terms, options.spacing))


def weighted_batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """Return weighted batch means (Liu and Flegal 2018).

    Batch means of each size k are weighted by k times the window's second difference.
    """
    window = WINDOWS[str(options.window)]
    if not window.compact:
        valid = ", ".join(repr(name) for name, other in WINDOWS.items() if other.compact)
        raise ValueError(f"'weighted_bm' needs a window that ends at the batch size: {valid}.")
    return batch_means(lengths, window_as_batches(window, terms), options)


def _combine(lengths: np.ndarray, terms: Terms, kept: dict[int, int]) -> Quadratic:
    """Return a weighted sum of batch means that use the first `kept[size]` draws of each batch."""
    batches = {size: int((lengths // size).sum()) for size in terms}

    def share(block: Block, product: Product) -> np.ndarray:
        running = _running_sums(block.values) if len(terms) > _MAX_SEPARATE_SIZES else None
        total: np.ndarray = np.zeros(())
        for size, weight in terms.items():
            sums = _batch_sums(block, size, kept[size], running)
            total = total + product(sums, sums) * (
                weight * disjoint_weight(kept[size], batches[size])
            )
        return total

    return Quadratic(share, max(terms) - 1, batch_means_dof(terms, batches))


def _batch_sums(block: Block, size: int, kept: int, running: np.ndarray | None) -> np.ndarray:
    """Sum the first `kept` draws of each whole batch that starts in the block."""
    n_chains, available, n_params = block.values.shape
    first = -block.start % size
    starts = np.arange(first, min(block.size, available - size + 1), size)
    if running is not None:
        return running[:, starts + kept] - running[:, starts]
    draws = block.values[:, first : first + len(starts) * size]
    return draw_sums(draws.reshape(n_chains, len(starts), size, n_params)[:, :, :kept])


def batch_means_dof(terms: Terms, batches: dict[int, int]) -> float:
    """Return the degrees of freedom of a combination, from the covariances of its terms.

    For sizes s <= b the covariance is 2 / (batches of s - 1) if the batches nest, and less by
    the share (s² - gcd²) / (3 b s) if they straddle each other.
    """
    sizes = np.array(sorted(terms))
    weights = np.array([terms[size] for size in sizes])
    half_variance = 0.0
    for i, size in enumerate(sizes):
        larger = sizes[i + 1 :]
        overlap = 1 - (size**2 - np.gcd(size, larger) ** 2) / (3 * size * larger)
        row = weights[i] + 2 * weights[i + 1 :] @ overlap
        half_variance += weights[i] * row / (batches[size] - 1)
    return float(np.round(1 / half_variance, 8))  # so that plain batches give a whole number


def overlapping_batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """Return overlapping batch means (Meketon and Schmeiser 1984).

    That is N b / ((N - b) batches) times the sum of squares of the means of all runs of b draws.
    """
    n_draws, longest = int(lengths.sum()), max(terms)
    factors = {
        size: weight * overlapping_weight(size, (lengths - size + 1).sum(), n_draws)
        for size, weight in terms.items()
    }

    def share(block: Block, product: Product) -> np.ndarray:
        running = _running_sums(block.values)
        total: np.ndarray = np.zeros(())
        for size, factor in factors.items():
            ends = running[:, size : size + block.size]
            sums = ends - running[:, : ends.shape[1]]
            total = total + factor * product(sums, sums)
        return total

    weights = lag_window(WINDOWS["bartlett"], terms, longest)
    dof = _window_dof(weights, lengths - longest + 1) * (1 - longest / n_draws)
    return Quadratic(share, longest - 1, dof)


def spectral(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """Return the sum of w(k / b) times the lag-k autocovariance, found by filtering the draws."""
    window, n_draws = WINDOWS[str(options.window)], int(lengths.sum())
    reach = max(terms) if window.compact else max(_TAIL_POINTS * max(terms), _MIN_TAIL_LAGS)
    lags = np.arange(min(reach, lengths.max()))
    weights = lag_window(window, terms, len(lags))
    one_sided = np.where(lags == 0, 1, 2) * weights / n_draws

    def filtered(block: Block, product: Product) -> np.ndarray:
        values = block.values[:, : block.size + len(lags) - 1]
        taps = one_sided[: values.shape[1]]
        size = fft.next_fast_len(block.size + len(taps) - 1, real=True)
        transform = fft.rfft(values, size, axis=1)
        transform *= fft.rfft(taps, size).conj()[:, None]
        ahead = fft.irfft(transform, size, axis=1, overwrite_x=True)
        return product(block.owned, ahead[:, : block.size])

    share = partial(_bartlett, terms, n_draws) if options.window == "bartlett" else filtered
    return Quadratic(share, len(lags) - 1, _window_dof(weights, lengths))


def _bartlett(terms: Terms, n_draws: int, block: Block, product: Product) -> np.ndarray:
    """Return a block's share of the Bartlett estimate, from running sums and with no FFT.

    Two draws k apart lie together in b - k runs of b draws, if runs may overhang the chain's ends.
    """
    running, total = _running_sums(block.values), np.zeros(())
    for size, weight in terms.items():
        ends = running[:, size : size + block.size]
        runs = [
            running[:, 1 : size if block.start == 0 else 1],
            ends - running[:, : ends.shape[1]],
            running[:, -1:] - running[:, ends.shape[1] : block.size],
        ]
        total = total + weight / (size * n_draws) * sum(product(sums, sums) for sums in runs)
    return total


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Return the sums of the first 0, 1, 2, ... draws.

    A triangular product does it for a few draws at a time, at twice the speed of `cumsum`.
    """
    n_chains, n_draws, n_params = values.shape
    whole = n_draws - n_draws % _TILE
    sums = np.empty((n_chains, n_draws + 1, n_params))
    sums[:, 0] = 0
    shape = (n_chains, whole // _TILE, _TILE, n_params)
    tiles = sums[:, 1 : whole + 1].reshape(shape)  # splitting an axis never copies
    np.matmul(np.tri(_TILE), values[:, :whole].reshape(shape), out=tiles)
    tiles[:, 1:] += np.cumsum(tiles[:, :-1, -1:], axis=1)
    sums[:, whole + 1 :] = sums[:, whole, None] + np.cumsum(values[:, whole:], axis=1)
    return sums


def _window_dof(weights: np.ndarray, lengths: np.ndarray) -> float:
    """Return the degrees of freedom, 2 mean² / variance, of a window with these lag weights."""
    squares = pair_counts(lengths, len(weights)) * weights**2
    return float(lengths.sum()) ** 2 / float(2 * squares.sum() - squares[0])
