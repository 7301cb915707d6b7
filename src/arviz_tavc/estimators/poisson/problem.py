"""What a solver of the Poisson equation is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains, project
from arviz_tavc.estimators.base import Estimate, from_eigen
from arviz_tavc.estimators.between_chains import chain_scores, chance_limit

_SAMPLE_DRAWS = 2048
_GOLDEN = (np.sqrt(5) - 1) / 2

DISAGREEMENT_REPAIR = "raised to the variance between the chains' means"
CEILING_REPAIR = "an autocorrelation time above the number of draws was lowered to that"
LINEAR_REPAIR = "where the estimate was not positive, the linear solution's was taken"


class Frame(NamedTuple):
    """The columns of a state that vary, and how to bring them to order 1."""

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    separate: bool = False  # from the observable

    @classmethod
    def identity(cls, width: int, separate: bool = False) -> "Frame":
        return cls(np.arange(width), np.zeros(width), np.ones(width), separate)

    def __call__(self, state: np.ndarray) -> np.ndarray:
        width = len(self.columns)
        leading = not width or self.columns[-1] == width - 1  # then a view will do
        centred = (state[..., :width] if leading else state[..., self.columns]) - self.centre
        centred *= 1 / self.scale
        return centred


class Problem(NamedTuple):
    """Draws whose first `rank` columns are the whitened observable, and the rest the state."""

    chains: Chains
    rank: int
    frame: Frame
    sample: np.ndarray  # (draw, column), from all over the run


class Solution(NamedTuple):
    estimate: Estimate
    at: Callable[[np.ndarray], np.ndarray]  # from rows like the sample's to the solution there


def combine(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`values @ matrix`. For one column a plain product is several times faster than BLAS."""
    return values * matrix[0] if len(matrix) == 1 else project(values, matrix)


def take_sample(chains: Chains) -> np.ndarray:
    """Return some draws of every chain, at irregular steps lest they miss a periodic state."""
    longest, wanted = int(chains.lengths.max()), -(-_SAMPLE_DRAWS // len(chains.lengths))
    places = np.arange(longest if longest <= wanted else 0)
    if not places.size:
        places = np.unique((np.arange(wanted) * _GOLDEN % 1 * longest).astype(int))

    def picked(block: Block) -> dict[tuple[int, int], np.ndarray]:
        own = places[(places >= block.start) & (places < block.start + block.size)]
        rows = enumerate(block.values[:, own - block.start], block.first_chain)
        return {(chain, block.start): values for chain, values in rows}

    partials = chains.total(picked)
    return np.concatenate([partials[key] for key in sorted(partials)])


def positive(matrix: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, str]:
    """Replace the eigenvalues that are not positive by the variance that `linear` gives there."""
    times, directions = np.linalg.eigh(matrix)
    if times[0] > 0:
        return matrix, ""
    substitutes = np.einsum("ik,ij,jk->k", directions, linear, directions)
    return from_eigen(np.where(times > 0, times, substitutes), directions), LINEAR_REPAIR


def guarded(estimate: Estimate, chain_means: np.ndarray, lengths: np.ndarray) -> Estimate:
    """Hold a whitened estimate to what the chains' whitened means show.

    Transitions inside a chain cannot tell how long it would take to reach another chain's mode.
    """
    matrix, dof, details = estimate
    rank, n_chains, n_draws = len(matrix), len(lengths), int(lengths.sum())
    repairs = [details.get("fallback", "")]
    times, directions = np.linalg.eigh(matrix)
    if times[-1] > n_draws:
        repairs.append(CEILING_REPAIR)
    matrix = from_eigen(times.clip(0, n_draws), directions)
    root = directions * np.sqrt(times.clip(1 / n_draws, n_draws))
    scores = np.linalg.solve(root, chain_scores(chain_means, lengths).T)
    axes, spread, _ = np.linalg.svd(scores, full_matrices=False)
    apart = spread**2 > chance_limit(rank, n_chains - 1)
    if n_chains > 1 and apart.any():
        matrix = matrix + from_eigen(spread[apart] ** 2 / (n_chains - 1), root @ axes[:, apart])
        repairs.append(DISAGREEMENT_REPAIR)
    dof = min(dof, n_draws / (1 + 2 * np.trace(matrix) / rank))
    fallback = "; ".join(filter(None, repairs))
    return Estimate(matrix, dof, {**details, "fallback": fallback})
