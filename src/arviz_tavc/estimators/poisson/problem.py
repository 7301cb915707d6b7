"""What the solvers of the Poisson equation share: settings, input, output, repairs and meshes."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from arviz_tavc._messages import check_choice, check_count, check_positive
from arviz_tavc.blocks.chains import Block, Chains, project
from arviz_tavc.estimators.base import Estimate, from_eigen
from arviz_tavc.estimators.between_chains import chain_scores, chance_limit

_BASES = ("auto", "cells", "polynomial", "fourier", "lagged")
_SOLVER_KEYWORDS = {
    "lstd": ("basis", "basis_size", "mesh"),
    "sa": ("mesh", "step_exponent"),
    "segments": ("mesh", "horizon"),
}

# The draws from which the mesh and the basis are laid out: about 10 for each discrete state.
_SUBSAMPLE_SIZE = 2048
_GOLDEN_RATIO_CONJUGATE = (np.sqrt(5) - 1) / 2
# A state counts as discrete up to this many values, each of which costs a feature.
_MAX_DISCRETE_STATES = 200
# Its values must also repeat this often on average, as rejections repeat a continuous state too.
_MIN_DRAWS_PER_STATE = 5
# Where a cell ends, as a share of the way to the next point. Draws often lie exactly half way,
# where rounding would decide.
CELL_EDGE = 0.5 + 1e-6

DISAGREEMENT_REPAIR = "raised to the variance between the chains' means"
CEILING_REPAIR = "an autocorrelation time above the number of draws was lowered to that"


@dataclass(frozen=True)
class Settings:
    """The solver and its keywords, None where not given. Pickles hold these fields."""

    solver: str = "lstd"
    basis: str | Callable[[np.ndarray], Any] | None = None
    basis_size: int | None = None
    mesh: Any = None
    step_exponent: float | None = None
    horizon: int | None = None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, _SOLVER_KEYWORDS)
        for name in (field.name for field in fields(self)[1:]):
            if getattr(self, name) is not None and name not in _SOLVER_KEYWORDS[self.solver]:
                solvers = [repr(key) for key, used in _SOLVER_KEYWORDS.items() if name in used]
                raise ValueError(
                    f"solver={self.solver!r} does not use {name}. Leave it out, or use "
                    f"{' or '.join(solvers)}."
                )
        if self.basis is not None and not callable(self.basis):
            check_choice("basis, if not a function,", self.basis, _BASES)
        if self.basis_size is not None:
            check_count("basis_size", self.basis_size)
            self._check_basis_uses("basis_size", ("polynomial", "fourier", "lagged"))
        if self.mesh is not None:
            object.__setattr__(self, "mesh", _checked_mesh(self.mesh))
            if self.solver == "lstd":
                self._check_basis_uses("mesh", ("cells", "fourier"))
        if self.step_exponent is not None:
            check_positive("step_exponent", self.step_exponent)
            if self.step_exponent > 1:
                raise ValueError(
                    "step_exponent must be at most 1, or the steps n ** -step_exponent have a "
                    f"finite sum; got {self.step_exponent!r}."
                )
        if self.horizon is not None:
            check_count("horizon, in draws,", self.horizon)

    def _check_basis_uses(self, name: str, bases: tuple[str, ...]) -> None:
        if self.basis not in bases:
            raise ValueError(f"{name} needs basis to be one of {', '.join(map(repr, bases))}.")


def _checked_mesh(mesh: Any) -> int | np.ndarray:
    if np.ndim(mesh) == 0:
        check_count("mesh, if not an array of points,", mesh, least=2)
        return int(mesh)
    points = np.array(mesh, float)
    is_vector = points.ndim == 1 and len(points) > 1 and np.isfinite(points).all()
    if not (is_vector and (np.diff(points) > 0).all()):
        raise ValueError("mesh must be a number of points, or two or more increasing points.")
    return points


@dataclass(frozen=True)
class Standardiser:
    """Picks the columns of a state that vary, and centres and scales them."""

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    separate: bool = False  # whether the state differs from the observable

    @classmethod
    def identity(cls, width: int, separate: bool = False) -> "Standardiser":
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
    standardise: Standardiser
    sample: np.ndarray  # (draw, column), from all over the run


class Solution(NamedTuple):
    """The estimated TAVC of the whitened observable, and the Poisson solution h."""

    estimate: Estimate
    at: Callable[[np.ndarray], np.ndarray]  # evaluates h at rows like those of `Problem.sample`


def matmul(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``values @ matrix``. For one column a plain product is several times faster."""
    return values * matrix[0] if len(matrix) == 1 else project(values, matrix)


def subsample(chains: Chains) -> np.ndarray:
    """Return draws from all over each chain, at irregular steps so as not to alias a period."""
    longest, wanted = int(chains.lengths.max()), -(-_SUBSAMPLE_SIZE // len(chains.lengths))
    indices = np.arange(longest if longest <= wanted else 0)
    if not indices.size:
        indices = np.unique((np.arange(wanted) * _GOLDEN_RATIO_CONJUGATE % 1 * longest).astype(int))

    def picked(block: Block) -> dict[tuple[int, int], np.ndarray]:
        inside = indices[(indices >= block.start) & (indices < block.start + block.size)]
        rows = enumerate(block.values[:, inside - block.start], block.first_chain)
        return {(chain, block.start): values for chain, values in rows}

    partials = chains.total(picked)
    return np.concatenate([partials[key] for key in sorted(partials)])


def repair_estimate(estimate: Estimate, chain_means: np.ndarray, lengths: np.ndarray) -> Estimate:
    """Bound a whitened estimate by the number of draws, and by the spread of the chains' means.

    Transitions inside a chain cannot tell how long it would take to reach another chain's mode, so
    the spread between the whitened `chain_means` is added wherever it is beyond chance.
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


def as_scalar(state: np.ndarray) -> np.ndarray:
    """Map (..., column) states to one number each, so that distinct discrete states stay apart."""
    if state.shape[-1] == 1:
        return state[..., 0]
    weights = np.exp(np.arange(state.shape[-1]) / state.shape[-1])  # rationally independent
    return np.einsum("...s,s->...", state, weights)


def discrete_states(sample: np.ndarray) -> np.ndarray | None:
    """Return the distinct values of `as_scalar` in a sample, or None if it is not discrete."""
    values = np.unique(as_scalar(sample))
    values = values[np.diff(values, prepend=-np.inf) > 1e-12 * np.ptp(values)]
    max_states = min(_MAX_DISCRETE_STATES, max(len(sample) // _MIN_DRAWS_PER_STATE, 2))
    return values if 2 <= len(values) <= max_states else None


def quantile_points(values: np.ndarray, count: int) -> np.ndarray:
    """Return the medians of `count` cells of equal probability."""
    return np.unique(np.quantile(values, (np.arange(count) + 0.5) / count))


def given_points(
    mesh: int | np.ndarray, values: np.ndarray, standardise: Standardiser
) -> np.ndarray:
    """Return the user's points standardised like `values`, or that many equidistant points."""
    if isinstance(mesh, int):
        margin = 0 if np.ptp(values) else 1
        return np.linspace(values.min() - margin, values.max() + margin, mesh)
    if len(standardise.columns) != 1:
        raise ValueError(
            "A mesh of points needs a state of one parameter that varies. "
            "Choose one, or leave mesh out."
        )
    return (mesh - standardise.centre) / standardise.scale


def nearest(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of the point nearest to each value."""

    return np.searchsorted(points[:-1] + np.diff(points) * CELL_EDGE, values)
