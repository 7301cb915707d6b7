"""The subspace that the draws span, as far as their precision can tell."""

from collections.abc import Callable

import numpy as np

from arviz_tavc.estimators.estimate import Basis

_EPSILON = np.finfo(float).eps
_ARITHMETIC = 100 * _EPSILON  # the error of a correlation matrix's eigenvalues, over the largest
_MOST_NOISE = 1e-3  # of a column's variance; coarser values are discrete, not rounded
_NULL_SHARE = 0.1  # a direction is null if rounding explains this much of its variance


def find_basis(
    covariance: np.ndarray, scale: np.ndarray, examples: Callable[[], np.ndarray]
) -> Basis:
    """Whiten the covariance of draws / scale, leaving out the directions that hold only rounding.

    `examples()` gives a few raw draws as (draw, param), and is called only near dependence.
    """
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    values, vectors = np.linalg.eigh(correlation)
    noise = np.full(len(sd), _ARITHMETIC * values[-1])
    if values[0] * _NULL_SHARE < _MOST_NOISE:
        noise += rounding_share(examples(), sd * scale)
    if values[0] * _NULL_SHARE > noise.max():
        whiten, colour = vectors / np.sqrt(values), (vectors * np.sqrt(values)).T
    else:
        whiten, colour = _without_noise(correlation, noise)
    return Basis(whiten / sd[:, None], colour * sd, scale)


def _without_noise(correlation: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise signal and noise together, and keep the directions where signal dominates."""
    values, vectors = np.linalg.eigh(correlation + np.diag(noise))
    root = vectors / np.sqrt(np.maximum(values, noise.min() / 2))
    noise_share, directions = np.linalg.eigh((root.T * noise) @ root)
    kept = noise_share < _NULL_SHARE
    whiten = root @ directions[:, kept] / np.sqrt(1 - noise_share[kept])
    return whiten, whiten.T @ correlation


def rounding_share(examples: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the variance that storage added to each column, over the column's own."""
    magnitude = abs(examples)
    with np.errstate(over="ignore", under="ignore"):
        single = (examples.astype(np.float32) == examples).all(axis=0)
    whole = (examples == np.rint(examples)).all(axis=0)
    epsilon = np.where(single & ~whole, np.finfo(np.float32).eps, _EPSILON)
    top = magnitude.max(axis=0)
    top = np.where(top > 0, top, sd)
    steps = [epsilon * top]
    # Text keeps a number of significant digits, `round` a number of decimals.
    for reference in (np.where(magnitude > 0, magnitude, top), top[None]):
        unit = 10.0 ** np.floor(np.log10(reference).clip(min=-290))
        step = _decimal_step(examples / unit, epsilon) * unit.max(axis=0)
        # Few digits are a discrete variable's own, unless the steps are fine for its spread.
        is_rounding = (step <= 1.01e-5 * top) | ((step <= sd / 30) & ~whole)
        steps.append(np.where(is_rounding, step, 0))
    return np.minimum((np.max(steps, axis=0) / sd) ** 2 / 12, _MOST_NOISE)


def _decimal_step(values: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
    """Return the largest power of ten, up to 1, that divides a whole column; 0 if there is none."""
    steps = 10.0 ** -np.arange(12)
    counts = values / steps[:, None, None]
    tolerance = np.maximum(epsilon, 8 * _EPSILON) * abs(counts)
    divides = (abs(counts - np.rint(counts)) <= tolerance).all(axis=1)
    return (steps[:, None] * divides).max(axis=0)
