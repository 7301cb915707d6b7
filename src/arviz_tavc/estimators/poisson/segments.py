"""The single-trajectory estimator: the solution in a cell is the mean sum of the observable over
the segments that start there (Blomerus 2021, section 5.1).
"""

from functools import partial

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains
from arviz_tavc.estimators.autocovariance import autocovariance
from arviz_tavc.estimators.base import Estimate
from arviz_tavc.estimators.initial_sequence import geyer
from arviz_tavc.estimators.poisson import mesh
from arviz_tavc.estimators.poisson.lines import Lines
from arviz_tavc.estimators.poisson.problem import Problem, Solution, positive
from arviz_tavc.estimators.poisson.settings import Settings

_CELLS = 100
_REAL = 4  # standard errors


def solve(problem: Problem, settings: Settings) -> Solution:
    chains, lines = problem.chains, Lines.of(problem)
    meshes = [_points(lines, settings, line) for line in lines.split(problem.sample)[0]]
    horizons = _horizons(problem, lines, settings).reshape(len(meshes), -1).max(axis=1)
    sums = chains.total(partial(_cell_sums, lines, meshes, horizons), overlap=int(horizons.max()))
    matrices, tables = [], []
    for counts, own, future, squares in sums:
        visited = counts > 0
        own, future = own[visited], future[visited]
        matrices.append(squares + 2 * (own.T / counts[visited]) @ future)
        solution = own + future - future.sum(axis=0) * counts[visited, None] / chains.n_draws
        tables.append((visited, solution / counts[visited, None]))

    def at(values: np.ndarray) -> np.ndarray:
        found = zip(lines.split(values)[0], meshes, tables, strict=True)
        cells = [table[mesh.nearest(points[seen], x)] for x, points, (seen, table) in found]
        return lines.join(np.stack(cells))

    matrix = lines.join_matrices(np.stack(matrices)) / chains.n_draws
    matrix, repair = positive(matrix, lines.linear_tavc)
    details = {"states": lines.description, "mesh": len(meshes[0]), "horizon": int(horizons.max())}
    # A window as long as the chains leaves only their means to go by.
    dof = max(chains.n_draws / (2 * horizons.mean() + 1), len(chains.lengths) - 1.0)
    return Solution(Estimate(matrix, dof, details | {"fallback": repair}), at)


def _points(lines: Lines, settings: Settings, line: np.ndarray) -> np.ndarray:
    points = lines.own_points(settings.mesh, line)
    return mesh.quantile_points(line, _CELLS) if points is None else points


def _horizons(problem: Problem, lines: Lines, settings: Settings) -> np.ndarray:
    """For each mode, the lag at which its autocovariances are lost in noise."""
    longest = int(problem.chains.lengths.max())
    if settings.horizon is None:
        return _last_real_lags(problem.chains.select(np.arange(problem.rank)).project(lines.modes))
    if settings.horizon >= longest:
        raise ValueError(
            f"horizon={settings.horizon} needs chains longer than {longest} draws. Give a few "
            "autocorrelation times, in draws, or none."
        )
    return np.full(problem.rank, settings.horizon)


def _last_real_lags(modes: Chains) -> np.ndarray:
    """Geyer's rule, unless the autocovariances swing on: that needs an irreversible chain."""
    n_lags, longest = 128, int(modes.lengths.max())
    while True:
        n_lags = min(n_lags, longest + longest % 2)
        covariances = autocovariance(modes, n_lags)
        lags = np.maximum(2 * geyer(covariances, "positive")[1], 2)
        for mode, own in enumerate(covariances.T):
            lags[mode] = min(max(lags[mode], _end_of_swings(own, modes.n_draws)), n_lags)
        if lags.max() < n_lags or n_lags >= longest:
            return lags
        n_lags *= 8


def _end_of_swings(covariances: np.ndarray, n_draws: int) -> int:
    """Twice the lag after which they stay within noise, as Politis (2003) takes it."""
    noise = np.sqrt((2 * np.cumsum(covariances**2) - covariances[0] ** 2) / n_draws)
    if not (covariances[:-1] + covariances[1:] < -2 * _REAL * noise[1:])[::2].any():
        return 0
    real = np.flatnonzero(abs(covariances) > (_REAL - 1) * noise)
    gaps = np.flatnonzero(np.diff(real) > np.maximum(real[:-1], 16))
    return 2 * int(real[gaps[0] if gaps.size else -1]) + 2


def _cell_sums(
    lines: Lines, meshes: list[np.ndarray], horizons: np.ndarray, block: Block
) -> tuple[tuple[np.ndarray, ...], ...]:
    """For each line: by cell the visits, the modes and their futures; and the modes' squares."""
    sums, places, last = [], np.arange(block.size), block.values.shape[1] - 1
    positions, observed = lines.split(block.values)
    for line, modes, points, horizon in zip(positions, observed, meshes, horizons, strict=True):
        running = np.cumsum(modes, axis=1)
        # The last lag counts half, so that an alternating tail cancels.
        ends = sum(running[:, np.minimum(places + lag, last)] for lag in (horizon - 1, horizon))
        future = (ends / 2 - running[:, : block.size]).reshape(-1, modes.shape[-1])
        own = modes[:, : block.size].reshape(future.shape)
        by_cell = partial(np.bincount, mesh.nearest(points, line[:, : block.size]).ravel())
        totals = [np.stack([by_cell(x, len(points)) for x in xs.T], -1) for xs in (own, future)]
        sums.append((by_cell(None, len(points)), *totals, own.T @ own))
    return tuple(sums)
