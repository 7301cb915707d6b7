"""Non-overlapping batch means: plain, spaced and weighted."""

import numpy as np

from arviz_tavc._batch_weights import Terms, disjoint_weight, kept_draws, window_as_batches
from arviz_tavc._windows import WINDOWS
from arviz_tavc.estimators.blocks import Block, draw_sums
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.quadratic import Product, Quadratic, running_sums


def batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """b / (batches - 1) times the sum of squares of the batches' means."""
    return _combine(lengths, terms, {size: size for size in terms})


def spaced_batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """Batch means that leave out the end of each batch, in proportion for a lugsail's terms."""
    return _combine(lengths, terms, kept_draws(terms, options.spacing))


def weighted_batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """Batch means of each size k, weighted by k times the window's second difference."""
    window = WINDOWS[str(options.window)]
    if not window.compact:
        valid = ", ".join(repr(name) for name, other in WINDOWS.items() if other.compact)
        raise ValueError(f"'weighted_bm' needs a window that ends at the batch size: {valid}.")
    return batch_means(lengths, window_as_batches(window, terms), options)


def _combine(lengths: np.ndarray, terms: Terms, kept: dict[int, int]) -> Quadratic:
    batches = {size: int((lengths // size).sum()) for size in terms}

    def share(block: Block, product: Product) -> np.ndarray:
        # With many sizes, one running sum is cheaper than a sweep for each.
        running = running_sums(block.values) if len(terms) > 8 else None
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
    """Degrees of freedom of a combination, from the covariances of its terms.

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
