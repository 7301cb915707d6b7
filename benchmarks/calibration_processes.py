"""Stationary processes whose mean is zero and whose TAVC is known exactly."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal, special, stats


class Runs(NamedTuple):
    """Independent runs shaped (run, chain, draw, parameter), less their true mean."""

    draws: np.ndarray
    tavc: np.ndarray


Shape = tuple[int, int, int]
Filter = tuple[Sequence[float], Sequence[float]]
Process = Callable[[np.random.Generator, Shape], Runs]


def _time(rho: ArrayLike) -> np.ndarray:
    return (1 + np.asarray(rho)) / (1 - np.asarray(rho))


def _ar1(rng: np.random.Generator, shape: Shape, rho: ArrayLike) -> np.ndarray:
    """Independent AR(1) series of unit variance, one for each entry of ``rho``."""
    rho = np.asarray(rho, float)
    draws = np.empty((*shape, len(rho)))
    for column, value in enumerate(rho):
        noise = rng.standard_normal(shape)
        noise[..., 1:] *= np.sqrt(1 - value**2)
        draws[..., column] = signal.lfilter([1], [1, -value], noise)
    return draws


def _mixed(draws: np.ndarray, tavc: np.ndarray) -> Runs:
    """Hide the independent components, so that no parameter is one of them."""
    size = len(tavc)
    rotation = linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0]
    return Runs(draws @ rotation.T, (rotation * tavc) @ rotation.T)


def linear(rho: ArrayLike) -> Process:
    """A reversible VAR(1) with these eigenvalues."""
    return lambda rng, shape: _mixed(_ar1(rng, shape, rho), _time(rho))


def slow_under_fast(fast: ArrayLike, slow: ArrayLike, share: ArrayLike) -> Process:
    """Sums of two AR(1) series, of which the slow one has this share of the variance."""
    weight = np.asarray(share, float)

    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        draws = np.sqrt(1 - weight) * _ar1(rng, shape, fast)
        draws += np.sqrt(weight) * _ar1(rng, shape, slow)
        return _mixed(draws, (1 - weight) * _time(fast) + weight * _time(slow))

    return process


def arma(*filters: Filter) -> Process:
    """One ARMA series for each pair of moving-average and autoregressive polynomials."""

    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        warm_up = 500
        longer = (*shape[:2], shape[2] + warm_up)
        series = [signal.lfilter(*pair, rng.standard_normal(longer)) for pair in filters]
        tavc = np.array([(sum(above) / sum(below)) ** 2 for above, below in filters])
        return _mixed(np.stack(series, axis=-1)[:, :, warm_up:], tavc)

    return process


def lognormal(rho: ArrayLike, sigma: float) -> Process:
    """Exponentials of AR(1) series: skewed, with a heavy right tail."""

    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        draws = np.exp(sigma * _ar1(rng, shape, rho) - sigma**2 / 2) - 1
        lags = np.abs(np.arange(-5000, 5001))[:, None]
        return Runs(draws, np.diag(np.expm1(sigma**2 * np.asarray(rho) ** lags).sum(axis=0)))

    return process


def student(rho: ArrayLike, dof: float) -> Process:
    """AR(1) series times independent scales: Student's t margins."""

    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        draws = _ar1(rng, shape, rho)
        draws /= np.sqrt(rng.chisquare(dof, draws.shape) / dof)
        mean_scale = stats.chi2(dof).expect(lambda value: np.sqrt(dof / value))
        return Runs(draws, np.diag(dof / (dof - 2) + mean_scale**2 * (_time(rho) - 1)))

    return process


def indicators(rho: ArrayLike, prob: float) -> Process:
    """Whether AR(1) series lie below their ``prob`` quantile."""

    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        level = stats.norm.ppf(prob)
        correlation = np.asarray(rho) ** np.abs(np.arange(-5000, 5001))[:, None]
        both = prob - 2 * special.owens_t(level, np.sqrt((1 - correlation) / (1 + correlation)))
        return Runs((_ar1(rng, shape, rho) < level) - prob, np.diag((both - prob**2).sum(axis=0)))

    return process


def vector_ar(transition: np.ndarray, noise_root: np.ndarray) -> Process:
    """A VAR(1), reversible or not, whose innovations are ``noise_root`` times white noise."""

    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        size = len(transition)
        stationary = linalg.solve_discrete_lyapunov(transition, noise_root @ noise_root.T)
        noise = rng.standard_normal((shape[2], shape[0] * shape[1], size))
        draws = noise @ noise_root.T
        draws[0] = noise[0] @ np.linalg.cholesky(stationary).T
        for step in range(1, len(draws)):
            draws[step] += draws[step - 1] @ transition.T
        root = np.linalg.solve(np.eye(size) - transition, noise_root)
        return Runs(draws.swapaxes(0, 1).reshape(*shape, size), root @ root.T)

    return process


def gibbs(cov: np.ndarray, relaxation: float = 1.0) -> Process:
    """Systematic Gibbs sweeps over a normal target, over-relaxed if ``relaxation`` is above 1."""
    precision = np.linalg.inv(cov)
    diagonal = np.diag(precision)
    sweep = np.linalg.inv(np.tril(precision, -1) + np.diag(diagonal / relaxation))
    noise_root = sweep * np.sqrt(diagonal * (2 - relaxation) / relaxation)
    return vector_ar(np.eye(len(cov)) - sweep @ precision, noise_root)


def langevin(frequencies: ArrayLike, friction: float, step: float) -> Process:
    """Positions of underdamped Langevin dynamics: not Markov, and oscillating."""
    rates = [np.roots([1, friction, value**2]) for value in np.asarray(frequencies)]
    return arma(*[([1, 0.27], np.poly(np.exp(step * pair)).real.tolist()) for pair in rates])
