"""One-dimensional states for the solvers that keep a table.

A table cannot cover several continuous dimensions. There, each of the observable's slow and fast
modes is taken as the state of a chain of its own, which is exact for a reversible linear chain.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from arviz_tavc.estimators.autocovariance import cross_covariance
from arviz_tavc.estimators.base import from_eigen, symmetric
from arviz_tavc.estimators.poisson import mesh
from arviz_tavc.estimators.poisson.problem import Frame, Problem, combine


class Lines(NamedTuple):
    """Either one line, the state, for all the modes; or else a line for each."""

    modes: np.ndarray  # (rank, mode), orthogonal
    correlations: np.ndarray  # of each mode, at lag 1
    frame: Frame | None  # of the state that they share

    @classmethod
    def of(cls, problem: Problem) -> Self:
        chains, rank, frame, sample = problem
        pairs = chains.n_draws - len(chains.lengths)
        lag_one = cross_covariance(chains.select(np.arange(rank)), [1])[0] * chains.n_draws / pairs
        return cls.fitted(lag_one, chains.n_draws, frame, sample[:, rank:])

    @classmethod
    def fitted(cls, lag_one: np.ndarray, n_draws: int, frame: Frame, states: np.ndarray) -> Self:
        correlations, modes = np.linalg.eigh(symmetric(lag_one))
        width = len(frame.columns)
        shared = width == 1 or (width > 1 and mesh.distinct_states(frame(states)) is not None)
        return cls(modes, correlations.clip(-1, 1 - 1 / n_draws), frame if shared else None)

    @property
    def linear_times(self) -> np.ndarray:
        """The autocorrelation times, if the solution were linear."""
        return (1 + self.correlations) / (1 - self.correlations)

    @property
    def linear_tavc(self) -> np.ndarray:
        return from_eigen(self.linear_times, self.modes)

    @property
    def description(self) -> str:
        return "each mode" if self.frame is None else "the whole state"

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (..., observable and state) to positions (line, ...) and modes (line, ..., mode)."""
        rank = len(self.modes)
        modes = combine(values[..., :rank], self.modes)
        if self.frame is not None:
            return mesh.on_a_line(self.frame(values[..., rank:]))[None], modes[None]
        positions = np.moveaxis(modes, -1, 0)
        return positions, positions[..., None]

    def join(self, solutions: np.ndarray) -> np.ndarray:
        """From (line, draw, mode) back to (draw, whitened observable)."""
        return np.hstack(list(solutions)) @ self.modes.T

    def join_matrices(self, matrices: np.ndarray) -> np.ndarray:
        """From (line, mode, mode) to one matrix of the whitened observable."""
        return symmetric(self.modes @ linalg.block_diag(*matrices) @ self.modes.T)

    def own_points(self, given: int | np.ndarray | None, line: np.ndarray) -> np.ndarray | None:
        """Return the user's mesh or the discrete states, given some positions on a line."""
        if given is None:
            return mesh.distinct_states(line[:, None])
        return mesh.given_points(given, line, self.frame or Frame.identity(0))
