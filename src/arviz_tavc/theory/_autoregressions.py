"""Gaussian autoregressions: scalar of any order, and vector of order one."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_count, check_positive
from arviz_tavc.theory._shared import Seed, finite_array, generator, square_matrix


class AR:
    """The stationary process X[t] = phi[0] X[t - 1] + ... + phi[p - 1] X[t - p] + sigma Z[t].

    Parameters
    ----------
    phi : float or sequence of float
        The coefficients; one number gives AR(1).
    sigma : float, default 1
        The standard deviation of the normal innovations.

    Examples
    --------
    >>> process = AR(0.5)
    >>> process.tavc()
    4.0
    >>> process.simulate(1000, chains=4, random_seed=1).shape
    (4, 1000)
    """

    def __init__(self, phi: ArrayLike, *, sigma: float = 1.0) -> None:
        check_positive("sigma", sigma)
        self.phi: np.ndarray = np.atleast_1d(finite_array("phi", phi))
        self.sigma = float(sigma)
        if self.phi.ndim != 1 or not self.phi.size:
            raise ValueError("phi must be one coefficient or a sequence; for a matrix use VAR1.")
        order = len(self.phi)
        companion = np.vstack([self.phi, np.eye(order - 1, order)])
        self._last_values = VAR1(companion, noise_cov=np.diag(np.arange(order) == 0))

    @classmethod
    def fit(cls, values: ArrayLike, *, order: int | None = None) -> Self:
        """Fit one parameter's draws, of shape (draw,) or (chain, draw), by Yule-Walker.

        The draws are centred on the mean of them all. By default the order has the least AIC.
        """
        from scipy.linalg import solve_toeplitz

        x = np.atleast_2d(finite_array("values", values))
        if x.ndim != 2 or x.shape[1] < 4 or np.ptp(x) == 0:
            raise ValueError(
                "AR.fit takes one parameter that is not constant, as (draw,) or (chain, draw), "
                f"with at least 4 draws a chain; got shape {np.shape(values)}."
            )
        scale, n = np.ptp(x), x.shape[1]
        x = (x - x.mean()) / scale
        most = int(min(10 * math.log10(x.size), n - 1, x.size // 4)) if order is None else order
        check_count("order", most, least=0)
        if most >= n:
            raise ValueError(f"order={order} needs chains longer than {n} draws.")
        lagged = np.array([np.einsum("ct,ct", x[:, k:], x[:, : n - k]) for k in range(most + 1)])
        fits = []
        for p in range(most + 1) if order is None else [order]:
            phi = solve_toeplitz(lagged[:p], lagged[1 : p + 1]) if p else np.zeros(0)
            noise = (lagged[0] - phi @ lagged[1 : p + 1]) / x.size
            fits.append((x.size * math.log(noise) + 2 * p, p, phi, noise))
        _, p, phi, noise = min(fits)
        return cls(phi if p else 0, sigma=scale * math.sqrt(noise))

    def simulate(self, draws: int, *, chains: int = 1, random_seed: Seed = None) -> np.ndarray:
        """Return draws of shape (chain, draw), started in the stationary law."""
        rng = generator(draws, chains, random_seed)
        past = self._last_values.simulate(1, chains=chains, random_seed=rng)[:, 0]
        return self.sigma * self._continued(past, rng.standard_normal((chains, draws)))

    def autocovariance(self, n_lags: int) -> np.ndarray:
        """Return the autocovariances at lags 0 to ``n_lags - 1``."""
        check_count("n_lags", n_lags)
        first = self._last_values.cov[0]
        later = self._continued(first[::-1], np.zeros(n_lags))
        return self.sigma**2 * np.concatenate([first, later])[:n_lags]

    def tavc(self) -> float:
        """Return the time-average variance, sigma² / (1 - sum(phi))²."""
        return float((self.sigma / (1 - self.phi.sum())) ** 2)

    def _continued(self, past: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Run the recursion on from `past`, whose latest value comes first."""
        from scipy.linalg import hankel
        from scipy.signal import lfilter

        return lfilter([1], [1, *-self.phi], noise, zi=past @ hankel(self.phi))[0]


class VAR1:
    """The stationary vector process X[t] = phi @ X[t - 1] + normal noise.

    Parameters
    ----------
    phi : array_like of shape (p, p)
        Its eigenvalues lie inside the unit circle; it need not be symmetric.
    noise_cov : array_like of shape (p, p), optional
        The covariance of the noise; the identity by default.

    Attributes
    ----------
    cov : ndarray
        The stationary covariance.

    Examples
    --------
    >>> process = VAR1([[0.5, 0.25], [0.0, 0.5]])
    >>> process.tavc()
    array([[5., 2.],
           [2., 4.]])
    >>> process.simulate(1000, chains=4, random_seed=1).shape
    (4, 1000, 2)
    """

    def __init__(self, phi: ArrayLike, *, noise_cov: ArrayLike | None = None) -> None:
        from scipy.linalg import solve_discrete_lyapunov

        self.phi: np.ndarray = square_matrix("phi", phi)
        radius = np.abs(np.linalg.eigvals(self.phi)).max()
        if radius > 1 - 1e-13:
            raise ValueError(
                f"phi gives no stationary process: it has a root of modulus {radius:.6g}, "
                "and all must be below 1."
            )
        self.noise_cov: np.ndarray = _covariance(noise_cov, len(self.phi))
        cov = solve_discrete_lyapunov(self.phi, self.noise_cov)
        self.cov: np.ndarray = (cov + cov.T) / 2

    def simulate(self, draws: int, *, chains: int = 1, random_seed: Seed = None) -> np.ndarray:
        """Return draws of shape (chain, draw, p), started in the stationary law."""
        rng = generator(draws, chains, random_seed)
        p, length = len(self.phi), math.isqrt(draws)
        # Time is cut into segments that advance together, so that Python takes few steps.
        shape = (length, chains, math.ceil(draws / length), p)
        path = rng.standard_normal(shape) @ _root(self.noise_cov)
        gains = np.zeros(shape[1:])
        for noise in path:
            gains = gains @ self.phi.T + noise
        leap = np.linalg.matrix_power(self.phi, length)
        state = np.empty_like(gains)
        state[:, 0] = rng.standard_normal((chains, p)) @ _root(self.cov)
        for segment in range(1, shape[2]):
            state[:, segment] = state[:, segment - 1] @ leap.T + gains[:, segment - 1]
        for step in path:
            step += state @ self.phi.T
            state = step
        return np.ascontiguousarray(np.moveaxis(path, 0, 2).reshape(chains, -1, p)[:, :draws])

    def autocovariance(self, n_lags: int) -> np.ndarray:
        """Return Cov(X[t + k], X[t]) for k < `n_lags`, of shape (lag, p, p)."""
        check_count("n_lags", n_lags)
        covariances, leap = self.cov[None].copy(), self.phi
        while len(covariances) < n_lags:
            further = leap @ covariances[: n_lags - len(covariances)]
            covariances, leap = np.concatenate([covariances, further]), leap @ leap
        return covariances

    def poisson_solution(self, x: ArrayLike) -> np.ndarray:
        """Return (I - phi)⁻¹ x, which solves the Poisson equation, at states of shape (..., p)."""
        return finite_array("x", x) @ np.linalg.inv(np.eye(len(self.phi)) - self.phi).T

    def tavc(self) -> np.ndarray:
        """Return the time-average covariance matrix."""
        solution = self.poisson_solution(np.eye(len(self.phi)))
        return solution.T @ self.noise_cov @ solution


def _covariance(noise_cov: ArrayLike | None, p: int) -> np.ndarray:
    cov = np.eye(p) if noise_cov is None else square_matrix("noise_cov", noise_cov)
    slack = 1e-10 * np.abs(cov).max()
    if len(cov) != p or np.abs(cov - cov.T).max() > slack or np.linalg.eigvalsh(cov)[0] < -slack:
        raise ValueError(f"noise_cov must be a symmetric, positive semidefinite {p} x {p} matrix.")
    return cov


def _root(cov: np.ndarray) -> np.ndarray:
    """A matrix with root.T @ root = cov, which may be singular or in very unequal units."""
    sd = np.sqrt(np.maximum(np.diag(cov), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(cov / sd / sd[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * sd
