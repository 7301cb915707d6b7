"""Overlapping batch means."""

import numpy as np

from arviz_tavc._batch_weights import Terms, lag_window, overlapping_weight
from arviz_tavc._windows import WINDOWS
from arviz_tavc.estimators.blocks import Block
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.quadratic import Product, Quadratic, running_sums, window_dof


def overlapping_batch_means(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """N b / ((N - b) batches) times the sum of squares of the means of all runs of b draws."""
    n_draws, longest = int(lengths.sum()), max(terms)
    factors = {
        size: weight * overlapping_weight(size, (lengths - size + 1).sum(), n_draws)
        for size, weight in terms.items()
    }

    def share(block: Block, product: Product) -> np.ndarray:
        running = running_sums(block.values)
        total: np.ndarray = np.zeros(())
        for size, factor in factors.items():
            ends = running[:, size : size + block.size]
            sums = ends - running[:, : ends.shape[1]]
            total = total + factor * product(sums, sums)
        return total

    weights = lag_window(WINDOWS["bartlett"], terms, longest)
    dof = window_dof(weights, lengths - longest + 1) * (1 - longest / n_draws)
    return Quadratic(share, longest - 1, dof)
