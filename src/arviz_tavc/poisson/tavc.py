"""The TAVC from an estimated solution of the Poisson equation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import SELECTION_KEYWORDS, SelectionKeywords, shows_keywords
from arviz_tavc._messages import check_keywords, check_positive
from arviz_tavc.analysis.column_stats import column_stats, ensemble_mean
from arviz_tavc.analysis.covariance import MAX_PARAMS, SampleCovariance, sample_covariance
from arviz_tavc.analysis.pipeline import analyse_estimate, subspace_of
from arviz_tavc.blocks.source import Source, block_rows
from arviz_tavc.estimators.base import Estimate
from arviz_tavc.estimators.poisson import lstd, tabular
from arviz_tavc.estimators.poisson.problem import (
    Problem,
    Settings,
    Standardiser,
    matmul,
    repair_estimate,
    subsample,
)
from arviz_tavc.inputs.draws import Draws, read_draws, side_by_side
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.poisson.solution import in_users_units, spread_out, with_solution
from arviz_tavc.poisson.state import read_state
from arviz_tavc.results.format import require_draws
from arviz_tavc.results.matrix import tavc_result


class _Solved(NamedTuple):
    estimate: Estimate | None
    states: np.ndarray  # (point, column)
    solution: np.ndarray  # (point, whitened observable)


@shows_keywords
def poisson_tavc(
    data: Any,
    solver: str = "lstd",
    dt: float | None = None,
    *,
    state_names: str | Sequence[str] | None = None,
    basis: str | Callable[[np.ndarray], Any] | None = None,
    basis_size: int | None = None,
    mesh: Any = None,
    step_exponent: float | None = None,
    horizon: int | None = None,
    max_params: int = MAX_PARAMS,
    **selection: Unpack[SelectionKeywords],
) -> xr.Dataset:
    """Estimate the TAVC by solving the Poisson equation ``h - Ph = g - mean(g)``.

    The state is assumed to be Markov. Where it is not, as for a subset of the parameters, the
    estimate tends to be too small; only ``"lstd"`` mends that, with lagged values.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws, as in :func:`tavc`.
    solver : {"lstd", "sa", "segments"}
        Least squares on a basis; stochastic approximation on a mesh, which needs Numba; or sums
        over the segments that start in each cell of a mesh.
    dt : float, optional
        The time between draws of a diffusion. It puts ``tavc`` and the solution in units of time,
        so that the mean has covariance ``tavc / (n_draws * dt)``. ESS and regions do not change.
    transform : callable, optional
        The observable g, as in :func:`tavc`. The draws before it are the state.
    state_names : str or list of str, optional
        The variables that form the state. By default all of them if there is a `transform`, and
        else the selected parameters.
    basis : {"auto", "cells", "polynomial", "fourier", "lagged"} or callable, optional
        For ``"lstd"``: what is added to the observable itself. A function maps states of shape
        ``(n, parameter)`` to ``(n, function)``. By default the draws choose among all four kinds.
    basis_size : int, optional
        The degree, the number of harmonics or the number of lags. By default the draws choose.
    mesh : int or array_like, optional
        A number of equidistant points, or the increasing points for a state of one parameter. For
        ``basis="fourier"`` its ends are one period apart.
    step_exponent : float, optional
        For ``"sa"``: run Blomerus' own recursion, from zero, with steps ``n ** -step_exponent``.
    horizon : int, optional
        For ``"segments"``: their length in draws. By default, as far as correlations reach.
    max_params : int
        Refuse more parameters than this, rather than run out of memory.
    **selection
        ``group``, ``var_names``, ``filter_vars``, ``coords``, ``sample_dims``, ``ensemble`` and
        ``progressbar``, as in :func:`tavc`.

    Returns
    -------
    Dataset
        As from :func:`tavc`, with ``poisson_solution`` over ``state`` and ``param``. It is given
        at up to 101 visited states, the ``state_values``. For a state of one parameter these are
        also the ``state`` coordinate, in increasing order.

    See Also
    --------
    OnlinePoisson : The same from draws as they arrive.
    replicated_tavc : The same from a simulator.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> path = azt.theory.OrnsteinUhlenbeck().simulate(200_000, dt=0.1, random_seed=0)
    >>> result = azt.poisson_tavc(path, dt=0.1, transform=np.square)
    >>> round(result["tavc"].item(), 1)
    0.5
    """
    settings = Settings(solver, basis, basis_size, mesh, step_exponent, horizon)
    if dt is not None:
        check_positive("dt", dt)
    check_keywords(
        selection, ["state_names", *vars(settings), "dt", "max_params", *SELECTION_KEYWORDS]
    )
    require_draws(data, "poisson_tavc")
    chosen = Selection(**selection)
    draws = read_draws(data, chosen)
    state = read_state(data, chosen, state_names, draws)
    if solver == "sa":
        for part in (draws, state):
            part.require_memory("solver='sa', which takes the draws in their order,")
    subspace = subspace_of(draws, max_params)
    moments, labels = subspace.kept, draws.layout.labels
    if draws.ensemble:
        solved = _solve_ensemble(draws, moments, settings)
    else:
        solved = _solve(draws.source, moments, state.source, settings)
    analysis = analyse_estimate(
        "poisson",
        subspace,
        solved.estimate,
        labels,
        draws.metadata,
        draws.unselected,
        ensemble=draws.ensemble,
    )
    analysis.diagnosis.warn()
    result, labels = tavc_result(analysis).assign_attrs(solver=solver), state.layout.labels
    return with_solution(
        result, solved.states, labels, in_users_units(moments, solved.solution), dt
    )


def _solve(source: Source, moments: SampleCovariance, state: Source, settings: Settings) -> _Solved:
    """Solve for the observable in `source`, given the Markov `state` of the same draws."""
    stats, basis = moments.stats, moments.basis
    if not basis.rank:
        return _Solved(None, state.read(slice(1), slice(1))[0], np.empty((1, 0)))
    observable = Standardiser(np.flatnonzero(stats.usable), stats.mean[stats.usable], basis.scale)
    n_state, whiten = state.n_params, basis.whiten

    def prepared(values: np.ndarray) -> np.ndarray:
        """Return the whitened observable beside the state, which keeps the user's units."""
        return np.concatenate([matmul(observable(values), whiten), values[..., -n_state:]], axis=-1)

    separate = state is not source
    both = side_by_side(source, state) if separate else source
    chains = both.map(lambda block: prepared(block.values), basis.rank + n_state)
    state_stats = column_stats(state) if separate else stats
    usable = np.flatnonzero(state_stats.usable)
    centre, scale = state_stats.mean[usable], state_stats.scale[usable]
    standardise = Standardiser(usable, centre, scale, separate)
    problem = Problem(chains, basis.rank, standardise, subsample(chains))
    if settings.solver == "lstd":
        solution = lstd.solve(problem, settings)
    elif settings.solver == "segments":
        solution = tabular.solve_segments(problem, settings)
    else:
        solution = tabular.solve_sa(problem, settings, map(prepared, _stretches(both)))
    points = problem.sample[spread_out(problem.sample[:, basis.rank :])]
    estimate = repair_estimate(solution.estimate, stats.chain_means @ whiten, stats.lengths)
    return _Solved(estimate, points[:, basis.rank :], solution.at(points))


def _stretches(source: Source) -> Iterator[np.ndarray]:
    """Read each chain from start to end, in stretches that share their last and first draws."""
    rows = block_rows(source.n_params, overlap=1)
    for chain, length in enumerate(source.lengths):
        for start in range(0, length - 1, rows):
            stop = min(start + rows + 1, length)
            yield source.read(slice(chain, chain + 1), slice(start, stop))[0]


def _solve_ensemble(draws: Draws, walkers: SampleCovariance, settings: Settings) -> _Solved:
    """The walkers' mean is the one chain, and its own state."""
    stats, rank = walkers.stats, walkers.basis.rank
    if callable(settings.basis) or np.ndim(settings.mesh):
        raise ValueError("ensemble=True takes neither a basis function nor a mesh of points.")
    if not rank:
        return _Solved(None, stats.mean[None], np.empty((1, 0)))
    series = ensemble_mean(draws.source, stats)
    moments = sample_covariance(series)
    estimate, standardised, solution = _solve(series, moments, series, settings)
    states = np.tile(stats.mean, (len(standardised), 1))
    states[:, stats.usable] += standardised * walkers.basis.scale
    carry = moments.unwhiten() @ walkers.basis.whiten
    value, dof, details = estimate or Estimate(np.empty((0, 0)), series.n_draws - 1.0)
    estimate = Estimate(len(stats.lengths) * carry.T @ value @ carry, dof, details)
    return _Solved(estimate, states, solution @ carry)
