"""Markov chains on finitely many states, where every answer is linear algebra."""

from bisect import bisect_right
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_count
from arviz_tavc.theory._shared import (
    Seed,
    finite_array,
    generator,
    normalised_pair,
    plain,
    square_matrix,
)


class FiniteChain:
    """An irreducible Markov chain on the states 0, 1, ..., d - 1.

    An observable ``g`` holds one value for each state, or is a (d, p) matrix with an observable
    in each column.

    Parameters
    ----------
    P : array_like of shape (d, d)
        Transition probabilities; each row sums to 1.

    Attributes
    ----------
    P : ndarray
        The transition matrix.
    stationary : ndarray
        The stationary law.

    Examples
    --------
    >>> chain = FiniteChain([[0.7, 0.3], [0.8, 0.2]])
    >>> round(chain.tavc([0, 1]), 4)
    0.1623
    >>> chain.simulate(1000, chains=4, random_seed=1).shape
    (4, 1000)
    """

    def __init__(self, P: ArrayLike) -> None:
        from scipy.sparse.csgraph import connected_components

        P = square_matrix("P", P)
        if (P < 0).any() or not np.allclose(P.sum(axis=1), 1, rtol=0, atol=1e-6):
            raise ValueError("Each row of P must hold non-negative probabilities that sum to 1.")
        if connected_components(P > 0, connection="strong")[0] > 1:
            raise ValueError("P must be irreducible: every state must lead to every other.")
        self.P: np.ndarray = P / P.sum(axis=1, keepdims=True)
        self.stationary: np.ndarray = _stationary_law(self.P)

    def simulate(self, draws: int, *, chains: int = 1, random_seed: Seed = None) -> np.ndarray:
        """Return states of shape (chain, draw), started in the stationary law.

        ``np.asarray(g)[states]`` turns them into draws of an observable.
        """
        uniforms = generator(draws, chains, random_seed).random((chains, draws))
        # An extra state, whose row is the stationary law, stands before the first draw.
        totals = np.vstack([self.P, self.stationary]).cumsum(axis=1)
        thresholds = (totals / totals[:, -1:]).tolist()
        states = np.empty((chains, draws), dtype=np.intp)
        for chain, row in enumerate(uniforms):
            state = len(self.P)
            states[chain] = [state := bisect_right(thresholds[state], u) for u in row.tolist()]
        return states

    def mean(self, g: ArrayLike) -> Any:
        """Return the stationary mean of `g`: a float, or one for each column."""
        return plain(self.stationary @ self._observable(g))

    def autocovariance(self, g: ArrayLike, n_lags: int) -> np.ndarray:
        """Return Cov(g(X[t + k]), g(X[t])) for k < `n_lags`, of shape (lag,) or (lag, p, p)."""
        check_count("n_lags", n_lags)
        ahead = self._centred(g)
        weighted = (ahead.T * self.stationary).T
        covariances = []
        for _ in range(n_lags):
            covariances.append(ahead.T @ weighted)
            ahead = self.P @ ahead
        return np.array(covariances)

    def poisson_solution(self, g: ArrayLike) -> np.ndarray:
        """Return the solution of (I - P) h = g - mean(g) that has mean zero, shaped like `g`."""
        return np.linalg.solve(np.eye(len(self.P)) - self.P + self.stationary, self._centred(g))

    def tavc(self, g: ArrayLike) -> Any:
        """Return the time-average variance of `g`: a float, or a (p, p) matrix."""
        centred = self._centred(g)
        half = (centred.T * self.stationary) @ (self.poisson_solution(g) - centred / 2)
        return plain(half + half.T)

    def tilted_eigenvalue(self, g: ArrayLike, k: ArrayLike) -> float:
        """Return the dominant eigenvalue of the tilted matrix exp(k·g(x)) P(x, y)."""
        return float(np.exp(self.cumulant(g, k)))

    def cumulant(self, g: ArrayLike, k: ArrayLike) -> float:
        """Return the scaled cumulant generating function, the log of `tilted_eigenvalue`.

        `k` has one entry for each observable. At zero the gradient is the mean and the Hessian
        is the TAVC.
        """
        return _log_radius(self.P, self._tilt(g, k))

    def eigenfunctions(self, g: ArrayLike, k: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the right and the left eigenvector that belong to `tilted_eigenvalue`.

        The left one sums to 1, and so does their product. At ``k = 0`` they are 1 and the
        stationary law, and the right one's derivative in k is the Poisson solution.
        """
        tilt = self._tilt(g, k)
        tilted = np.exp(tilt - tilt.max())[:, None] * self.P
        right, left = (
            abs(vectors[:, values.real.argmax()])
            for values, vectors in map(np.linalg.eig, (tilted, tilted.T))
        )
        return normalised_pair(right, left)

    def rate_function(self, g: ArrayLike, s: float) -> float:
        """Return I(s), where the mean of n draws of one observable is near s with odds exp(-n I).

        It is infinite at a value that no long run can average.
        """
        from scipy.optimize import minimize_scalar

        g, s = self._observable(g), float(finite_array("s", s))
        if g.ndim != 1:
            raise ValueError("The rate function takes one observable; pass a column of g.")
        if np.ptp(g) == 0:
            return 0.0 if s == g[0] else np.inf
        side = 1 if s >= self.mean(g) else -1
        excess = side * (g - s) / np.ptp(g)
        if _best_cycle(self.P, excess)[0] < -1e-12:
            return np.inf
        # The tilt is sinh(u), so that one search covers both tiny and huge tilts.
        best = minimize_scalar(
            lambda u: _log_radius(self.P, np.sinh(u) * excess),
            bounds=(0, 16),
            options={"xatol": 1e-10},
        )
        return max(-float(best.fun), 0.0)

    def operator_norm(self, *, one_sided: bool = False) -> float:
        """Return the norm of P on functions of mean zero: the `rho` of the Hoeffding bounds.

        It is the root of the second eigenvalue of PP*, with P* the time reversal (Miasojedow
        2011, Proposition 5.7). It is ``1 - spectral_gap()`` for a reversible chain; for others
        it may be larger, and even 1 though the chain mixes (Example 5.6).

        For a reversible chain those bounds hold with the second largest eigenvalue, or 0 if that
        is negative (Remark 4.4). `one_sided` returns this smaller number.
        """
        root = np.sqrt(self.stationary)
        operator = root[:, None] * (self.P - self.stationary) / root
        if one_sided and not np.allclose(operator, operator.T, rtol=0, atol=1e-10):
            raise ValueError("one_sided=True needs a reversible chain, and this one is not.")
        norm = (
            max(np.linalg.eigvalsh(operator)[-1], 0) if one_sided else np.linalg.norm(operator, 2)
        )
        return _at_most_one(float(norm), len(root))

    def spectral_gap(self) -> float:
        """Return 1 less the second largest modulus of P's eigenvalues; 0 for a periodic chain."""
        second = np.abs(np.linalg.eigvals(self.P - self.stationary)).max()
        return 1 - _at_most_one(second, len(self.P))

    def _observable(self, g: ArrayLike) -> np.ndarray:
        g = finite_array("g", g)
        if g.ndim not in (1, 2) or len(g) != len(self.P):
            d = len(self.P)
            raise ValueError(f"g needs a row a state: shape ({d},) or ({d}, p); got {g.shape}.")
        return g

    def _tilt(self, g: ArrayLike, k: ArrayLike) -> np.ndarray:
        g, k = self._observable(g), finite_array("k", k)
        if k.shape != g.shape[1:]:
            raise ValueError(f"k needs shape {g.shape[1:]}, an entry an observable; got {k.shape}.")
        return np.dot(g, k)

    def _centred(self, g: ArrayLike) -> np.ndarray:
        return self._observable(g) - self.mean(g)


def _at_most_one(value: float, n_states: int) -> float:
    """Round to 1 what only rounding keeps from it, lest a bound take it for a contraction."""
    return 1.0 if value > 1 - 8 * n_states * np.finfo(float).eps else float(value)


def _stationary_law(P: np.ndarray) -> np.ndarray:
    """Eliminate the states one by one; nothing is subtracted, so rare states stay accurate."""
    reduced = P.copy()
    for last in range(len(P) - 1, 0, -1):
        reduced[:last, last] /= reduced[last, :last].sum()
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])
    law = np.ones(len(P))
    for state in range(1, len(P)):
        law[state] = law[:state] @ reduced[:state, state]
    return law / law.sum()


def _best_cycle(P: np.ndarray, reward: np.ndarray) -> tuple[float, np.ndarray]:
    """Karp's greatest mean reward of a cycle, and each state's best surplus over it."""
    d = len(P)
    totals = np.zeros((d + 1, d))  # the best reward of a walk, by its length and first state
    for steps in range(d):
        totals[steps + 1] = reward + np.where(P > 0, totals[steps], -np.inf).max(axis=1)
    lengths = np.arange(d)[:, None]
    mean = ((totals[d] - totals[:d]) / (d - lengths)).min(axis=0).max()
    return float(mean), (totals[:d] - mean * lengths).max(axis=0)


def _log_radius(P: np.ndarray, tilt: np.ndarray) -> float:
    """Log of the dominant eigenvalue of exp(tilt(x)) P(x, y), for a tilt of any size."""
    if np.ptp(tilt) < 10:
        shift, surplus = tilt.max(), np.zeros(len(P))
    else:  # a similar matrix that has no entry above P's, and keeps its dominant cycle
        shift, surplus = _best_cycle(P, tilt)
    exponent = np.minimum((tilt - shift - surplus)[:, None] + surplus, 0)
    return float(shift + np.log(np.linalg.eigvals(P * np.exp(exponent)).real.max()))
