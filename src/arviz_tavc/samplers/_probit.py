"""Data augmentation for probit regression under a flat prior."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_choice
from arviz_tavc.samplers._run import Seed, generators, starting_points, to_arviz


def probit(
    design: ArrayLike,
    response: ArrayLike,
    *,
    method: str = "px_da",
    initvals: ArrayLike | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Any:
    """Sample the coefficients of a probit regression, under a flat prior. Needs Numba.

    Parameters
    ----------
    design : array_like or DataFrame
        One row an observation and one column a coefficient. No intercept is added. A
        DataFrame's columns label the coefficients.
    response : array_like
        Zeros and ones, in the order of the rows.
    method : {"px_da", "da"}
        Plain data augmentation alternates between latent normal responses and the coefficients.
        Parameter expansion also rescales the latent responses, and mixes faster.
    initvals : array_like, optional
        The start, zero by default: a vector for all chains, or one row a chain.
    draws, tune, chains, random_seed
        As in :func:`random_walk`.

    Returns
    -------
    InferenceData or DataTree
        ``beta`` in ``posterior``, over the dimension ``coefficient``.

    Raises
    ------
    ValueError
        If the posterior is improper: the columns are linearly dependent, or some combination
        of them separates the zeros from the ones.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> design = [[1, -2], [1, -1], [1, 0], [1, 1], [1, 2]]
    >>> azt.samplers.probit(design, [0, 1, 0, 1, 1], random_seed=1).posterior["beta"].shape
    (4, 1000, 2)
    """
    check_choice("method", method, ("px_da", "da"))
    rngs = generators(draws, tune, chains, random_seed)
    signed = _signed_design(design, response)
    basis, triangle = _orthonormalise(signed)
    inverse = np.linalg.inv(triangle)
    _check_overlap(signed[signed.any(axis=1)] @ inverse)
    size = len(triangle)
    starts = starting_points(np.zeros(size) if initvals is None else initvals, chains)
    if starts.size != chains * size:
        raise ValueError(f"initvals must hold {size} coefficients; got {starts[0].size}.")

    from arviz_tavc.samplers._probit_chain import augmented_chain

    states = np.empty((chains, draws, size))
    for chain, (start, rng) in enumerate(zip(starts.reshape(chains, size), rngs, strict=True)):
        rotated = augmented_chain(basis, triangle @ start, tune, draws, method == "px_da", rng)
        np.matmul(rotated, inverse.T, out=states[chain])
    labels = list(getattr(design, "columns", range(size)))
    return to_arviz("beta", states, {}, tune, {"coefficient": labels})


def _signed_design(design: ArrayLike, response: ArrayLike) -> np.ndarray:
    """Negate the rows whose response is 0, so that every latent variable is positive."""
    matrix, outcomes = np.asarray(design, dtype=float), np.asarray(response)
    if matrix.ndim != 2 or not matrix.size or outcomes.shape != matrix.shape[:1]:
        raise ValueError(
            "design must be (observation, coefficient), with one response for each row; "
            f"got shapes {matrix.shape} and {outcomes.shape}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("design holds NaN or inf. Drop or fill those rows.")
    if not np.isin(outcomes, (0, 1)).all():
        raise ValueError("response must hold only 0 and 1, or False and True.")
    return np.where((outcomes == 1)[:, None], matrix, -matrix)


def _orthonormalise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor as QR. The chain runs on R @ beta, whose conditional covariance is the identity."""
    units = np.abs(matrix).max(axis=0)
    rank = np.linalg.matrix_rank(matrix / np.where(units > 0, units, 1))
    if rank < matrix.shape[1]:
        raise ValueError(
            f"The posterior is improper: the {matrix.shape[1]} columns of design have rank {rank}. "
            "Drop the columns that are combinations of others."
        )
    basis, triangle = np.linalg.qr(matrix)
    return np.ascontiguousarray(basis), triangle


def _check_overlap(basis: np.ndarray) -> None:
    """Look for a direction in which no observation's likelihood falls."""
    from scipy.optimize import linprog

    rows = basis / np.abs(basis).max(axis=1, keepdims=True)
    best = linprog(-rows.sum(axis=0), A_ub=-rows, b_ub=np.zeros(len(rows)), bounds=(-1, 1))
    # Without such a direction the optimum is 0; with one it is at least 1, as the rows of an
    # orthonormal basis hold no entry above 1.
    if -best.fun > 0.5:
        raise ValueError(
            "The posterior is improper: a combination of the columns of design separates the "
            "zeros from the ones. Drop such columns, or use a proper prior in PyMC."
        )
