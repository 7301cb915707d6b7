"""The default estimator: a scalar rule, applied to each column or to each mode of the chain."""

import numpy as np

from arviz_tavc.estimators.auto import overfit, scalar
from arviz_tavc.estimators.auto.batches import Averaged
from arviz_tavc.estimators.auto.directions import find_modes
from arviz_tavc.estimators.blocks import Block, Chains, diagonal_sum
from arviz_tavc.estimators.estimate import Basis, Estimate, from_eigen
from arviz_tavc.estimators.options import Options

_LONGEST_SEGMENT = 4096  # consecutive draws that are ever held together
_ENOUGH_VALUES = 120_000  # these give the TAVC to about 1%


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
    series, step = _shortened(chains)
    modes = find_modes(series, basis)
    along = series.project(basis.whiten @ modes.directions)
    scalars = scalar.estimate(along, modes.rho, _LONGEST_SEGMENT // step)

    limits, n_values = _time_limits(series), series.n_draws
    unspread, leak = overfit.unspread(modes.times.clip(*limits), n_values)
    restore, tangle = overfit.crowding((unspread * scalars.span).clip(*limits), n_values)
    times = (scalars.tavc * unspread * restore).clip(*limits)
    # Hotelling's statistic is too large by (rank + 1) / dof on average; match that.
    dof = (basis.rank + 1) / (scalars.inflation.mean() + tangle + leak)
    matrix = from_eigen(step * times, np.linalg.inv(modes.directions).T)
    return Estimate(matrix, float(min(dof, chains.n_draws - 1)))


def marginal(chains: Chains, options: Options) -> Estimate:
    series, step = _shortened(chains)
    square, lagged = series.total(_pairs, halo=1)
    rho = lagged / (square + np.finfo(float).tiny)
    scalars = scalar.estimate(series, rho, _LONGEST_SEGMENT // step)
    variance = square / (series.lengths - 1).sum()
    least, most = _time_limits(series)
    value = step * np.clip(scalars.tavc, least * variance, most * variance)
    return Estimate(value, np.clip(2 / scalars.inflation, 1, chains.n_draws - 1))


def _pairs(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Sum the mean square and the product of each pair of neighbours, as Burg does."""
    now, ahead = block.values[:, :-1], block.values[:, 1:]
    ends = (block.values[:, -1] ** 2 - block.values[:, 0] ** 2).sum(axis=0)
    return diagonal_sum(now, now) + ends / 2, diagonal_sum(now, ahead)


def _shortened(chains: Chains) -> tuple[Chains, int]:
    """Average a long run over a few draws at a time, which divides its TAVC by their number."""
    step = min(chains.n_draws // _ENOUGH_VALUES, int(chains.lengths.min()) // 256, 8)
    return (Averaged(chains, step), step) if step > 1 else (chains, 1)


def _time_limits(chains: Chains) -> tuple[float, float]:
    """Bound the autocorrelation time: a chain that never moves still counts as half a draw."""
    return 1 / chains.n_draws, 2 * float(chains.lengths @ (chains.lengths / chains.n_draws))
