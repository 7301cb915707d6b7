"""The form shared by batch and window estimators: a weighted sum of products of draws."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from arviz_tavc.estimators.autocovariance import pair_counts
from arviz_tavc.estimators.blocks import Block

Product: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TILE = 12


class Quadratic(NamedTuple):
    """An estimator for chains of known lengths.

    `share(block, product)` is one block's part of the estimate: of the matrix with `outer_sum`,
    of its diagonal with `diagonal_sum`.
    """

    share: Callable[[Block, Product], np.ndarray]
    halo: int
    dof: float


def running_sums(values: np.ndarray) -> np.ndarray:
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


def window_dof(weights: np.ndarray, lengths: np.ndarray) -> float:
    """Degrees of freedom, 2 mean² / variance, of a window with these weights from lag 0."""
    squares = pair_counts(lengths, len(weights)) * weights**2
    return float(lengths.sum()) ** 2 / float(2 * squares.sum() - squares[0])
