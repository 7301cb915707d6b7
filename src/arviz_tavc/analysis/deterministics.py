"""Parameters that follow from the others, as a Deterministic does from the free variables.

Such a parameter is a linear function of the others plus a curved remainder. The remainder is a
direction of its own, but a few draws carry it, so its mean is far from normal. Prediction tells it
from a thin but true direction: a smooth function of the others predicts a remainder, not noise.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

from arviz_tavc.inputs.labels import variable_of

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


_LEAST_DRAWS, _DRAWS_A_DIMENSION = 200, 4  # with fewer, nothing can be told
_THIN = 0.25  # a follower leaves a direction with less than this share of a parameter's variance
_CURVED = 4.2  # the kurtosis from which a remainder is put to the test
_MOSTLY_LINEAR = 0.5  # a larger remainder has heavy tails just because its parameter has
_COST_OF_A_SPLIT = 2.5  # in dimensions, of leaving out only a part of a variable
_MOST_NOISE, _MOST_NOISE_AMONG_MANY = 0.15, 0.6  # of a remainder that counts as predicted
_MOST_RANK = 500  # beyond it the search would cost more than all else
_CHUNK = 256  # columns that are factorised together
_MOST_MISSES = 6  # in one chunk, after which its heavy tails are taken to be its own
_ROUNDING_MARGIN, _ARITHMETIC = 10, 1e-13


class Followers(NamedTuple):
    """Masks over the columns."""

    left_out: np.ndarray
    curved: np.ndarray  # those of them that are not linear in the others


def has_thin_direction(covariance: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(covariance - _THIN * np.diag(np.diag(covariance)))
    except np.linalg.LinAlgError:
        return True
    return False


def find_followers(
    take: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], labels: np.ndarray
) -> Followers:
    """Search the columns, of which no more than a few hundred are ever held.

    `take(columns)` gives a (draw, column) sample, and the share of each column's variance that its
    storage explains. Variables are taken in their order, in which PyMC puts the free ones first.
    If that leaves a doubt, so are the smallest first.
    """
    variables = pd.factorize(np.array([*map(variable_of, labels.tolist())]))[0]
    order = np.argsort(variables, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(variables[order])) + 1)
    search = _Search(take, groups)
    if len(groups) > 1 and (search.n_split or search.n_unexplained or search.gave_up):
        by_size = sorted(groups, key=lambda own: (len(own), -own[0]))
        if any(a is not b for a, b in zip(groups, by_size, strict=True)):
            other = _Search(take, by_size)
            search = min(
                search, other, key=lambda x: (x.gave_up, x.rank + _COST_OF_A_SPLIT * x.n_split)
            )
    return Followers(search.left_out, search.curved)


class _Search:
    """Take up one variable after another, and keep the columns that bring something new."""

    def __init__(
        self, take: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], groups: list[np.ndarray]
    ) -> None:
        n_columns = sum(map(len, groups))
        self._take = take
        self._noise, self._is_flat = np.zeros(n_columns), np.zeros(n_columns, bool)
        self._kept, self._root = np.empty(0, int), np.empty((0, 0))
        self._white = np.empty((0, 0))  # the kept columns are white @ root.T
        self.left_out, self.curved = np.zeros((2, n_columns), bool)
        self.n_split, self.n_unexplained, self.gave_up = 0, 0, False
        for columns in groups:
            rank, n_chunks = self.rank, -(-len(columns) // _CHUNK)
            for first in range(n_chunks):  # strided, so that the first is like the whole
                self._load(columns[first::n_chunks])
                n_draws = len(self._values)
                most_rank = min(n_draws / _DRAWS_A_DIMENSION, _MOST_RANK)
                if n_draws < _LEAST_DRAWS or self.rank > most_rank:
                    self.gave_up = True
                    return
                self._take_up(self._loaded[~self._is_flat[self._loaded]])
            # A linear constraint within a variable, as on a simplex, is part of that variable.
            is_whole = self.rank == rank
            if is_whole or self.curved[columns].any():
                self.left_out[np.setdiff1d(columns[~self._is_flat[columns]], self._kept)] = True
                self.n_split += not is_whole

    def _load(self, columns: np.ndarray) -> None:
        sample, rounding = self._take(columns)
        values = sample - sample.mean(axis=0)
        sd = np.sqrt(np.einsum("dp,dp->p", values, values) / len(values))
        self._is_flat[columns] = sd < 1e-12  # a rare event that the sample has missed
        values /= np.maximum(sd, 1e-12)
        self._loaded, self._values = columns, values
        self._noise[columns] = _ROUNDING_MARGIN * rounding + _ARITHMETIC
        if not self.rank:
            self._white = np.empty((len(values), 0))

    @property
    def rank(self) -> int:
        return len(self._kept)

    def _take_up(self, columns: np.ndarray) -> None:
        suspicious = _CURVED
        while columns.size:
            columns, follower = self._keep_until_a_follower(columns, suspicious)
            if follower is None:
                return
            # Small remainders as curved as that one go with it; the others are tested in turn.
            remainders, _, noise = self._regress(columns)
            shape, share = kurtosis(remainders), remainders.var(axis=0)
            is_real, least = share > noise, min(_CURVED, shape[columns == follower][0])
            alike = is_real & (shape >= least) & (share < _MOSTLY_LINEAR)
            self.curved[columns[alike]] = self.curved[follower] = True
            columns, suspicious = columns[is_real & ~self.curved[columns]], 0

    def _keep_until_a_follower(
        self, columns: np.ndarray, suspicious: float
    ) -> tuple[np.ndarray, int | None]:
        """Return the columns that are not kept, and the one at which the keeping ended, if any."""
        remainders, loadings, noise = self._regress(columns)
        order, factor = _pivoted_cholesky(remainders.T @ remainders / len(remainders), noise)
        if not order.size:
            return columns, None
        innovations = remainders[:, order] @ np.linalg.inv(factor).T
        start = self.rank
        self._kept = np.concatenate([self._kept, columns[order]])
        self._white = np.hstack([self._white, innovations])
        self._root = np.block(
            [[self._root, np.zeros((start, len(order)))], [loadings[:, order].T, factor]]
        )
        suspects = start + np.flatnonzero(kurtosis(innovations) > suspicious)
        suspects = suspects[suspects > 0]
        is_thin = np.diag(self._root) ** 2 < _MOSTLY_LINEAR
        # Where a variable adds little but curved remainders, each is a witness for the others.
        are_many = is_thin[suspects].sum() > max(len(order) / 2, 2)
        most_noise = _MOST_NOISE_AMONG_MANY if are_many or not suspicious else _MOST_NOISE
        for place in suspects[:_MOST_MISSES]:
            if self._unexplained(place) < most_noise:
                # Those just before it may have been kept only for being harder to predict.
                while place > max(start, 1) and (
                    (place - 1 in suspects and is_thin[place - 1])
                    or self._unexplained(place - 1) < _MOST_NOISE_AMONG_MANY
                ):
                    place -= 1
                follower = self._kept[place]
                self._kept, self._white = self._kept[:place], self._white[:, :place]
                self._root = self._root[:place, :place]
                return np.setdiff1d(columns, self._kept), follower
            self.n_unexplained += is_thin[place]
        return np.setdiff1d(columns, self._kept), None

    def _regress(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the remainders, the loadings, and the variance that rounding alone would leave."""
        is_all = len(columns) == len(self._loaded)
        values = self._values if is_all else self._values[:, np.searchsorted(self._loaded, columns)]
        if not self.rank:
            return values, np.empty((0, len(columns))), self._noise[columns]
        loadings = self._white.T @ values / len(values)
        slopes = np.linalg.solve(self._root.T, loadings)  # SciPy's threads would fight NumPy's
        noise = self._noise[columns] + self._noise[self._kept] @ slopes**2
        fitted = self._white @ loadings
        return np.subtract(values, fitted, out=fitted), loadings, noise

    def _unexplained(self, place: int) -> float:
        remainder = self._white[:, place]
        # A product, such as tau * z, is large where each of its factors is.
        large = np.argsort(-abs(remainder))[: len(remainder) // 8]
        weights = (
            remainder[large] ** 2 @ (self._white[large, :place] @ self._root[:place, :place].T) ** 2
        )
        hints = self._root[[place, *np.argsort(-weights)[:3]], :place].T
        return unexplained(remainder, self._white[:, :place], hints)


def _pivoted_cholesky(covariance: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pivots and their factor. Each is the first that adds nearly as much as any."""
    left, noise, factor = np.diag(covariance).copy(), noise.copy(), np.zeros_like(covariance)
    order: list[int] = []
    while (gain := np.where(left > noise, left, 0)).any():
        pivot, step = int(np.argmax(gain >= gain.max() / 4)), len(order)
        shared = covariance[:, pivot] - factor[:, :step] @ factor[pivot, :step]
        factor[:, step] = shared / np.sqrt(left[pivot])
        noise += noise[pivot] * (shared / left[pivot]) ** 2
        left -= factor[:, step] ** 2
        left[pivot] = 0
        order.append(pivot)
    return np.array(order, int), np.tril(factor[order, : len(order)])
