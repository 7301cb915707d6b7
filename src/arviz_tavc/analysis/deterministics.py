"""Find the parameters that the others determine, as the free variables do a PyMC Deterministic.

Such a parameter is a linear function of the others plus a nonlinear residual. The residual is a
direction of its own, but a few draws carry it, so its mean is far from normal and a region that
counts it covers too little. A smooth function of the other parameters predicts such a residual,
and does not predict a true but narrow direction of the posterior.

The limits below were set on the models of benchmarks/real/trust.py.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from arviz_tavc.inputs.labels import variable_of

# From column indices to a (draw, column) sample, and the share of each variance that is rounding.
Sample: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The search is made on about this many evenly spaced draws.
SAMPLE_DRAWS = 4096
# It gives up with fewer draws than these, from which a fit tells nothing.
_MIN_DRAWS = 200
_MIN_DRAWS_PER_DIMENSION = 4
# It also gives up beyond this many dimensions, where it would cost more than all else.
_MAX_RANK = 500
# Columns are read and factorised this many at a time.
_CHUNK_COLUMNS = 256
# A deterministic parameter leaves a direction with less than this share of its variance.
_MAX_NARROW_SHARE = 0.25
# A residual is tested from this kurtosis on. A normal has 3, and a product of two has 9.
_MIN_KURTOSIS = 4.2
# A residual with more of the variance than this has heavy tails just because its parameter has.
_MAX_RESIDUAL_SHARE = 0.5
# A residual counts as predicted if less than this share of it is left.
_MAX_UNEXPLAINED = 0.15
# The limit is looser where most of a variable's residuals look alike.
_MAX_UNEXPLAINED_AMONG_MANY = 0.6
# After this many failed tests in a chunk, its heavy tails are taken to be its own.
_MAX_FAILED_TESTS = 6
# Leaving out only a part of a variable is as bad as keeping this many more dimensions.
_COST_OF_A_SPLIT = 2.5
# A residual is rounding if its variance is under this multiple of what storage explains, plus what
# float64 arithmetic leaves.
_ROUNDING_MARGIN = 10
_ARITHMETIC_NOISE = 1e-13
# The polynomial is quadratic in this many predictors, and cubic in the first few: 75 terms.
_MAX_PREDICTORS = 9
_MAX_CUBED_PREDICTORS = 4


class Deterministics(NamedTuple):
    """Masks over all the columns."""

    left_out: np.ndarray  # the parameters that the others determine
    nonlinear: np.ndarray  # those of them that are not linear in the others
    spanning: np.ndarray  # columns of which all the others are functions


def has_narrow_direction(covariance: np.ndarray) -> bool:
    """Tell whether a search could find anything."""
    try:
        np.linalg.cholesky(covariance - _MAX_NARROW_SHARE * np.diag(np.diag(covariance)))
    except np.linalg.LinAlgError:
        return True
    return False


def find_deterministics(take: Sample, labels: np.ndarray, usable: np.ndarray) -> Deterministics:
    """Search the usable columns, of which no more than a few hundred are ever held in memory.

    Variables are taken in their order, in which PyMC puts the free ones first. If that leaves a
    doubt, they are taken again with the smallest first.
    """
    columns = np.flatnonzero(usable)
    if not columns.size:
        return Deterministics(*np.zeros((3, len(labels)), bool))
    variables = pd.factorize(np.array([*map(variable_of, labels[columns].tolist())]))[0]
    order = np.argsort(variables, kind="stable")
    groups = np.split(columns[order], np.flatnonzero(np.diff(variables[order])) + 1)
    search = _Search(take, groups, len(labels))
    if len(groups) > 1 and (search.n_split or search.n_unexplained or search.gave_up):
        by_size = sorted(groups, key=lambda group: (len(group), -group[0]))
        if any(a is not b for a, b in zip(groups, by_size, strict=True)):
            other = _Search(take, by_size, len(labels))
            search = min(
                search, other, key=lambda x: (x.gave_up, x.rank + _COST_OF_A_SPLIT * x.n_split)
            )
    spanning = usable if search.gave_up else np.isin(np.arange(len(labels)), search.kept)
    return Deterministics(search.left_out, search.nonlinear, spanning)


class _Search:
    """Add one variable after another, and keep the columns that the earlier ones do not predict."""

    def __init__(self, take: Sample, groups: list[np.ndarray], n_columns: int) -> None:
        self._take = take
        self._noise, self._is_flat = np.zeros(n_columns), np.zeros(n_columns, bool)
        self.kept, self._root = np.empty(0, int), np.empty((0, 0))
        self._white = np.empty((0, 0))  # the kept columns are white @ root.T
        self.left_out, self.nonlinear = np.zeros((2, n_columns), bool)
        self.n_split, self.n_unexplained, self.gave_up = 0, 0, False
        for columns in groups:
            rank, n_chunks = self.rank, -(-len(columns) // _CHUNK_COLUMNS)
            for first in range(n_chunks):  # strided, so that the first is like the whole
                self._load(columns[first::n_chunks])
                n_draws = len(self._values)
                max_rank = min(n_draws / _MIN_DRAWS_PER_DIMENSION, _MAX_RANK)
                if n_draws < _MIN_DRAWS or self.rank > max_rank:
                    self.gave_up = True
                    return
                self._add(self._loaded[~self._is_flat[self._loaded]])
            # A linear constraint within a variable, as on a simplex, is part of that variable.
            is_whole = self.rank == rank
            if is_whole or self.nonlinear[columns].any():
                self.left_out[np.setdiff1d(columns[~self._is_flat[columns]], self.kept)] = True
                self.n_split += not is_whole

    def _load(self, columns: np.ndarray) -> None:
        """Read a sample of these columns, and standardise it."""
        sample, rounding = self._take(columns)
        values = sample - sample.mean(axis=0)
        sd = np.sqrt(np.einsum("dp,dp->p", values, values) / len(values))
        self._is_flat[columns] = sd < 1e-12  # a rare event that the sample has missed
        values /= np.maximum(sd, 1e-12)
        self._loaded, self._values = columns, values
        self._noise[columns] = _ROUNDING_MARGIN * rounding + _ARITHMETIC_NOISE
        if not self.rank:
            self._white = np.empty((len(values), 0))

    @property
    def rank(self) -> int:
        return len(self.kept)

    def _add(self, columns: np.ndarray) -> None:
        """Keep the independent ones among these columns, and mark the nonlinear functions."""
        min_kurtosis = _MIN_KURTOSIS
        while columns.size:
            columns, deterministic = self._keep_until_deterministic(columns, min_kurtosis)
            if deterministic is None:
                return
            # Small residuals with as high a kurtosis go with it; the rest are tested in turn.
            residuals, _, noise = self._regress(columns)
            shape, share = _kurtosis(residuals), residuals.var(axis=0)
            is_real, least = share > noise, min(_MIN_KURTOSIS, shape[columns == deterministic][0])
            alike = is_real & (shape >= least) & (share < _MAX_RESIDUAL_SHARE)
            self.nonlinear[columns[alike]] = self.nonlinear[deterministic] = True
            columns, min_kurtosis = columns[is_real & ~self.nonlinear[columns]], 0

    def _keep_until_deterministic(
        self, columns: np.ndarray, min_kurtosis: float
    ) -> tuple[np.ndarray, int | None]:
        """Keep columns up to the first nonlinear function. Return the rest, and that one if any."""
        residuals, loadings, noise = self._regress(columns)
        order, factor = _pivoted_cholesky(residuals.T @ residuals / len(residuals), noise)
        if not order.size:
            return columns, None
        innovations = residuals[:, order] @ np.linalg.inv(factor).T
        start = self.rank
        self.kept = np.concatenate([self.kept, columns[order]])
        self._white = np.hstack([self._white, innovations])
        self._root = np.block(
            [[self._root, np.zeros((start, len(order)))], [loadings[:, order].T, factor]]
        )
        suspects = start + np.flatnonzero(_kurtosis(innovations) > min_kurtosis)
        suspects = suspects[suspects > 0]
        is_thin = np.diag(self._root) ** 2 < _MAX_RESIDUAL_SHARE
        # Where a variable adds little but nonlinear residuals, they confirm one another.
        are_many = is_thin[suspects].sum() > max(len(order) / 2, 2)
        max_unexplained = (
            _MAX_UNEXPLAINED_AMONG_MANY if are_many or not min_kurtosis else _MAX_UNEXPLAINED
        )
        for place in suspects[:_MAX_FAILED_TESTS]:
            if self._unexplained(place) < max_unexplained:
                # Those just before it may have been kept only for being harder to predict.
                while place > max(start, 1) and (
                    (place - 1 in suspects and is_thin[place - 1])
                    or self._unexplained(place - 1) < _MAX_UNEXPLAINED_AMONG_MANY
                ):
                    place -= 1
                deterministic = self.kept[place]
                self.kept, self._white = self.kept[:place], self._white[:, :place]
                self._root = self._root[:place, :place]
                return np.setdiff1d(columns, self.kept), deterministic
            self.n_unexplained += is_thin[place]
        return np.setdiff1d(columns, self.kept), None

    def _regress(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the residuals, the loadings, and the variance that rounding alone would leave."""
        is_all = len(columns) == len(self._loaded)
        values = self._values if is_all else self._values[:, np.searchsorted(self._loaded, columns)]
        if not self.rank:
            return values, np.empty((0, len(columns))), self._noise[columns]
        loadings = self._white.T @ values / len(values)
        slopes = np.linalg.solve(self._root.T, loadings)  # SciPy's threads would fight NumPy's
        noise = self._noise[columns] + self._noise[self.kept] @ slopes**2
        fitted = self._white @ loadings
        return np.subtract(values, fitted, out=fitted), loadings, noise

    def _unexplained(self, place: int) -> float:
        """Return the share of a kept column's residual that the earlier ones cannot predict."""
        residual = self._white[:, place]
        # A product, such as tau * z, is large where each of its factors is.
        large = np.argsort(-abs(residual))[: len(residual) // 8]
        weights = (
            residual[large] ** 2 @ (self._white[large, :place] @ self._root[:place, :place].T) ** 2
        )
        hints = self._root[[place, *np.argsort(-weights)[:3]], :place].T
        return _unexplained_share(residual, self._white[:, :place], hints)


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


def _kurtosis(values: np.ndarray) -> np.ndarray:
    """Return each centred column's: 3 for a normal, 9 for a product of two, 15 for a square."""
    squares = values**2
    with np.errstate(invalid="ignore"):
        return np.einsum("dp,dp->p", squares, squares) / squares.mean(axis=0) / squares.sum(axis=0)


def _unexplained_share(residual: np.ndarray, predictors: np.ndarray, hints: np.ndarray) -> float:
    """Return the share of `residual` that a polynomial in the white `predictors` leaves.

    `hints` are (rank, k) combinations of the predictors that may matter. More are found in one half
    of the draws, and the polynomial is judged in the other.
    """
    half, rank = len(residual) // 2, predictors.shape[1]
    if rank > _MAX_PREDICTORS:
        # By Stein's lemma, the mean of residual · zz' is the mean Hessian for normal predictors z.
        early, weights = predictors[:half], residual[:half, None]
        partners = early.T @ (weights * (early @ hints))
        further = early.T @ (weights * (early @ partners[:, :1]))
        hints = np.hstack([hints[:, :1], partners[:, :1], hints[:, 1:], partners[:, 1:], further])
    directions = np.linalg.qr(np.hstack([hints, np.eye(rank, _MAX_PREDICTORS)]))[0]
    terms = _monomials(predictors[half:] @ directions[:, :_MAX_PREDICTORS])
    gram, target = terms.T @ terms, residual[half:]
    gram += 1e-10 * np.diag(np.diag(gram) + 1)  # a discrete predictor repeats its own powers
    error = abs(target - terms @ np.linalg.solve(gram, terms.T @ target))
    spread = abs(target - np.median(target))
    # Fitting one wild draw brings the squared error down, but not the typical one.
    if not np.median(error) < np.median(spread):
        return 1.0
    shares = (error @ error / (spread @ spread), (error.sum() / spread.sum()) ** 2)
    return float(max(shares) * len(target) / max(len(target) - 2 * terms.shape[1], 1))


def _monomials(values: np.ndarray) -> np.ndarray:
    """Return all products up to degree 2, and those of degree 3 in the first few columns."""
    columns, terms = np.ascontiguousarray(values.T), [np.ones(len(values))]
    for degree, width in ((1, len(columns)), (2, len(columns)), (3, _MAX_CUBED_PREDICTORS)):
        chosen = combinations_with_replacement(range(min(width, len(columns))), degree)
        terms += [columns[list(factors)].prod(axis=0) for factors in chosen]
    return np.array(terms).T
