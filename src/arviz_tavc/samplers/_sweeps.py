"""Samplers that update one coordinate at a time: Metropolis and Gibbs."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_choice
from arviz_tavc.samplers._run import (
    Chain,
    LogDensity,
    Seed,
    StepSize,
    accepts,
    evaluate,
    evaluate_start,
    generators,
    run,
    starting_points,
)

# The coordinates that one draw updates, in order.
Sweep = Callable[[int, np.random.Generator], Sequence[int]]
SWEEPS: dict[str, Sweep] = {
    "random": lambda size, rng: [int(rng.integers(size))],
    "systematic": lambda size, rng: range(size),
    "symmetric": lambda size, rng: [*range(size), *range(size - 2, -1, -1)],
}


def one_at_a_time(
    logp: LogDensity,
    initvals: ArrayLike,
    *,
    sweep: str = "systematic",
    probabilities: ArrayLike | None = None,
    scale: float | Sequence[float] | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Any:
    """Sample by random-walk Metropolis on one coordinate at a time.

    Parameters
    ----------
    logp : callable
        The log density of one state, up to a constant; ``-inf`` outside the support.
    initvals : array_like
        The start: a vector for all chains, or a ``(chains, d)`` array.
    sweep : {"systematic", "random", "symmetric"}
        One draw updates every coordinate in order; or one, chosen uniformly; or all, forwards
        and then backwards. The last two give a reversible chain.
    probabilities : array_like, optional
        With ``sweep="random"``, the chance of each coordinate to be the one, in place of uniform.
    scale : float or sequence of float, optional
        The increments' standard deviation, for all coordinates or for each. By default each
        chain tunes every coordinate to accept 44%.
    draws, tune, chains, random_seed
        As in :func:`random_walk`.

    Returns
    -------
    InferenceData or DataTree
        ``x`` in ``posterior``; each sweep's ``acceptance_rate`` in ``sample_stats``.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> idata = azt.samplers.one_at_a_time(lambda x: -x @ x / 2, [0.0, 0.0], sweep="symmetric")
    >>> idata.posterior["x"].shape
    (4, 1000, 2)
    """

    def chain(state: np.ndarray, rng: np.random.Generator) -> Chain:
        scales = np.asarray(scale, dtype=object)
        if scales.shape not in {(), state.shape}:
            raise ValueError(f"scale must be one number or {state.size} of them; got {scale!r}.")
        sizes = [StepSize.start("scale", one, 0.44, tune) for one in np.resize(scales, state.size)]
        density = evaluate_start(logp, state)
        for step in count():
            coordinates, moves = order(state.size, rng), 0
            for index in coordinates:
                proposed = np.array(state)
                proposed.flat[index] += sizes[index].value * rng.standard_normal()
                proposed_density = evaluate(logp, proposed)
                if accepted := accepts(proposed_density - density, rng):
                    state, density, moves = proposed, proposed_density, moves + 1
                sizes[index].adapt(step, accepted)
            yield state, {"acceptance_rate": moves / len(coordinates)}

    order = _sweep(sweep, probabilities)
    rngs = generators(draws, tune, chains, random_seed)
    return run(list(map(chain, starting_points(initvals, chains), rngs)), draws, tune)


def gibbs(
    conditional: Callable[[int, np.ndarray, np.random.Generator], float],
    initvals: ArrayLike,
    *,
    sweep: str = "systematic",
    probabilities: ArrayLike | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Any:
    """Sample by drawing each coordinate from its conditional distribution.

    Parameters
    ----------
    conditional : callable
        ``conditional(i, x, rng)`` draws coordinate ``i`` given the others in ``x``.
    initvals, sweep, probabilities
        As in :func:`one_at_a_time`.
    draws, tune, chains, random_seed
        As in :func:`random_walk`.

    Returns
    -------
    InferenceData or DataTree
        ``x`` in ``posterior``.

    Examples
    --------
    A standard bivariate normal with correlation 0.8:

    >>> import arviz_tavc as azt
    >>> idata = azt.samplers.gibbs(lambda i, x, rng: rng.normal(0.8 * x[1 - i], 0.6), [0.0, 0.0])
    >>> idata.posterior["x"].shape
    (4, 1000, 2)
    """

    def chain(state: np.ndarray, rng: np.random.Generator) -> Chain:
        while True:
            state = np.array(state)
            for index in order(state.size, rng):
                value = conditional(index, state, rng)
                if np.size(value) != 1 or not np.isfinite(value):
                    raise ValueError(
                        f"conditional must return one finite number; for coordinate {index} at "
                        f"{state} it gave {value}."
                    )
                state.flat[index] = np.asarray(value).item()
            yield state, {}

    order = _sweep(sweep, probabilities)
    rngs = generators(draws, tune, chains, random_seed)
    return run(list(map(chain, starting_points(initvals, chains), rngs)), draws, tune)


def _sweep(name: str, probabilities: ArrayLike | None) -> Sweep:
    check_choice("sweep", name, SWEEPS)
    if probabilities is None:
        return SWEEPS[name]
    chances = np.asarray(probabilities, float).ravel()
    if name != "random" or not (chances > 0).all() or not np.isclose(chances.sum(), 1):
        raise ValueError("probabilities need sweep='random', and must be positive and sum to 1.")
    edges = np.cumsum(chances)[:-1]

    def choose(size: int, rng: np.random.Generator) -> list[int]:
        if size != len(chances):
            raise ValueError(f"probabilities must be {size} numbers, one for each coordinate.")
        return [int(edges.searchsorted(rng.random()))]

    return choose
