"""Directions in which the TAVC is diagonal, from a rough estimate of the whole matrix."""

from typing import NamedTuple

import numpy as np

from arviz_tavc.estimators.auto.batches import Pieces, assemble, ever_longer
from arviz_tavc.estimators.blocks import Block, Chains, outer_sum, project, sums_of
from arviz_tavc.estimators.estimate import Basis, symmetric

_MOST_BATCHES = 4096
_TINY = 1e-9  # of a whitened variance; alternating or frozen chains leave exactly none
_MARGIN = 2  # a singular value of noise passes its edge by this much less than once in 1000 runs


class Modes(NamedTuple):
    """Uncorrelated combinations of the whitened draws, in columns, fastest first."""

    directions: np.ndarray
    rho: np.ndarray  # their lag-1 autocorrelations
    times: np.ndarray  # their autocorrelation times in the rough estimate


def find_modes(chains: Chains, basis: Basis) -> Modes:
    """Diagonalise the TAVC of a VAR(1), amended where batch means show that it is wrong."""
    products, sums, counts = _read_pairs(chains)
    n_pairs = int(counts.sum())

    # Whiten by the mean of both ends' covariances, as Burg does, and turn to the lag-1 modes.
    axes = _inverse_root(basis.whitened(products[0] + products[1]) / 2)
    onto = basis.whiten @ axes
    rho, turn = np.linalg.eigh(symmetric(onto.T @ products[2] @ onto))
    axes, onto, rho = axes @ turn, onto @ turn, rho.clip(_TINY - 1, 1 - _TINY)
    earlier, later, lagged = onto.T @ products @ onto

    transition = np.diag(rho) + _circulation(lagged, rho, n_pairs)
    unexplained = later + transition @ (earlier @ transition.T - 2 * lagged.T)
    whiten = _inverse_root(symmetric(unexplained))
    residuals = project(sums, np.vstack([-onto @ transition.T, onto]))
    for batches in ever_longer(residuals, counts):
        whiten = _widened(whiten, batches)

    # This is a root of the inverse of the TAVC, whose square would lose half of the digits.
    turn, roots, _ = np.linalg.svd((np.eye(basis.rank) - transition).T @ whiten)
    return Modes(axes @ turn, rho @ turn**2, np.maximum(roots, _TINY) ** -2)


def _read_pairs(chains: Chains) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over pairs of neighbours (x, y): the means of xx', yy' and yx'; batch sums of (x, y)."""
    size = max(4, -(-len(chains.lengths) * int(chains.lengths.max()) // _MOST_BATCHES))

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

    products, pieces = chains.total(kernel, halo=1)
    sums, counts = assemble(pieces, chains.lengths - 1, size)
    return products / counts.sum(), sums, counts


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    variances, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(np.maximum(variances, _TINY))


def _circulation(lagged: np.ndarray, rho: np.ndarray, n_pairs: int) -> np.ndarray:
    """The antisymmetric part, less the share of it that a reversible chain would show by chance."""
    part = (lagged - lagged.T) / 2
    variance = (2 - rho**2 - rho[:, None] ** 2) / (4 * n_pairs)
    seen, chance = (part**2 / variance).sum(), len(rho) * (len(rho) - 1)
    return part * (1 - chance / seen if seen > chance else 0)


def _widened(whiten: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Widen a covariance, given by its whitening, where batches vary more than noise explains.

    Only its shape matters, so the batches are first scaled by their spread in the other directions.
    """
    dof, rank = len(batches) - 1, len(whiten)
    white = batches @ whiten
    squares = np.linalg.eigvalsh(white.T @ white if dof >= rank else white @ white.T)
    elsewhere = max(squares[:-1].sum() / max((rank - 1) * (dof - 1), 1), 1) if dof > 1 else 1
    edge = (np.sqrt(rank) + np.sqrt(dof) + _MARGIN) ** 2
    if squares[-1] <= elsewhere * edge:  # the usual case, which needs no eigenvectors
        return whiten
    squares, vectors = np.linalg.eigh(white.T @ white)
    return whiten @ vectors / np.sqrt(1 + np.maximum(squares / elsewhere - edge, 0) / dof)
