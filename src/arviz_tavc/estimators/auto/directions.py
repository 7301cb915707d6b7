"""The directions in which the TAVC is diagonal, and the bias from finding them in the same draws.

They are the eigendirections of a rough estimate of the whole matrix, relative to the sample
covariance. The rough estimate is that of a VAR(1), y = Φx + e for neighbouring draws x and y:
(I - Φ)⁻¹ V (I - Φ)⁻ᵀ, with V the long-run covariance of the residuals e.

The formulas for the bias come from perturbation theory for independent AR(1) series, to first order
in parameters / draws. In each of their matrices, entry (i, j) is the effect of direction j on i.
"""

import math
from typing import NamedTuple

import numpy as np

from arviz_tavc.blocks.chains import (
    BatchSums,
    Block,
    Chains,
    assemble_sums,
    outer_sum,
    project,
    sums_of,
)
from arviz_tavc.estimators.auto.periodogram import growing_batches
from arviz_tavc.estimators.base import Basis, symmetric

_MAX_BATCHES = 4096  # of the residuals; more would cost memory and time
_MIN_BATCH_SIZE = 4  # the smallest batches of residuals that are compared with white noise
_TINY = 1e-9  # a floor on whitened variances, which are 0 for alternating or frozen chains
# A singular value of noise passes the Marchenko-Pastur edge by this in under 1 run of 1000.
_SINGULAR_VALUE_MARGIN = 2
# Times the noise, this is added to a squared gap between eigenvalues. Two directions with no gap
# then mix half and half, where first-order theory would diverge.
_GAP_SOFTENING = 2
# First order pulls the eigenvalues together too far, and finds too little of the other effects. In
# benchmarks/calibration.py this one factor keeps 95% regions at 95% up to a few hundred parameters.
_HIGHER_ORDER_FACTOR = 1.25


class Eigendirections(NamedTuple):
    """Uncorrelated combinations of the whitened draws, fastest first."""

    vectors: np.ndarray  # one in each column
    rho: np.ndarray  # their lag-1 autocorrelations
    times: np.ndarray  # their autocorrelation times in the rough estimate


class Bias(NamedTuple):
    """The correction for one effect of fitting the directions to the draws."""

    correction: np.ndarray  # a factor for each direction's autocorrelation time
    inflation: float  # the share by which Hotelling's statistic is too large even so


class _Neighbours(NamedTuple):
    """Moments over all pairs of neighbouring draws (x, y)."""

    products: np.ndarray  # the means of xx', yy' and yx'
    batch_sums: np.ndarray  # (chain, batch, column) of x beside y
    batch_counts: np.ndarray


def find_eigendirections(chains: Chains, basis: Basis) -> Eigendirections:
    """Diagonalise the TAVC of a VAR(1), amended where batch means show that it is wrong."""
    pairs = _read_neighbours(chains)
    axes, rho = _lag_one_axes(pairs.products, basis)
    onto_axes = basis.whiten @ axes
    earlier, later, lagged = onto_axes.T @ pairs.products @ onto_axes

    # Φ is diagonal on these axes, but for what makes the chain irreversible.
    n_pairs = int(pairs.batch_counts.sum())
    transition = np.diag(rho) + _irreversible_part(lagged, rho, n_pairs)

    # V is held as its inverse root. Residuals that are not white show it in their batch means.
    residual_covariance = later + transition @ (earlier @ transition.T - 2 * lagged.T)
    whiten_residuals = _inverse_root(symmetric(residual_covariance))
    residual_sums = project(pairs.batch_sums, np.vstack([-onto_axes @ transition.T, onto_axes]))
    for batches in growing_batches(residual_sums, pairs.batch_counts):
        whiten_residuals = _widened(whiten_residuals, batches)

    # Forming the TAVC itself, the inverse square of this, would lose half of the digits.
    inverse_root_of_tavc = (np.eye(basis.rank) - transition).T @ whiten_residuals
    rotation, inverse_root_times, _ = np.linalg.svd(inverse_root_of_tavc)
    times = np.maximum(inverse_root_times, _TINY) ** -2
    return Eigendirections(axes @ rotation, rho @ rotation**2, times)


def _read_neighbours(chains: Chains) -> _Neighbours:
    padded_draws = len(chains.lengths) * int(chains.lengths.max())
    size = max(_MIN_BATCH_SIZE, math.ceil(padded_draws / _MAX_BATCHES))

    def kernel(block: Block) -> tuple[np.ndarray, BatchSums]:
        now, ahead = block.values[:, :-1], block.values[:, 1:]
        first, last = block.values[:, 0], block.values[:, -1]
        squares = outer_sum(block.values, block.values)
        earlier, later = squares - outer_sum(last, last), squares - outer_sum(first, first)
        products = np.array([earlier, later, outer_sum(ahead, now)])
        if not now.size:  # the block is a chain's last draw
            return products, []
        sums = np.concatenate([sums_of(x, size, block.start) for x in (now, ahead)], axis=-1)
        return products, [(block.chains, block.start // size, sums)]

    products, pieces = chains.total(kernel, overlap=1)
    sums, counts = assemble_sums(pieces, chains.lengths - 1, size)
    return _Neighbours(products / counts.sum(), sums, counts)


def _lag_one_axes(products: np.ndarray, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes on which the symmetric lag-1 correlation is diagonal, and its diagonal."""
    earlier, later, lagged = products
    # With the mean of both ends' covariances, as in Burg's method, correlations stay within ±1.
    axes = _inverse_root(basis.whitened(earlier + later) / 2)
    onto_axes = basis.whiten @ axes
    rho, rotation = np.linalg.eigh(symmetric(onto_axes.T @ lagged @ onto_axes))
    return axes @ rotation, rho.clip(_TINY - 1, 1 - _TINY)


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix that whitens `covariance`."""
    variances, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(np.maximum(variances, _TINY))


def _irreversible_part(lagged: np.ndarray, rho: np.ndarray, n_pairs: int) -> np.ndarray:
    """Return the antisymmetric part, less the share that a reversible chain shows by chance."""
    antisymmetric = (lagged - lagged.T) / 2
    null_variance = (2 - rho**2 - rho[:, None] ** 2) / (4 * n_pairs)
    chi_square, by_chance = (antisymmetric**2 / null_variance).sum(), len(rho) * (len(rho) - 1)
    return antisymmetric * (1 - by_chance / chi_square if chi_square > by_chance else 0)


def _widened(whiten: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Widen a covariance, given by its whitening, where batches vary more than noise explains.

    Only its shape matters, so the batches are first scaled by their spread in the other directions.
    """
    dof, rank = len(batches) - 1, len(whiten)
    white = batches @ whiten
    sums_of_squares = np.linalg.eigvalsh(white.T @ white if dof >= rank else white @ white.T)
    variance_elsewhere = 1.0
    if dof > 1:
        dof_elsewhere = max((rank - 1) * (dof - 1), 1)
        variance_elsewhere = max(sums_of_squares[:-1].sum() / dof_elsewhere, 1)
    noise_edge = (np.sqrt(rank) + np.sqrt(dof) + _SINGULAR_VALUE_MARGIN) ** 2
    if sums_of_squares[-1] <= variance_elsewhere * noise_edge:
        return whiten  # the usual case, which needs no eigenvectors
    sums_of_squares, directions = np.linalg.eigh(white.T @ white)
    excess_variance = np.maximum(sums_of_squares / variance_elsewhere - noise_edge, 0) / dof
    return whiten @ directions / np.sqrt(1 + excess_variance)


def eigenvalue_repulsion(times: np.ndarray, n_draws: int) -> Bias:
    """Correct the increasing autocorrelation `times` for noise, which pushes eigenvalues apart.

    Noise also mixes the directions. That inflates Hotelling's statistic, because a fast direction's
    true autocorrelation time rises with its admixture of slow ones.
    """
    from scipy.optimize import isotonic_regression

    log_times = np.log(times)
    admixture = _admixture(_lag_one_correlation(times), n_draws)

    # Pull each pair back together, and level the eigenvalues that would change places.
    pull = ((admixture + admixture.T) * _differences(log_times)).sum(axis=1) / _HIGHER_ORDER_FACTOR
    shrunk = isotonic_regression(log_times + pull).x

    # The remaining terms are even in the difference, and vanish unless the eigenvalues differ.
    log_ratios = _differences(shrunk)
    corrected = shrunk + ((admixture - admixture.T) * log_ratios).sum(axis=1)
    excess_time = (admixture * (np.expm1(log_ratios) - log_ratios)).sum(axis=1)
    return Bias(np.exp(corrected - log_times), _HIGHER_ORDER_FACTOR * float(excess_time.mean()))


def _admixture(rho: np.ndarray, n_draws: int) -> np.ndarray:
    """Return the share of true direction j in fitted direction i: noise over squared gap."""
    rho_i, rho_j = rho[:, None], rho
    covariance_noise = (1 - rho_i**2) * (1 + rho_j**2 - 2 * rho_i * rho_j)
    covariance_noise /= 2 * n_draws * (1 - rho_i * rho_j)
    return covariance_noise / ((rho_j - rho_i) ** 2 + _GAP_SOFTENING * covariance_noise)


def chance_correlation(times: np.ndarray, n_draws: int) -> Bias:
    """Correct for whitening, which regresses out what independent series share by chance.

    Hotelling's statistic is inflated by the summed variance of a direction's sample correlations
    with the others, each (1 + ρρ') / (N (1 - ρρ')) by Bartlett's (1935) formula.
    """
    rho = _lag_one_correlation(times)
    regressed_out = 1 / (n_draws * (1 - np.outer(rho, rho)))
    np.fill_diagonal(regressed_out, 0)
    lost_share = regressed_out.sum(axis=1)
    correlation_variance = 2 * lost_share.mean() - (len(rho) - 1) / n_draws
    return Bias(1 + _HIGHER_ORDER_FACTOR * lost_share, float(correlation_variance))


def _lag_one_correlation(times: np.ndarray) -> np.ndarray:
    """Return the coefficients of the AR(1) series that have these autocorrelation times."""
    return (times - 1) / (times + 1)


def _differences(values: np.ndarray) -> np.ndarray:
    """Return the matrix of values[j] - values[i]."""
    return values - values[:, None]
