"""Real samplers on targets whose mean is known. Their TAVC is measured over all the runs."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from calibration_processes import Process, Runs, Shape
from scipy.special import digamma

CACHE = Path(os.environ.get("TAVC_CACHE", Path(tempfile.gettempdir()) / "arviz_tavc_calibration"))

Step = Callable[[np.random.Generator, np.ndarray], np.ndarray]
LogDensity = Callable[[np.ndarray], np.ndarray]


def _measured(draws: np.ndarray, batch_size: int) -> Runs:
    """Batch means about the true mean at two sizes, which cancels their first-order bias."""

    def batch_means(size: int) -> np.ndarray:
        whole = draws[:, :, : draws.shape[2] // size * size]
        means = whole.reshape(-1, size, draws.shape[-1]).mean(axis=1)
        return size * means.T @ means / len(means)

    return Runs(draws, 2 * batch_means(batch_size) - batch_means(batch_size // 2))


def _sampler(step: Step, mean: np.ndarray, batch_size: int, warm_up: int = 1000) -> Process:
    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        state = np.tile(mean, (shape[0] * shape[1], 1))
        draws = np.empty((len(state), shape[2], len(mean)))
        for index in range(-warm_up, shape[2]):
            state = step(rng, state)
            draws[:, max(index, 0)] = state - mean
        return _measured(draws.reshape(*shape, -1), batch_size)

    return process


def _accept(
    rng: np.random.Generator, log_ratio: LogDensity, state: np.ndarray, proposal: np.ndarray
) -> np.ndarray:
    moves = -rng.exponential(size=len(state)) < log_ratio(proposal) - log_ratio(state)
    return np.where(moves[:, None], proposal, state)


def random_walk(
    log_density: LogDensity, mean: np.ndarray, scale: float, batch_size: int
) -> Process:
    """Random-walk Metropolis with a spherical normal proposal."""

    def step(rng: np.random.Generator, state: np.ndarray) -> np.ndarray:
        return _accept(rng, log_density, state, state + scale * rng.standard_normal(state.shape))

    return _sampler(step, mean, batch_size)


def independence(size: int, scale: float, batch_size: int) -> Process:
    """The independence sampler on a standard normal, with a shifted and wider proposal."""

    def log_weight(x: np.ndarray) -> np.ndarray:
        return (((x - 0.5) / scale) ** 2 - x**2).sum(axis=1) / 2

    def step(rng: np.random.Generator, state: np.ndarray) -> np.ndarray:
        return _accept(rng, log_weight, state, rng.normal(0.5, scale, state.shape))

    return _sampler(step, np.zeros(size), batch_size)


def hierarchical_gibbs(groups: int, noise: float, batch_size: int) -> Process:
    """Gibbs on a centred hierarchy (mu, log precision, effects), drawing its data anew each sweep.

    The target is then the prior, whose mean is known.
    """
    shape = 4.0

    def step(rng: np.random.Generator, state: np.ndarray) -> np.ndarray:
        mu, precision, effects = state[:, :1], np.exp(state[:, 1:2]), state[:, 2:]
        data = rng.normal(effects, noise)
        total = precision + noise**-2
        effects = rng.normal((precision * mu + data / noise**2) / total, total**-0.5)
        total = 1 + groups * precision
        mu = rng.normal(precision * effects.sum(axis=1, keepdims=True) / total, total**-0.5)
        rate = shape + ((effects - mu) ** 2).sum(axis=1, keepdims=True) / 2
        return np.hstack([mu, np.log(rng.gamma(shape + groups / 2, 1 / rate)), effects])

    return _sampler(step, np.r_[0, digamma(shape) - np.log(shape), np.zeros(groups)], batch_size)


def _correlated(pm: Any) -> np.ndarray:
    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    pm.MvNormal("x", np.zeros(12), 0.9**lags)
    return np.zeros(12)


def _skewed(pm: Any) -> np.ndarray:
    parts = [
        pm.Gamma("gamma", 2, 1, shape=3),
        pm.StudentT("student", nu=5, shape=3),
        pm.Beta("beta", 0.5, 2, shape=3),
        pm.LogNormal("lognormal", 0, 0.7, shape=3),
    ]
    pm.Deterministic("x", pm.math.concatenate(parts))
    return np.repeat([2, 0, 0.2, np.exp(0.245)], 3)


def _funnel(pm: Any) -> np.ndarray:
    top = pm.Normal("top", shape=2)
    effects = pm.Normal("effects", top[0], pm.math.exp(0.5 * top[1]), shape=8)
    pm.Deterministic("x", pm.math.concatenate([top, effects]))
    return np.zeros(10)


def _wide(pm: Any) -> np.ndarray:
    pm.Normal("x", 0, np.geomspace(0.1, 10, 100))
    return np.zeros(100)


MODELS = {"correlated": _correlated, "skewed": _skewed, "funnel": _funnel, "wide": _wide}


def nuts(model: str, batch_size: int) -> Process:
    """One long chain of PyMC's NUTS, cut into the chains of all runs, and kept on disk."""

    def process(rng: np.random.Generator, shape: Shape) -> Runs:
        seed, total = int(rng.integers(2**31)), int(np.prod(shape))
        path = CACHE / f"nuts_{model}_{total}_{seed}.npy"
        if not path.exists():
            CACHE.mkdir(parents=True, exist_ok=True)
            np.save(path, _sample_nuts(model, total, seed))
        # Neighbouring pieces go to different runs, so that a run's chains are independent.
        pieces = np.load(path).reshape(shape[1], shape[0], shape[2], -1)
        return _measured(pieces.swapaxes(0, 1), batch_size)

    return process


def _sample_nuts(model: str, n_draws: int, seed: int) -> np.ndarray:
    import pymc as pm

    with pm.Model():
        mean = MODELS[model](pm)
        trace = pm.sample(
            n_draws,
            chains=1,
            var_names=["x"],
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    return trace.posterior["x"].values[0] - mean
