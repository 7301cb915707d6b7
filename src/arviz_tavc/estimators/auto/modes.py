"""Directions in which the TAVC is diagonal, from a rough estimate of the whole matrix.

The rough estimate is that of a VAR(1), y = Φx + e for neighbouring draws x and y:
(I - Φ)⁻¹ V (I - Φ)⁻ᵀ, with V the long-run covariance of the residuals e.
"""

import math
from typing import NamedTuple

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains, outer_sum, project, sums_of
from arviz_tavc.estimators.auto.periodogram import Pieces, assemble, ever_longer
from arviz_tavc.estimators.base import Basis, symmetric

_MOST_BATCHES = 4096
_TINY = 1e-9  # of a whitened variance; alternating or frozen chains leave exactly none
_MARGIN = 2  # a singular value of noise passes its edge by this much less than once in 1000 runs


class Modes(NamedTuple):
    """Uncorrelated combinations of the whitened draws, in columns, fastest first."""

    directions: np.ndarray
    rho: np.ndarray  # their lag-1 autocorrelations
    times: np.ndarray  # their autocorrelation times in the rough estimate


class _Neighbours(NamedTuple):
    """Moments over all pairs of neighbouring draws (x, y)."""

    products: np.ndarray  # the means of xx', yy' and yx'
    batch_sums: np.ndarray  # (chain, batch, column) of x beside y
    batch_counts: np.ndarray


def find_modes(chains: Chains, basis: Basis) -> Modes:
    """Diagonalise the TAVC of a VAR(1), amended where batch means show that it is wrong."""
    pairs = _read_neighbours(chains)
    axes, rho = _lag_one_modes(pairs.products, basis)
    onto_axes = basis.whiten @ axes
    earlier, later, lagged = onto_axes.T @ pairs.products @ onto_axes

    # Φ is diagonal on these axes, but for what makes the chain irreversible.
    n_pairs = int(pairs.batch_counts.sum())
    transition = np.diag(rho) + _irreversible_part(lagged, rho, n_pairs)

    # V is held as its inverse root. Residuals that are not white show it in their batch means.
    residual_covariance = later + transition @ (earlier @ transition.T - 2 * lagged.T)
    whiten_residuals = _inverse_root(symmetric(residual_covariance))
    residual_sums = project(pairs.batch_sums, np.vstack([-onto_axes @ transition.T, onto_axes]))
    for batches in ever_longer(residual_sums, pairs.batch_counts):
        whiten_residuals = _widened(whiten_residuals, batches)

    # Forming the TAVC itself, the inverse square of this, would lose half of the digits.
    inverse_root_of_tavc = (np.eye(basis.rank) - transition).T @ whiten_residuals
    rotation, inverse_root_times, _ = np.linalg.svd(inverse_root_of_tavc)
    times = np.maximum(inverse_root_times, _TINY) ** -2
    return Modes(axes @ rotation, rho @ rotation**2, times)


def _read_neighbours(chains: Chains) -> _Neighbours:
    size = max(4, math.ceil(len(chains.lengths) * int(chains.lengths.max()) / _MOST_BATCHES))

    def kernel(block: Block) -> tuple[np.ndarray, Pieces]:
        now, ahead = block.values[:, :-1], block.values[:, 1:]
        first, last = block.values[:, 0], block.values[:, -1]
        earlier = outer_sum(now, now)
        later = earlier + outer_sum(last, last) - outer_sum(first, first)
        products = np.stack([earlier, later, outer_sum(ahead, now)])
        if not now.size:  # the block is a chain's last draw
            return products, []
        sums = np.concatenate([sums_of(x, size, block.start) for x in (now, ahead)], axis=-1)
        return products, [(block.chains, block.start // size, sums)]

    products, pieces = chains.total(kernel, overlap=1)
    sums, counts = assemble(pieces, chains.lengths - 1, size)
    return _Neighbours(products / counts.sum(), sums, counts)


def _lag_one_modes(products: np.ndarray, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes on which the symmetric lag-1 correlation is diagonal, and its diagonal."""
    earlier, later, lagged = products
    # With the mean of both ends' covariances, as Burg takes it, correlations stay within ±1.
    axes = _inverse_root(basis.whitened(earlier + later) / 2)
    onto_axes = basis.whiten @ axes
    rho, rotation = np.linalg.eigh(symmetric(onto_axes.T @ lagged @ onto_axes))
    return axes @ rotation, rho.clip(_TINY - 1, 1 - _TINY)


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    variances, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(np.maximum(variances, _TINY))


def _irreversible_part(lagged: np.ndarray, rho: np.ndarray, n_pairs: int) -> np.ndarray:
    """The antisymmetric part, less the share of it that a reversible chain would show by chance."""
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
    noise_edge = (np.sqrt(rank) + np.sqrt(dof) + _MARGIN) ** 2  # after Marchenko and Pastur
    if sums_of_squares[-1] <= variance_elsewhere * noise_edge:
        return whiten  # the usual case, which needs no eigenvectors
    sums_of_squares, directions = np.linalg.eigh(white.T @ white)
    excess_variance = np.maximum(sums_of_squares / variance_elsewhere - noise_edge, 0) / dof
    return whiten @ directions / np.sqrt(1 + excess_variance)
