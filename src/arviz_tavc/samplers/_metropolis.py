"""Metropolis-Hastings with local moves of the whole state: the random walk and MALA."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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


def random_walk(
    logp: LogDensity,
    initvals: ArrayLike,
    *,
    scale: float | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Any:
    """Sample by random-walk Metropolis with normal increments.

    Parameters
    ----------
    logp : callable
        The log density of one state, up to a constant; ``-inf`` outside the support.
    initvals : array_like
        The start: a number or a vector for all chains, or a ``(chains, d)`` array.
    scale : float, optional
        The increments' standard deviation. By default each chain tunes it to accept 30%.
    draws, tune, chains : int
        Each of the chains discards ``tune`` steps and keeps the next ``draws``.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    InferenceData or DataTree
        ``x`` in ``posterior``; ``accepted`` and ``scale`` in ``sample_stats``.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> idata = azt.samplers.random_walk(lambda x: -x @ x / 2, [0.0, 0.0], random_seed=1)
    >>> idata.posterior["x"].shape
    (4, 1000, 2)
    """

    def chain(state: np.ndarray, rng: np.random.Generator) -> Chain:
        size = StepSize.start("scale", scale, 0.3, tune)
        density = evaluate_start(logp, state)
        for step in count():
            proposed = state + size.value * rng.standard_normal(state.shape)
            proposed_density = evaluate(logp, proposed)
            if accepted := accepts(proposed_density - density, rng):
                state, density = proposed, proposed_density
            size.adapt(step, accepted)
            yield state, {"accepted": accepted, "scale": size.value}

    rngs = generators(draws, tune, chains, random_seed)
    return run(list(map(chain, starting_points(initvals, chains), rngs)), draws, tune)


def mala(
    logp: LogDensity,
    gradient: Callable[[Any], ArrayLike],
    initvals: ArrayLike,
    *,
    dt: float | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Any:
    """Sample by the Metropolis-adjusted Langevin algorithm.

    The proposal is normal, with mean ``x + dt * gradient(x)`` and variance ``2 * dt``.

    Parameters
    ----------
    logp, gradient : callable
        The log density of one state, up to a constant, and its gradient.
    initvals : array_like
        The start: a number or a vector for all chains, or a ``(chains, d)`` array.
    dt : float, optional
        The time step. By default each chain tunes it to accept 57%.
    draws, tune, chains, random_seed
        As in :func:`random_walk`.

    Returns
    -------
    InferenceData or DataTree
        ``x`` in ``posterior``; ``accepted`` and ``dt`` in ``sample_stats``.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> idata = azt.samplers.mala(lambda x: -x @ x / 2, lambda x: -x, [0.0, 0.0], random_seed=1)
    >>> idata.posterior["x"].shape
    (4, 1000, 2)
    """

    def slope_at(point: np.ndarray) -> np.ndarray:
        slope = np.array(gradient(point), dtype=float)
        if slope.shape != point.shape or np.isnan(slope).any():
            raise ValueError(f"gradient must give one number a coordinate; at {point}: {slope}.")
        return slope

    def chain(state: np.ndarray, rng: np.random.Generator) -> Chain:
        size = StepSize.start("dt", dt, 0.574, tune)
        density, slope = evaluate_start(logp, state), slope_at(state)
        for step in count():
            noise = math.sqrt(2 * size.value) * rng.standard_normal(state.shape)
            proposed = state + size.value * slope + noise
            proposed_density, accepted = evaluate(logp, proposed), False
            if proposed_density > -math.inf:  # Outside the support there is no gradient.
                proposed_slope = slope_at(proposed)
                noise_back = state - proposed - size.value * proposed_slope
                hastings = np.sum(noise**2 - noise_back**2) / (4 * size.value)
                if accepted := accepts(proposed_density - density + hastings, rng):
                    state, density, slope = proposed, proposed_density, proposed_slope
            size.adapt(step, accepted)
            yield state, {"accepted": accepted, "dt": size.value}

    rngs = generators(draws, tune, chains, random_seed)
    return run(list(map(chain, starting_points(initvals, chains), rngs)), draws, tune)
