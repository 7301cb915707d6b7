"""Whether what a linear fit leaves over is noise, or a smooth function of the predictors."""

from itertools import combinations_with_replacement

import numpy as np

_FEW_PREDICTORS = 9  # as many can all go into the polynomial
_CUBED = 4  # the first few directions, which enter it up to degree 3


def kurtosis(values: np.ndarray) -> np.ndarray:
    """Of each centred column: 3 for a normal, 9 for a product of two, 15 for a square."""
    squares = values**2
    with np.errstate(invalid="ignore"):
        return np.einsum("dp,dp->p", squares, squares) / squares.mean(axis=0) / squares.sum(axis=0)


def unexplained(remainder: np.ndarray, predictors: np.ndarray, hints: np.ndarray) -> float:
    """Return the share of `remainder` that a polynomial in the white `predictors` leaves.

    `hints` are (rank, k) combinations of the predictors that may matter. More are found in one half
    of the draws, and the polynomial is judged in the other.
    """
    half, rank = len(remainder) // 2, predictors.shape[1]
    if rank > _FEW_PREDICTORS:
        # By Stein's lemma, the mean of remainder · zz' is the mean Hessian for normal predictors z.
        early, weights = predictors[:half], remainder[:half, None]
        partners = early.T @ (weights * (early @ hints))
        further = early.T @ (weights * (early @ partners[:, :1]))
        hints = np.hstack([hints[:, :1], partners[:, :1], hints[:, 1:], partners[:, 1:], further])
    directions = np.linalg.qr(np.hstack([hints, np.eye(rank, _FEW_PREDICTORS)]))[0]
    terms = _monomials(predictors[half:] @ directions[:, :_FEW_PREDICTORS])
    gram, target = terms.T @ terms, remainder[half:]
    gram += 1e-10 * np.diag(np.diag(gram) + 1)  # a discrete predictor repeats its own powers
    error = abs(target - terms @ np.linalg.solve(gram, terms.T @ target))
    spread = abs(target - np.median(target))
    # Fitting one wild draw brings the squared error down, but not the typical one.
    if not np.median(error) < np.median(spread):
        return 1.0
    shares = (error @ error / (spread @ spread), (error.sum() / spread.sum()) ** 2)
    return float(max(shares) * len(target) / max(len(target) - 2 * terms.shape[1], 1))


def _monomials(values: np.ndarray) -> np.ndarray:
    """All up to degree 2, and those of degree 3 in the first few columns."""
    columns, terms = np.ascontiguousarray(values.T), [np.ones(len(values))]
    for degree, width in ((1, len(columns)), (2, len(columns)), (3, _CUBED)):
        chosen = combinations_with_replacement(range(min(width, len(columns))), degree)
        terms += [columns[list(factors)].prod(axis=0) for factors in chosen]
    return np.array(terms).T
