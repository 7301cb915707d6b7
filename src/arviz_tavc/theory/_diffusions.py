"""Diffusions: the Ornstein-Uhlenbeck process, gradient diffusions on a grid, Euler-Maruyama."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_choice, check_count, check_positive
from arviz_tavc.theory._autoregressions import AR
from arviz_tavc.theory._shared import Seed, finite_array, generator, normalised_pair

_POWERS = {"linear": 1, "quadratic": 2}


class OrnsteinUhlenbeck:
    """The diffusion dX = -gamma X dt + sigma dW, observed through X or X².

    Parameters
    ----------
    gamma, sigma : float, default 1
        Friction and noise amplitude.
    observable : {"linear", "quadratic"}, default "linear"
        Whether the answers are for X or for X². `simulate` returns X either way.

    Examples
    --------
    >>> process = OrnsteinUhlenbeck(observable="quadratic")
    >>> process.mean(), process.tavc()
    (0.5, 0.5)
    >>> process.simulate(1000, dt=0.01, random_seed=1).shape
    (1, 1000)
    """

    def __init__(
        self, gamma: float = 1.0, sigma: float = 1.0, *, observable: str = "linear"
    ) -> None:
        check_positive("gamma", gamma)
        check_positive("sigma", sigma)
        check_choice("observable", observable, _POWERS)
        self.gamma, self.sigma, self.observable = float(gamma), float(sigma), observable
        # Either observable, less its mean, is an eigenfunction of the generator.
        self._decay = _POWERS[observable] * self.gamma
        self._state_variance = self.sigma**2 / (2 * self.gamma)
        self._linear = observable == "linear"
        self._variance = self._state_variance if self._linear else 2 * self._state_variance**2

    def simulate(
        self, draws: int, *, dt: float, chains: int = 1, random_seed: Seed = None
    ) -> np.ndarray:
        """Return the stationary state at steps of `dt`, exactly, with shape (chain, draw)."""
        check_positive("dt", dt)
        noise = math.sqrt(-self._state_variance * math.expm1(-2 * self.gamma * dt))
        sampled = AR(math.exp(-self.gamma * dt), sigma=noise)
        return sampled.simulate(draws, chains=chains, random_seed=random_seed)

    def mean(self) -> float:
        """Return the stationary mean of the observable."""
        return 0.0 if self._linear else self._state_variance

    def autocovariance(self, n_lags: int, *, dt: float) -> np.ndarray:
        """Return the observable's autocovariances at times 0, dt, ..., (n_lags - 1) dt."""
        check_count("n_lags", n_lags)
        check_positive("dt", dt)
        return self._variance * np.exp(-self._decay * dt * np.arange(n_lags))

    def poisson_solution(self, x: ArrayLike) -> np.ndarray:
        """Return h(x), where -Lh = g - mean(g) for the generator L, and h has mean zero."""
        return (finite_array("x", x) ** _POWERS[self.observable] - self.mean()) / self._decay

    def tavc(self, *, dt: float | None = None) -> float:
        """Return the limit of T times the variance of the average over a time T.

        With `dt`, the average is of the path sampled at that step. Divide by `dt` for the TAVC
        per draw, which is what an estimator that is not told `dt` aims at.
        """
        if dt is None:
            return 2 * self._variance / self._decay
        check_positive("dt", dt)
        return dt * self._variance / math.tanh(self._decay * dt / 2)

    def cumulant(self, k: float) -> float:
        """Return the scaled cumulant generating function, the tilted generator's top eigenvalue."""
        if self._linear:
            return k**2 * self.tavc() / 2
        square = self.gamma**2 - 2 * k * self.sigma**2
        return math.inf if square < 0 else k * self.sigma**2 / (self.gamma + math.sqrt(square))

    def eigenfunctions(self, x: ArrayLike, k: float) -> tuple[np.ndarray, np.ndarray]:
        """Return, at `x`, the right and the left eigenfunction that belong to `cumulant`.

        The left one integrates to 1, and so does their product. At ``k = 0`` they are 1 and the
        stationary density, and the right one's derivative in k is the Poisson solution.
        """
        x, gamma, noise = finite_array("x", x), self.gamma, self.sigma**2
        if self._linear:
            mean, variance = k * noise / (2 * gamma**2), self._state_variance
            right = np.exp(k * x / gamma - 3 * noise * k**2 / (4 * gamma**3))
        elif 2 * k * noise < gamma**2:
            root = math.sqrt(gamma**2 - 2 * k * noise)
            mean, variance = 0, noise / (root + gamma)
            right = math.sqrt(2 * root / (root + gamma)) * np.exp(x**2 * (gamma - root) / noise / 2)
        else:
            raise ValueError(f"For X² they exist only below k = {gamma**2 / noise / 2:g}; got {k}.")
        return right, np.exp(-((x - mean) ** 2) / variance / 2) / math.sqrt(math.tau * variance)

    def rate_function(self, s: float) -> float:
        """Return I(s), where the average over a time T is near s with odds exp(-T I)."""
        gaussian = (self.gamma * (s - self.mean()) / self.sigma) ** 2 / 2
        if self._linear:
            return gaussian
        return math.inf if s <= 0 else gaussian / s


class GradientDiffusion:
    """The diffusion dX = -U'(X) dt + sigma dW on a line, solved on a grid.

    The generator is taken as that of a reversible walk between neighbouring points, reflected at
    the ends; the error is of the order of the spacing squared. An observable ``g`` is a
    vectorised function, or its values on the grid. To simulate, see `euler_maruyama`.

    Parameters
    ----------
    potential : callable or array_like
        U, as a vectorised function or by its values on the grid.
    grid : array_like
        Increasing points, wide enough to hold all but a negligible part of the stationary law.
    sigma : float, default 1
        Noise amplitude.

    Attributes
    ----------
    stationary : ndarray
        The probability of each point's cell, from the density exp(-2 U / sigma²).

    Examples
    --------
    >>> wells = GradientDiffusion(lambda x: x**4 / 4 - x**2 / 2, np.linspace(-4, 4, 2001))
    >>> round(wells.tavc(lambda x: x), 2)
    4.1
    """

    def __init__(
        self, potential: Callable[..., Any] | ArrayLike, grid: ArrayLike, *, sigma: float = 1.0
    ) -> None:
        check_positive("sigma", sigma)
        self.grid: np.ndarray = finite_array("grid", grid)
        if self.grid.ndim != 1 or len(self.grid) < 3 or (np.diff(self.grid) <= 0).any():
            raise ValueError("grid must be a strictly increasing sequence of at least 3 points.")
        energy = 2 * self._on_grid("potential", potential) / sigma**2
        gaps, rises = np.diff(self.grid), np.diff(energy)
        if np.abs(rises).max() > 200:
            raise ValueError(
                "The potential is too steep for this grid; use more points or a narrower range."
            )
        cells = np.convolve(gaps, [0.5, 0.5])
        mass = cells * np.exp(energy.min() - energy)
        self.stationary: np.ndarray = mass / mass.sum()
        self._up = np.append(sigma**2 / 2 * np.exp(-rises / 2) / (gaps * cells[:-1]), 0)
        self._down = np.append(0, sigma**2 / 2 * np.exp(rises / 2) / (gaps * cells[1:]))

    def mean(self, g: Callable[..., Any] | ArrayLike) -> float:
        """Return the stationary mean of `g`."""
        return float(self.stationary @ self._on_grid("g", g))

    def poisson_solution(self, g: Callable[..., Any] | ArrayLike) -> np.ndarray:
        """Return h on the grid, where -Lh = g - mean(g) and h has mean zero."""
        centred = self._on_grid("g", g) - self.mean(g)
        # Each half is solved inwards from its own tail, the direction in which errors shrink.
        middle = int(np.searchsorted(self.stationary.cumsum(), 0.5))
        left = _steps(centred[:middle], self._up[:middle], self._down[:middle])
        right = _steps(centred[:middle:-1], self._down[:middle:-1], self._up[:middle:-1])
        solution = np.concatenate([[0], left, -right[::-1]]).cumsum()
        return solution - self.stationary @ solution

    def tavc(self, g: Callable[..., Any] | ArrayLike) -> float:
        """Return the limit of T times the variance of the average of `g` over a time T."""
        return 2 * self.mean((self._on_grid("g", g) - self.mean(g)) * self.poisson_solution(g))

    def cumulant(self, g: Callable[..., Any] | ArrayLike, k: float) -> float:
        """Return the scaled cumulant generating function, the tilted generator's top eigenvalue."""
        return self._top_eigenpair(g, k)[0]

    def eigenfunctions(
        self, g: Callable[..., Any] | ArrayLike, k: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return, on the grid, the right and the left eigenfunction that belong to `cumulant`.

        The left one holds the cells' masses, as `stationary` does. It sums to 1, and so does its
        product with the right one. That is NaN where the stationary mass underflows.
        """
        symmetric, root = abs(self._top_eigenpair(g, k)[1]), np.sqrt(self.stationary)
        right, left = normalised_pair(symmetric / np.where(root > 0, root, 1), symmetric * root)
        return np.where(root > 0, right, np.nan), left

    def _top_eigenpair(
        self, g: Callable[..., Any] | ArrayLike, k: float
    ) -> tuple[float, np.ndarray]:
        """Of the tilted generator, made symmetric by the root of the stationary law."""
        from scipy.linalg import eigh_tridiagonal

        diagonal = k * self._on_grid("g", g) - self._up - self._down
        beside, last = np.sqrt(self._up[:-1] * self._down[1:]), len(diagonal) - 1
        value, vector = eigh_tridiagonal(
            diagonal, beside, select="i", select_range=(last, last), tol=np.finfo(float).tiny
        )
        return float(value[0]), vector[:, 0]

    def _on_grid(self, name: str, function: Callable[..., Any] | ArrayLike) -> np.ndarray:
        values = finite_array(name, function(self.grid) if callable(function) else function)
        if values.shape != self.grid.shape:
            raise ValueError(f"{name} must give one value a grid point; got shape {values.shape}.")
        return values


def _steps(centred: np.ndarray, onward: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Differences of the Poisson solution from one end of the grid, given the walk's rates."""
    steps, step = np.empty(len(centred)), 0.0
    for point in range(len(centred)):
        steps[point] = step = (back[point] * step - centred[point]) / onward[point]
    return steps


def euler_maruyama(
    drift: Callable[[np.ndarray], Any],
    start: ArrayLike,
    draws: int,
    *,
    dt: float,
    sigma: ArrayLike = 1.0,
    chains: int = 1,
    random_seed: Seed = None,
) -> np.ndarray:
    """Simulate dX = drift(X) dt + sigma dW by the Euler-Maruyama scheme.

    Parameters
    ----------
    drift : callable
        Takes the states of all chains, of shape (chain, ...), and returns the same shape.
    start : float or array_like
        The state from which every chain takes its first step.
    draws : int
        Steps in each chain.
    dt : float
        The time step. The stationary law is off by an error of this order.
    sigma : float or array_like, default 1
        Noise amplitude, for all coordinates or for each.
    chains : int, default 1
        Independent chains; they advance together, so that many cost little more than one.
    random_seed : int or numpy.random.Generator, optional
        Makes the result reproducible.

    Returns
    -------
    ndarray of shape (chain, draw, ...)

    Examples
    --------
    >>> euler_maruyama(lambda x: x - x**3, 0.0, 1000, dt=0.01, chains=4, random_seed=1).shape
    (4, 1000)
    """
    check_positive("dt", dt)
    rng, start = generator(draws, chains, random_seed), finite_array("start", start)
    state = np.repeat(start[None], chains, axis=0)
    path = rng.standard_normal((draws, *state.shape))
    path *= math.sqrt(dt) * np.broadcast_to(finite_array("sigma", sigma), start.shape)
    if np.shape(drift(state)) not in (state.shape, ()):
        raise ValueError(f"drift must return the shape that it is given, {state.shape}.")
    with np.errstate(over="ignore", invalid="ignore"):
        for step in path:
            step += state + dt * drift(state)
            state = step
    if not np.isfinite(state).all():
        raise ValueError(f"The path left the finite numbers; check drift, or take dt below {dt}.")
    return np.ascontiguousarray(path.swapaxes(0, 1))
