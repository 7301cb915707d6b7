"""Checks and conversions of the arguments that the exact processes share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_count

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def simulation_rng(draws: int, chains: int, random_seed: Seed) -> np.random.Generator:
    """Check the size of a simulation and return its random number generator."""
    check_count("draws", draws)
    check_count("chains", chains)
    return np.random.default_rng(random_seed)


def finite_array(name: str, value: ArrayLike) -> np.ndarray:
    """Return a float copy of `value`, which must hold finite real numbers."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got {array.dtype} values.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; it holds NaN or infinity.")
    return array.astype(float)


def square_matrix(name: str, value: ArrayLike) -> np.ndarray:
    """Return a float copy of `value`, which must be a finite square matrix."""
    matrix = finite_array(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix; got shape {matrix.shape}.")
    return matrix


def float_if_scalar(value: np.ndarray) -> Any:
    """Return a scalar as a float, and an array as it is."""
    return float(value) if value.ndim == 0 else value
