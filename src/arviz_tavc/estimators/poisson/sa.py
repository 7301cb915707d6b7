"""Stochastic approximation: each transition moves a table of the solution a step towards
g(X[t]) + h(X[t + 1]) (Blomerus 2021, section 5.3).
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from arviz_tavc.estimators.base import Estimate
from arviz_tavc.estimators.poisson import compiled, mesh
from arviz_tavc.estimators.poisson.lines import Lines
from arviz_tavc.estimators.poisson.problem import Problem, Solution, positive
from arviz_tavc.estimators.poisson.settings import Settings

# In standard deviations: close together in the bulk, yet reaching far into heavy tails.
_AUTOMATIC_POINTS = np.sinh(np.linspace(-4, 4, 33))
_CAUTION = 10  # the starting table is worth this many autocorrelation times of visits
_RESOLUTION = 0.3  # of a nearest-point mesh, in root mean square moves: a bias of 1.5%
_MOST_POINTS = 2000


class Table(NamedTuple):
    """The recursion's state on one line. Its arrays are updated in place."""

    points: np.ndarray
    solution: np.ndarray  # (point, mode)
    visits: np.ndarray
    mean: np.ndarray  # running, of the modes
    mass: np.ndarray  # visits @ solution
    total: np.ndarray  # the sum of g h', with h at the next draw or, as Blomerus has it, the same
    seen: np.ndarray  # the draws in the running mean
    gain: np.ndarray

    @classmethod
    def at(cls, points: np.ndarray, solution: np.ndarray, count: float, gain: float) -> Self:
        visits, (mean, mass) = np.zeros(len(points)), np.zeros((2, solution.shape[1]))
        total = np.zeros((len(mean), len(mean)))
        return cls(points, solution, visits, mean, mass, total, np.array([count]), np.array([gain]))

    def learn(self, positions: np.ndarray, observed: np.ndarray, exponent: float | None) -> None:
        """Take the transitions between consecutive draws of one chain."""
        stretch = (np.require(x, float, ["C", "W"]) for x in (positions, observed))
        count, gain = float(self.seen[0]), float(self.gain[0])
        width = None if len(self.mean) == 1 else len(self.mean)
        steps = count, gain, _CAUTION * gain, float(exponent or 0)
        compiled.sweep()(*stretch, *self[:6], *steps, width)
        self.seen[0] += len(positions) - 1

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        centred = self.solution - self.visits @ self.solution / max(self.visits.sum(), 1)
        return np.stack([np.interp(positions, self.points, column) for column in centred.T], -1)


def solve(problem: Problem, settings: Settings, stretches: Iterable[np.ndarray]) -> Solution:
    """Learn from (draw, column) `stretches`, which hold each transition once."""
    lines, n_draws = Lines.of(problem), problem.chains.n_draws
    tables = start(lines, problem.sample, n_draws, settings)
    for values in stretches:
        learn(tables, lines, values, settings)
    totals = np.stack([table.total for table in tables])
    matrix = lines.join_matrices(totals) / (n_draws - len(problem.chains.lengths))
    details = {"states": lines.description, "mesh": len(tables[0].points)}
    estimate = estimate_of(matrix, lines.linear_tavc, n_draws, settings, details)
    return Solution(estimate, lambda values: evaluate(tables, lines, values))


def start(lines: Lines, sample: np.ndarray, n_draws: int, settings: Settings) -> list[Table]:
    """Begin at the linear solution and the known mean or, with Blomerus' steps, at zero."""
    tables, thesis = [], settings.step_exponent is not None
    positions, observed = lines.split(sample)
    memories = (1 / (1 - lines.correlations)).reshape(len(positions), -1)
    for line, modes, memory in zip(positions, observed, memories, strict=True):
        points = lines.own_points(settings.mesh, line)
        if points is None:
            points = _equidistant(line, memory.max()) if thesis else _automatic(line)
        if thesis:
            tables.append(Table.at(points, np.zeros((len(points), len(memory))), 0.0, 1.0))
        else:
            linear = _at_points(points, line, modes) * memory
            tables.append(Table.at(points, linear, float(n_draws), 2 * max(memory.max(), 1)))
    return tables


def learn(tables: list[Table], lines: Lines, values: np.ndarray, settings: Settings) -> None:
    for table, positions, observed in zip(tables, *lines.split(values), strict=True):
        table.learn(positions, observed, settings.step_exponent)


def evaluate(tables: list[Table], lines: Lines, values: np.ndarray) -> np.ndarray:
    positions, _ = lines.split(values)
    return lines.join(np.stack([table(x) for table, x in zip(tables, positions, strict=True)]))


def estimate_of(
    products: np.ndarray, linear: np.ndarray, n_draws: int, settings: Settings, details: dict
) -> Estimate:
    """From the whitened mean of g h'. The degrees of freedom are those of a linear solution."""
    covariance = np.eye(len(products)) * (1 if settings.step_exponent is None else -1)
    matrix, repair = positive(2 * products + covariance, linear)
    time = max(np.trace(matrix), np.trace(linear)) / len(matrix)
    return Estimate(matrix, n_draws / (1 + 2 * time), details | {"fallback": repair})


def _automatic(line: np.ndarray) -> np.ndarray:
    return line.mean() + (line.std() or 1) * _AUTOMATIC_POINTS


def _equidistant(line: np.ndarray, memory: float) -> np.ndarray:
    sd = line.std() or 1
    width = _RESOLUTION * sd * np.sqrt(2 / max(memory, 2))
    low, high = line.min() - sd, line.max() + sd
    return np.linspace(low, high, min(int((high - low) / width) + 2, _MOST_POINTS))


def _at_points(points: np.ndarray, line: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Interpolate the modes, from their means in the cells that the sample visits."""
    cells = mesh.nearest(points, line)
    counts = np.bincount(cells)
    place, *values = (
        np.bincount(cells, x)[counts > 0] / counts[counts > 0] for x in (line, *modes.T)
    )
    return np.stack([np.interp(points, place, value) for value in values], axis=-1)
