"""What an estimator is given beside the draws, and what it returns."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np


class Basis(NamedTuple):
    """The subspace that centred draws x span.

    z = x @ whiten has sample covariance I (divisor N - 1), and x = z @ colour.
    """

    whiten: np.ndarray  # (param, rank)
    colour: np.ndarray  # (rank, param)
    scale: np.ndarray  # x * scale is in the user's units

    @property
    def rank(self) -> int:
        return self.whiten.shape[1]

    def whitened(self, matrix: np.ndarray) -> np.ndarray:
        """Carry a covariance of x over to z."""
        return symmetric(self.whiten.T @ matrix @ self.whiten)


class Estimate(NamedTuple):
    """A joint estimate is the TAVC of the whitened draws z; a marginal one has one value a column.

    `details` become the result's attributes; a repair is told under "fallback".
    """

    value: np.ndarray
    dof: Any  # a float, or one for each column
    details: Mapping[str, Any] = MappingProxyType({})


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def from_eigen(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return symmetric((vectors * values) @ vectors.T)


def is_positive_definite(matrix: np.ndarray) -> bool:
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] > 1e-12 * abs(values[-1]))


def at_least(matrix: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Raise `matrix` to the positive semi-definite `bound` in each direction where it is lower."""
    values, vectors = np.linalg.eigh(bound)
    if values[-1] <= 0:
        bound_root = np.eye(len(bound))
    else:
        bound_root = vectors * np.sqrt(np.maximum(values, 1e-10 * values[-1]))
    inverse = np.linalg.inv(bound_root)
    shortfall, directions = np.linalg.eigh(inverse @ (bound - matrix) @ inverse.T)
    return matrix + from_eigen(np.maximum(shortfall, 0), bound_root @ directions)
