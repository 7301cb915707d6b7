"""The solvers that tabulate the Poisson solution on a mesh (Blomerus 2021, chapter 5).

`solve_segments` averages the observable's sum over the segments that start in each cell (section
5.1). `solve_sa` is stochastic approximation: each transition moves the table a step towards
g(X[t]) + h(X[t + 1]) (section 5.3).
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from arviz_tavc._messages import require
from arviz_tavc.blocks.chains import Block
from arviz_tavc.estimators.autocovariance import autocovariance, cross_covariance
from arviz_tavc.estimators.base import Estimate, from_eigen, symmetric
from arviz_tavc.estimators.initial_sequence import geyer
from arviz_tavc.estimators.poisson.problem import (
    CELL_EDGE,
    Problem,
    Settings,
    Solution,
    Standardiser,
    as_scalar,
    discrete_states,
    given_points,
    matmul,
    nearest,
    quantile_points,
)

# The default cells of the segments. More would shrink the mesh's bias and add noise.
_SEGMENT_CELLS = 100
# A negative autocovariance is real beyond this many standard errors, as many lags are searched.
_MIN_OSCILLATION_Z = 4
# The default mesh of stochastic approximation, in sd: dense in the bulk, yet covering heavy tails.
_DEFAULT_POINTS = np.sinh(np.linspace(-4, 4, 33))
# The starting table counts as this many autocorrelation times of visits. That damps the first
# steps, at the price of leaving a poor start more slowly.
_PRIOR_VISITS = 10
# The width of a nearest-point cell, in root mean square moves. Its bias is 0.3² / 6 = 1.5%.
_CELL_WIDTH = 0.3
# The size of such a mesh is capped, so that an outlier cannot make it huge.
_MAX_POINTS = 2000

LINEAR_REPAIR = "where the estimate was not positive, the linear solution's was taken"


class ScalarStates(NamedTuple):
    """The one-dimensional states that index the tables, one for each table.

    A scalar or discrete state has one table for the whole observable. A table cannot cover several
    continuous dimensions, so there each eigendirection of the lag-1 autocorrelation is treated as
    a Markov chain with a table of its own. That is exact for a reversible linear chain.
    """

    directions: np.ndarray  # (rank, direction), orthogonal
    correlations: np.ndarray  # along each direction, at lag 1
    shared: Standardiser | None  # of the state, if it has one table

    @classmethod
    def of(cls, problem: Problem) -> Self:
        chains, rank, standardise, sample = problem
        pairs = chains.n_draws - len(chains.lengths)
        lag_one = cross_covariance(chains.select(np.arange(rank)), [1])[0] * chains.n_draws / pairs
        return cls.from_lag_one(lag_one, chains.n_draws, standardise, sample[:, rank:])

    @classmethod
    def from_lag_one(
        cls, lag_one: np.ndarray, n_draws: int, standardise: Standardiser, states: np.ndarray
    ) -> Self:
        correlations, directions = np.linalg.eigh(symmetric(lag_one))
        width = len(standardise.columns)
        shared = width == 1 or (width > 1 and discrete_states(standardise(states)) is not None)
        correlations = correlations.clip(-1, 1 - 1 / n_draws)
        return cls(directions, correlations, standardise if shared else None)

    @property
    def linear_tavc(self) -> np.ndarray:
        """The whitened TAVC if the solution were linear, as it is for an AR(1) process."""
        return from_eigen((1 + self.correlations) / (1 - self.correlations), self.directions)

    @property
    def description(self) -> str:
        return "each mode" if self.shared is None else "the whole state"

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states as (table, ...) and the observable as (table, ..., direction)."""
        rank = len(self.directions)
        observed = matmul(values[..., :rank], self.directions)
        if self.shared is not None:
            return as_scalar(self.shared(values[..., rank:]))[None], observed[None]
        positions = np.moveaxis(observed, -1, 0)
        return positions, positions[..., None]

    def join(self, solutions: np.ndarray) -> np.ndarray:
        """Convert (table, draw, direction) back to (draw, whitened observable)."""
        return np.hstack(list(solutions)) @ self.directions.T

    def join_matrices(self, matrices: np.ndarray) -> np.ndarray:
        """Convert (table, direction, direction) to one matrix of the whitened observable."""
        return symmetric(self.directions @ linalg.block_diag(*matrices) @ self.directions.T)

    def mesh(self, given: int | np.ndarray | None, positions: np.ndarray) -> np.ndarray | None:
        """Return the user's mesh or the discrete states of one table; None if there is neither."""
        if given is None:
            return discrete_states(positions[:, None])
        return given_points(given, positions, self.shared or Standardiser.identity(0))


def _made_positive(matrix: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, str]:
    """Replace the eigenvalues that are not positive by the variance that `linear` gives there."""
    times, directions = np.linalg.eigh(matrix)
    if times[0] > 0:
        return matrix, ""
    substitutes = np.einsum("ik,ij,jk->k", directions, linear, directions)
    return from_eigen(np.where(times > 0, times, substitutes), directions), LINEAR_REPAIR


def solve_segments(problem: Problem, settings: Settings) -> Solution:
    """Solve by the mean sum of the observable over the segments that start in each cell."""
    chains, states, meshes = problem.chains, ScalarStates.of(problem), []
    for positions in states.split(problem.sample)[0]:
        points = states.mesh(settings.mesh, positions)
        meshes.append(quantile_points(positions, _SEGMENT_CELLS) if points is None else points)
    horizons = _horizons(problem, states, settings).reshape(len(meshes), -1).max(axis=1)
    sums = chains.total(partial(_cell_sums, states, meshes, horizons), overlap=int(horizons.max()))
    matrices, tables = [], []
    for points, (counts, present, future, squares) in zip(meshes, sums, strict=True):
        visited = counts > 0
        counts, present, future = counts[visited], present[visited], future[visited]
        matrices.append(squares + 2 * (present.T / counts) @ future)
        totals = present + future - future.sum(axis=0) * counts[:, None] / chains.n_draws
        tables.append((points[visited], totals / counts[:, None]))

    def at(values: np.ndarray) -> np.ndarray:
        pairs = zip(states.split(values)[0], tables, strict=True)
        return states.join(np.stack([table[nearest(points, x)] for x, (points, table) in pairs]))

    matrix = states.join_matrices(np.stack(matrices)) / chains.n_draws
    matrix, repair = _made_positive(matrix, states.linear_tavc)
    details = {"states": states.description, "mesh": len(meshes[0]), "horizon": int(horizons.max())}
    # A horizon as long as the chains still leaves the degrees of freedom between their means.
    dof = max(chains.n_draws / (2 * horizons.mean() + 1), len(chains.lengths) - 1.0)
    return Solution(Estimate(matrix, dof, details | {"fallback": repair}), at)


def _horizons(problem: Problem, states: ScalarStates, settings: Settings) -> np.ndarray:
    """Return the segments' length in each direction.

    By default it is the end of Geyer's (1992) initial positive sequence, or later if the
    autocovariances oscillate, as only those of a non-reversible chain can.
    """
    longest = int(problem.chains.lengths.max())
    if settings.horizon is not None:
        if settings.horizon >= longest:
            raise ValueError(
                f"horizon={settings.horizon} needs chains longer than {longest} draws. Give a few "
                "autocorrelation times, in draws, or leave it out."
            )
        return np.full(problem.rank, settings.horizon)
    series, n_lags = problem.chains.select(np.arange(problem.rank)).project(states.directions), 128
    while True:
        n_lags = min(n_lags, longest + longest % 2)
        covariances = autocovariance(series, n_lags)
        lags = np.maximum(2 * geyer(covariances, "positive")[1], 2)
        for k, column in enumerate(covariances.T):
            lags[k] = min(max(lags[k], _end_of_oscillation(column, series.n_draws)), n_lags)
        if lags.max() < n_lags or n_lags >= longest:
            return lags
        n_lags *= 8


def _end_of_oscillation(covariances: np.ndarray, n_draws: int) -> int:
    """Return twice the last significant lag (Politis 2003), or 0 if they do not oscillate."""
    se = np.sqrt((2 * np.cumsum(covariances**2) - covariances[0] ** 2) / n_draws)  # Bartlett's
    if not (covariances[:-1] + covariances[1:] < -2 * _MIN_OSCILLATION_Z * se[1:])[::2].any():
        return 0
    significant = np.flatnonzero(abs(covariances) > (_MIN_OSCILLATION_Z - 1) * se)
    # A significant lag after a long gap is taken for chance.
    gaps = np.flatnonzero(np.diff(significant) > np.maximum(significant[:-1], 16))
    return 2 * int(significant[gaps[0] if gaps.size else -1]) + 2


def _cell_sums(
    states: ScalarStates, meshes: list[np.ndarray], horizons: np.ndarray, block: Block
) -> tuple[tuple[np.ndarray, ...], ...]:
    """Return each table's visits, sums of g and sums of the later g by cell, and its sum of gg'."""
    sums, draws, last = [], np.arange(block.size), block.values.shape[1] - 1
    by_table = zip(*states.split(block.values), meshes, horizons, strict=True)
    for positions, observed, points, horizon in by_table:
        running = np.cumsum(observed, axis=1)
        # The last lag counts half, so that an alternating tail cancels.
        ends = sum(running[:, np.minimum(draws + lag, last)] for lag in (horizon - 1, horizon))
        future = (ends / 2 - running[:, : block.size]).reshape(-1, observed.shape[-1])
        present = observed[:, : block.size].reshape(future.shape)
        cells = nearest(points, positions[:, : block.size]).ravel()
        by_cell = partial(np.bincount, cells, minlength=len(points))
        totals = [np.stack([*map(by_cell, x.T)], -1) for x in (present, future)]
        sums.append((by_cell(), *totals, present.T @ present))
    return tuple(sums)


class Table(NamedTuple):
    """A table of stochastic approximation, updated in place. Saved states use its field names."""

    points: np.ndarray
    solution: np.ndarray  # (point, direction)
    visits: np.ndarray
    mean: np.ndarray  # the running mean of g
    mass: np.ndarray  # visits @ solution
    total: np.ndarray  # the sum of g h', with h at the next draw, or the same draw for Blomerus
    seen: np.ndarray  # the number of draws in the running mean
    gain: np.ndarray  # the numerator of the step sizes

    @classmethod
    def new(cls, points: np.ndarray, solution: np.ndarray, count: float, gain: float) -> Self:
        visits, (mean, mass) = np.zeros(len(points)), np.zeros((2, solution.shape[1]))
        total = np.zeros((len(mean), len(mean)))
        return cls(points, solution, visits, mean, mass, total, np.array([count]), np.array([gain]))

    def update(self, positions: np.ndarray, observed: np.ndarray, exponent: float | None) -> None:
        """Take a step for each transition between these consecutive draws of one chain."""
        draws = (np.require(x, float, ["C", "W"]) for x in (positions, observed))
        arrays = self.points, self.solution, self.visits, self.mean, self.mass, self.total
        count, gain = float(self.seen[0]), float(self.gain[0])
        width = None if len(self.mean) == 1 else len(self.mean)
        _compiled_recursion()(*draws, *arrays, count, gain, float(exponent or 0), width)
        self.seen[0] += len(positions) - 1

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Return the centred solution, interpolated at `positions`."""
        centred = self.solution - self.visits @ self.solution / max(self.visits.sum(), 1)
        return np.stack([np.interp(positions, self.points, column) for column in centred.T], -1)


def solve_sa(problem: Problem, settings: Settings, stretches: Iterable[np.ndarray]) -> Solution:
    """Solve by stochastic approximation. The (draw, column) `stretches` hold each move once."""
    states, n_draws = ScalarStates.of(problem), problem.chains.n_draws
    tables = start_tables(states, problem.sample, n_draws, settings)
    for values in stretches:
        update_tables(tables, states, values, settings)
    totals = np.stack([table.total for table in tables])
    products = states.join_matrices(totals) / (n_draws - len(problem.chains.lengths))
    details = {"states": states.description, "mesh": len(tables[0].points)}
    estimate = sa_estimate(products, states.linear_tavc, n_draws, settings, details)
    return Solution(estimate, partial(evaluate_tables, tables, states))


def start_tables(
    states: ScalarStates, sample: np.ndarray, n_draws: int, settings: Settings
) -> list[Table]:
    """Return tables at the linear solution and the known mean, or for Blomerus' steps at zero."""
    tables, (all_positions, all_observed) = [], states.split(sample)
    # The linear solution is g / (1 - rho), for the lag-1 autocorrelation rho.
    all_slopes = (1 / (1 - states.correlations)).reshape(len(all_positions), -1)
    for positions, observed, slopes in zip(all_positions, all_observed, all_slopes, strict=True):
        points = states.mesh(settings.mesh, positions)
        if settings.step_exponent is not None:
            points = _equidistant_points(positions, slopes.max()) if points is None else points
            tables.append(Table.new(points, np.zeros((len(points), len(slopes))), 0.0, 1.0))
        else:
            if points is None:
                points = positions.mean() + (positions.std() or 1) * _DEFAULT_POINTS
            linear = _observable_at(points, positions, observed) * slopes
            tables.append(Table.new(points, linear, float(n_draws), 2 * max(slopes.max(), 1)))
    return tables


def update_tables(
    tables: list[Table], states: ScalarStates, values: np.ndarray, settings: Settings
) -> None:
    for table, positions, observed in zip(tables, *states.split(values), strict=True):
        table.update(positions, observed, settings.step_exponent)


def evaluate_tables(tables: list[Table], states: ScalarStates, values: np.ndarray) -> np.ndarray:
    positions, _ = states.split(values)
    return states.join(np.stack([table(x) for table, x in zip(tables, positions, strict=True)]))


def sa_estimate(
    products: np.ndarray, linear: np.ndarray, n_draws: int, settings: Settings, details: dict
) -> Estimate:
    """Return the TAVC from the whitened mean of g h', with the dof of a linear solution."""
    covariance = np.eye(len(products)) * (1 if settings.step_exponent is None else -1)
    matrix, repair = _made_positive(2 * products + covariance, linear)
    time = max(np.trace(matrix), np.trace(linear)) / len(matrix)
    return Estimate(matrix, n_draws / (1 + 2 * time), details | {"fallback": repair})


def _equidistant_points(positions: np.ndarray, slope: float) -> np.ndarray:
    sd = positions.std() or 1
    width = _CELL_WIDTH * sd * np.sqrt(2 / max(slope, 2))
    low, high = positions.min() - sd, positions.max() + sd
    return np.linspace(low, high, min(int((high - low) / width) + 2, _MAX_POINTS))


def _observable_at(points: np.ndarray, positions: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Interpolate the observable at `points`, from its means in the visited cells."""
    cells = nearest(points, positions)
    counts = np.bincount(cells)
    centres, *means = (
        np.bincount(cells, x)[counts > 0] / counts[counts > 0] for x in (positions, *observed.T)
    )
    return np.stack([np.interp(points, centres, mean) for mean in means], axis=-1)


@cache
def _compiled_recursion() -> Callable[..., Any]:
    numba = require("numba", "numba")
    try:
        return numba.njit(_recursion, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # There is no writable directory for the cache.
        return numba.njit(_recursion, nogil=True, error_model="numpy")


def _recursion(
    positions: np.ndarray,
    observed: np.ndarray,
    points: np.ndarray,
    table: np.ndarray,
    visits: np.ndarray,
    mean: np.ndarray,
    mass: np.ndarray,
    total: np.ndarray,
    count: float,
    gain: float,
    exponent: float,
    width: int | None,
) -> None:
    """Update the arrays of a `Table` in place, along consecutive draws of one chain.

    With an `exponent` this is Blomerus' recursion (5.34), at the nearest point. Without, the table
    is interpolated, and each point's steps shrink with its own visits. A `width` of None means one
    direction, and compiles to code without the inner loops.
    """
    n_directions, blomerus = 1 if width is None else width, exponent > 0
    centred, value = np.empty(n_directions), np.empty(n_directions)
    inverse_gaps, prior_visits = 1 / (points[1:] - points[:-1]), _PRIOR_VISITS * gain
    # A draw lies `share` of the way from point i to i + 1, and the next one likewise from point j.
    i, j, share, next_share = 0, 0, 0.0, 0.0
    for t in range(-1, len(positions) - 1):
        i, share, x = j, next_share, positions[t + 1]
        j, left = 0, len(inverse_gaps)
        while left > 1:  # Bisect without a branch to mispredict.
            half = left // 2
            j += half * (x >= points[j + half])
            left -= half
        next_share = min(max((x - points[j]) * inverse_gaps[j], 0.0), 1.0)
        if blomerus:
            next_share = 1.0 if next_share > CELL_EDGE else 0.0
        if t < 0:
            continue
        count += 1
        weight, rest = 1 / count, 1 - share
        visits[i] += rest
        visits[i + 1] += share
        if blomerus:
            step = count**-exponent
            lower, upper = step * rest, step * share
        else:
            lower = rest * gain / (prior_visits + visits[i])
            upper = share * gain / (prior_visits + visits[i + 1])
        for k in range(n_directions):
            mean[k] += (observed[t, k] - mean[k]) * weight
            centred[k] = observed[t, k] - mean[k]
            here = rest * table[i, k] + share * table[i + 1, k]
            value[k] = (1 - next_share) * table[j, k] + next_share * table[j + 1, k]
            error = centred[k] + value[k] - here
            table[i, k] += lower * error
            table[i + 1, k] += upper * error
            if blomerus:  # Large steps let the table drift, so centre it on the visited points.
                mass[k] += here + (visits[i] * lower + visits[i + 1] * upper) * error
                value[k] = here - mass[k] * weight
        for k in range(n_directions):
            for m in range(n_directions):
                total[k, m] += centred[k] * value[m]
