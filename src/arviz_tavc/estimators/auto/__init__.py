"""The default estimator: a scalar rule, applied to each column or to each mode of the chain.

A "time" is an autocorrelation time: the TAVC over the variance. A "mode" is one of the linear
combinations of the parameters that are uncorrelated both in the draws and in their means.

`scalar` is the rule. It averages the `models` fitted to a `periodogram`, and checks them against
long `batches`; an `abrupt` end has a plain sum. `modes` finds the combinations, and `mode_bias`
corrects for their having been found in the same draws.
"""

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains, View, diagonal_sum
from arviz_tavc.blocks.source import gathered
from arviz_tavc.estimators.auto import mode_bias, scalar
from arviz_tavc.estimators.auto.modes import find_modes
from arviz_tavc.estimators.base import Basis, Estimate, Options, from_eigen

_LONGEST_SEGMENT = 4096  # consecutive draws that are ever held together
_ENOUGH_VALUES = 120_000  # these give the TAVC to about 1%
# Limits on the averages that `prepared` keeps. They trade passes over the draws for memory.
_MAX_KEPT_SHARE = 1 / 7  # of draws that are in memory
_MAX_KEPT_BYTES = 2**26  # for draws in a file or on Dask


class _WithAverages(View):
    """Chains that hold their own averages over `step` draws."""

    def __init__(self, base: Chains, averages: Chains, step: int) -> None:
        super().__init__(base)
        self.averages, self.step = averages, step

    def averaged(self, size: int) -> Chains:
        return self.averages if size == self.step else self.base.averaged(size)


def prepared(chains: Chains) -> Chains:
    """Return the same chains, with the averages of a long run kept in memory if they are small.

    `joint` and `marginal` then give the same results without reading the draws again, also after
    `select` or `project`. Any other pass reads the draws as before.
    """
    series, step = _averaged_if_long(chains)
    n_bytes = 8 * len(series.lengths) * int(series.lengths.max()) * series.n_params
    if step == 1 or n_bytes > (_MAX_KEPT_SHARE * chains.bytes_in_memory or _MAX_KEPT_BYTES):
        return chains
    return _WithAverages(chains, gathered(series), step)


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
    series, step = _averaged_if_long(chains)
    limits, n_values = _time_limits(series), series.n_draws

    # The TAVC is diagonal in the modes, and the scalar rule gives each its time.
    modes = find_modes(series, basis)
    along_modes = series.project(basis.whiten @ modes.directions)
    scalars = scalar.estimate(along_modes, modes.rho, _LONGEST_SEGMENT // step)

    # Modes fitted to the draws look more unlike, and all faster, than they are.
    repulsion = mode_bias.eigenvalue_repulsion(modes.times.clip(*limits), n_values)
    effective_times = (repulsion.correction * scalars.effective_time).clip(*limits)
    correlation = mode_bias.chance_correlation(effective_times, n_values)
    times = (scalars.tavc * repulsion.correction * correlation.correction).clip(*limits)
    matrix = from_eigen(step * times, np.linalg.inv(modes.directions).T)

    # Hotelling's statistic is too large by a share (rank + 1) / dof on average; match that.
    inflation = scalars.inflation.mean() + correlation.inflation + repulsion.inflation
    dof = (basis.rank + 1) / inflation
    return Estimate(matrix, float(min(dof, chains.n_draws - 1)))


def marginal(chains: Chains, options: Options) -> Estimate:
    series, step = _averaged_if_long(chains)
    squares, lag_one_products = series.total(_neighbour_sums, overlap=1)
    rho = lag_one_products / (squares + np.finfo(float).tiny)
    scalars = scalar.estimate(series, rho, _LONGEST_SEGMENT // step)

    variance = squares / (series.lengths - 1).sum()
    shortest, longest = _time_limits(series)
    tavc = step * np.clip(scalars.tavc, shortest * variance, longest * variance)
    dof = np.clip(2 / scalars.inflation, 1, chains.n_draws - 1)
    return Estimate(tavc, dof)


def _neighbour_sums(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Sum the mean square and the product of each pair of neighbours, as Burg does."""
    now, ahead = block.values[:, :-1], block.values[:, 1:]
    last_less_first = (block.values[:, -1] ** 2 - block.values[:, 0] ** 2).sum(axis=0)
    return diagonal_sum(now, now) + last_less_first / 2, diagonal_sum(now, ahead)


def _averaged_if_long(chains: Chains) -> tuple[Chains, int]:
    """Average a long run over a few draws at a time, which divides its TAVC by their number."""
    step = min(chains.n_draws // _ENOUGH_VALUES, int(chains.lengths.min()) // 256, 8)
    return (chains.averaged(step), step) if step > 1 else (chains, 1)


def _time_limits(chains: Chains) -> tuple[float, float]:
    """Bound the autocorrelation time: a chain that never moves still counts as half a draw."""
    typical_length = float(chains.lengths @ (chains.lengths / chains.n_draws))
    return 1 / chains.n_draws, 2 * typical_length
