"""The sample covariance, and the subspace that the draws span."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_tavc._messages import check_count
from arviz_tavc.analysis.column_stats import ColumnStats, column_stats, standardise
from arviz_tavc.blocks.chains import Block, Chains, draw_sums, outer_sum
from arviz_tavc.blocks.source import Source
from arviz_tavc.estimators.base import Basis
from arviz_tavc.estimators.split_chains import SplitChainMeans, total_with_split_means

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


MAX_PARAMS = 5000


class Moments(NamedTuple):
    """All that a joint result needs beside the estimate."""

    labels: np.ndarray
    stats: ColumnStats
    covariance: np.ndarray  # of the usable columns, standardised
    basis: Basis  # of rank 0 if no column is usable
    within: np.ndarray | None = None  # each chain's own covariance, where that is cheap

    def unwhiten(self) -> np.ndarray:
        """Return the (rank, column) map from whitened to centred draws; 0 for unusable columns."""
        matrix = np.zeros((self.basis.rank, len(self.stats.usable)))
        matrix[:, self.stats.usable] = self.basis.colour * self.basis.scale
        return matrix

    def loading(self, direction: np.ndarray | None) -> np.ndarray:
        """Express a whitened direction as weights on the usable columns, at unit variance."""
        if direction is None:
            return np.full(len(self.covariance), np.nan)
        weights = self.basis.whiten @ direction * np.sqrt(np.diag(self.covariance))
        return weights / np.linalg.norm(weights) * np.sign(weights[np.argmax(abs(weights))])


def check_width(n_params: int, max_params: int = MAX_PARAMS) -> None:
    check_count("max_params", max_params)
    if n_params > max_params:
        raise ValueError(
            f"A joint estimate for {n_params:,} parameters needs matrices of "
            f"{8 * n_params**2 / 1e9:.2g} GB each. Choose at most {max_params:,} with var_names, "
            "use ess and mcse, which take one parameter at a time, or raise max_params."
        )


class Scatter(NamedTuple):
    """What the first two passes find, of the usable columns, standardised."""

    stats: ColumnStats
    chains: Chains
    covariance: np.ndarray
    within: np.ndarray | None
    profile: SplitChainMeans | None
    examples: Callable[[], np.ndarray]  # a few raw (draw, column) values

    def without(self, left_out: np.ndarray) -> "Scatter":
        kept = np.flatnonzero(~left_out)
        return Scatter(
            self.stats.without(left_out),
            self.chains.select(kept),
            self.covariance[np.ix_(kept, kept)],
            None if self.within is None else self.within[:, kept[:, None], kept],
            None,
            lambda: self.examples()[:, kept],
        )

    def moments(self, labels: np.ndarray) -> Moments:
        scale = self.stats.scale[self.stats.usable]
        basis = Basis(self.covariance, self.covariance, scale)
        if scale.size:
            basis = find_basis(self.covariance, scale, self.examples)
        return Moments(labels, self.stats, self.covariance, basis, self.within)


def measure(source: Source) -> Scatter:
    stats = column_stats(source)
    usable = source.select(np.flatnonzero(stats.usable))
    examples = partial(_examples, usable)
    if not usable.n_params:
        return Scatter(stats, usable, np.empty((0, 0)), None, None, examples)
    chains = standardise(source, stats)
    return Scatter(stats, chains, *_covariances(chains), examples)


def measure_source(source: Source, labels: np.ndarray) -> tuple[Moments, Chains]:
    """Return the moments, and the usable columns standardised for an estimator."""
    scatter = measure(source)
    return scatter.moments(labels), scatter.chains


def _examples(source: Source) -> np.ndarray:
    return source.read(slice(1), slice(min(64, source.lengths[0])))[0]


def _covariances(chains: Chains) -> tuple[np.ndarray, np.ndarray | None, SplitChainMeans | None]:
    """Return the covariance of all draws and, where that is cheap and telling, of each chain."""
    lengths, n_draws, n_params = chains.lengths, chains.n_draws, chains.n_params
    by_chain = 1 < len(lengths) <= min(64, 2**20 // n_params**2) and lengths.min() >= 10 * n_params

    def products(block: Block) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        groups = enumerate(block.values, block.first_chain) if by_chain else [(0, block.values)]
        return {key: (outer_sum(x, x), draw_sums(x.reshape(-1, n_params))) for key, x in groups}

    partials, profile = total_with_split_means(chains, products)
    squares, sums = (np.stack([partials[key][i] for key in sorted(partials)]) for i in (0, 1))
    residual = sums.sum(axis=0)  # what rounding left of the mean
    covariance = (squares.sum(axis=0) - np.outer(residual, residual) / n_draws) / (n_draws - 1)
    if not by_chain:
        return covariance, None, profile
    means = sums / lengths[:, None]
    within = squares / lengths[:, None, None] - means[:, :, None] * means[:, None, :]
    return covariance, within, profile
