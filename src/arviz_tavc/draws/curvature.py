"""Whether what a linear fit leaves over is noise, or a smooth function of the predictors."""

from itertools import combinations_with_replacement

import numpy as np

_BENDS = 3  # directions of curvature that are searched for
_MOST_ERROR = 0.4  # of the remainder, both absolute and squared
_FEW_PREDICTORS = 6  # as many can all go into the polynomial


def kurtosis(values: np.ndarray) -> np.ndarray:
    """Of each centred column: 3 for a normal, 9 for a product of two, 15 for a square."""
    squares = values**2
    with np.errstate(invalid="ignore"):
        return np.einsum("dp,dp->p", squares, squares) / squares.mean(axis=0) / squares.sum(axis=0)


def is_predictable(remainder: np.ndarray, predictors: np.ndarray, hints: np.ndarray) -> bool:
    """Fit a cubic in a few combinations of the white (draw, rank) `predictors`.

    `hints` are (rank, k) combinations that may matter, the linear fit first. More are found in one
    half of the draws, and the cubic is judged in the other.
    """
    half, rank = len(remainder) // 2, predictors.shape[1]
    directions = np.eye(rank)
    if rank > _FEW_PREDICTORS:
        bends = _bends(remainder[:half], predictors[:half], hints[:, 0])
        directions = np.linalg.qr(np.column_stack([hints[:, 0], *bends, hints[:, 1:]]))[0]
    target, terms = remainder[half:], _monomials(predictors[half:] @ directions)
    gram = terms.T @ terms
    gram += 1e-10 * np.diag(np.diag(gram) + 1)  # a discrete predictor repeats its own powers
    error = target - terms @ np.linalg.solve(gram, terms.T @ target)
    spread = target - np.median(target)
    lost_dof = 1 - terms.shape[1] / len(target)
    return bool(
        abs(error).sum() < _MOST_ERROR * lost_dof * abs(spread).sum()
        and np.median(abs(error)) < lost_dof * np.median(abs(spread))  # not just one wild draw
        and error @ error < _MOST_ERROR * lost_dof * spread @ spread
    )


def _bends(remainder: np.ndarray, predictors: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
    """Follow the remainder's mean Hessian from `start`, as Lanczos does.

    By Stein's lemma that Hessian is the mean of remainder · zz', for normal predictors z.
    """
    found = [start / np.linalg.norm(start)]
    for _ in range(_BENDS):
        direction = (remainder * (predictors @ found[-1])) @ predictors
        for earlier in found:
            direction -= (direction @ earlier) * earlier
        found.append(direction / (np.linalg.norm(direction) or 1))
    return found[1:]


def _monomials(values: np.ndarray) -> np.ndarray:
    """All up to degree 2, and those of degree 3 in the first few columns."""
    columns, terms = np.ascontiguousarray(values.T), [np.ones(len(values))]
    for degree, width in ((1, len(columns)), (2, len(columns)), (3, 1 + _BENDS)):
        chosen = combinations_with_replacement(range(min(width, len(columns))), degree)
        terms += [columns[list(factors)].prod(axis=0) for factors in chosen]
    return np.array(terms).T
