"""The compiled loop of the probit sampler. Importing this module imports Numba."""

import math

import numpy as np

from arviz_tavc._messages import require

numba = require("numba", "numba")


@numba.njit(inline="always")
def positive_normal(mean: float, rng: np.random.Generator) -> float:
    """Draw from N(mean, 1) given that it is positive: exact, however far out the tail lies."""
    if mean > 0:
        while True:
            value = mean + rng.standard_normal()
            if value > 0:
                return value
    # Rejection from an exponential. The best rate is peak - mean, written so that nothing cancels.
    peak = 2 / (math.hypot(mean, 2.0) - mean)
    while True:
        value = peak * rng.standard_exponential()
        if (value - peak) ** 2 < 2 * rng.standard_exponential():
            return value


@numba.njit(nogil=True)
def augmented_chain(
    basis: np.ndarray,
    state: np.ndarray,
    tune: int,
    draws: int,
    expand: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Run one chain on an orthonormal design whose responses are all 1, overwriting `state`."""
    rows, size = basis.shape
    kept, latent, fit = np.empty((draws, size)), np.empty(rows), np.empty(size)
    for step in range(-tune, draws):
        for column in range(size):
            fit[column] = 0.0
        for row in range(rows):
            latent[row] = positive_normal(_row_times(basis, row, state), rng)
            for column in range(size):
                fit[column] += basis[row, column] * latent[row]
        stretch = 1.0
        if expand:
            residual = 0.0
            for row in range(rows):
                residual += (latent[row] - _row_times(basis, row, fit)) ** 2
            stretch = math.sqrt(2 * rng.standard_gamma(rows / 2) / residual)
        for column in range(size):
            state[column] = stretch * fit[column] + rng.standard_normal()
            kept[max(step, 0), column] = state[column]
    return kept


@numba.njit(inline="always")
def _row_times(matrix: np.ndarray, row: int, vector: np.ndarray) -> float:
    total = 0.0
    for column in range(len(vector)):
        total += matrix[row, column] * vector[column]
    return total
