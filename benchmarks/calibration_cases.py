"""The cases on which the estimators are measured: a process, and the shape of a run."""

import zlib
from typing import NamedTuple

import calibration_processes as exact
import calibration_samplers as real
import numpy as np


class Case(NamedTuple):
    process: exact.Process
    n_chains: int
    n_draws: int
    n_runs: int = 400
    ragged: bool = False  # Cut the chains to lengths from n_draws down to a tenth of it.


def simulate(name: str, seed: int) -> exact.Runs:
    case = CASES[name]
    if name.startswith("NUTS"):
        seed = 0  # Minutes of sampling each, so every seed shares the draws on disk.
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    runs = case.process(rng, (case.n_runs, case.n_chains, case.n_draws))
    if case.ragged:
        for chain, length in enumerate(np.geomspace(1, 0.1, case.n_chains) * case.n_draws):
            runs.draws[:, chain, round(length) :] = np.nan
    return runs


def _banded(size: int, rho: float) -> np.ndarray:
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def _normal(x: np.ndarray) -> np.ndarray:
    return -(x**2).sum(axis=1) / 2


def _ellipse(x: np.ndarray) -> np.ndarray:
    return _normal(x / np.geomspace(1, 3, x.shape[1]))


def _banana(x: np.ndarray) -> np.ndarray:
    return -(x[:, 0] ** 2 + (x[:, 1] - 0.5 * (x[:, 0] ** 2 - 1)) ** 2 / 0.5) / 2


def _two_modes(x: np.ndarray) -> np.ndarray:
    return _normal(x) + np.logaddexp(2.2 * x[:, 0], -2.2 * x[:, 0])


_SPREAD = [0.0, 0.5, 0.8, 0.9, 0.95]
_MOVING_AVERAGES: list[exact.Filter] = [
    ([1, 0.9], [1]),
    ([1, -0.6], [1]),
    ([1] * 10, [1]),
    ([1, 0, 0, 0.7], [1, -0.5]),
]
_SHEAR = 0.6 * np.eye(4) + 0.6 * np.eye(4, k=1)

# The constants of the default estimator were chosen with these in view.
DEVELOPMENT = {
    "independent": Case(exact.linear([0] * 3), 4, 500),
    "antithetic": Case(exact.linear([-0.9, -0.7, -0.4, 0.2]), 4, 1000),
    "one parameter": Case(exact.linear([0.9]), 2, 500, 2000),
    "one chain": Case(exact.linear(_SPREAD), 1, 2000),
    "brief": Case(exact.linear([0, 0.3, 0.6]), 2, 100, 1000),
    "slow": Case(exact.linear([0.95, 0.98, 0.99]), 4, 1000),
    "long": Case(exact.linear([0.3, 0.9, 0.995]), 1, 50_000, 200),
    "unequal chains": Case(exact.linear(_SPREAD), 5, 2000, ragged=True),
    "64 short chains": Case(exact.linear(_SPREAD), 64, 100),
    "1000 short chains": Case(exact.linear([-0.3, 0.2, 0.5, 0.7]), 1000, 10),
    "30 slow parameters": Case(exact.linear(np.linspace(0.85, 0.95, 30)), 4, 1000, 300),
    "100 parameters": Case(exact.linear(np.linspace(-0.2, 0.8, 100)), 4, 1000, 200),
    "100 slow parameters": Case(exact.linear([0.9] * 100), 4, 1000, 200),
    "100 parameters, 3 slow": Case(exact.linear([0.1] * 97 + [0.95, 0.98, 0.99]), 4, 1000, 200),
    "200 parameters": Case(exact.linear(np.linspace(0, 0.9, 200)), 4, 1000, 200),
    "300 parameters": Case(exact.linear(np.linspace(-0.2, 0.4, 300)), 4, 1000, 150),
    "slow half": Case(exact.slow_under_fast([0] * 3, [0.95] * 3, 0.5), 4, 1000),
    "slow fifth": Case(exact.slow_under_fast([0.5] * 3, [0.98] * 3, 0.2), 4, 2000),
    "slow 3%": Case(exact.slow_under_fast([0] * 3, [0.98] * 3, 0.03), 4, 4000),
    "slow under antithetic": Case(exact.slow_under_fast([-0.4] * 4, [0.9] * 4, 0.15), 4, 1000),
    "slow, short chains": Case(exact.slow_under_fast([0.2] * 3, [0.9] * 3, 0.2), 100, 80),
    "slow, 30 parameters": Case(exact.slow_under_fast([0.2] * 30, [0.9] * 30, 0.2), 4, 1000, 300),
    # Every direction has the same lag-1 autocorrelation, and one is eight times slower.
    "hidden direction": Case(
        exact.slow_under_fast([0.3] * 5 + [0.13], [0.98] * 6, [0] * 5 + [0.2]), 4, 2000
    ),
    "moving averages": Case(exact.arma(*_MOVING_AVERAGES), 4, 1000),
    "Langevin": Case(exact.langevin([0.5, 1, 2], friction=0.7, step=0.3), 4, 1000),
    "shear": Case(exact.vector_ar(_SHEAR, np.eye(4)), 4, 1000),
    "lognormal": Case(exact.lognormal([0.3, 0.7, 0.9], 1.0), 4, 1000),
    "Student's t": Case(exact.student([0.3, 0.7, 0.9], 3), 4, 1000),
    "indicators": Case(exact.indicators([0.3, 0.7, 0.9], 0.05), 4, 1000),
    "Gibbs": Case(exact.gibbs(_banded(10, 0.85)), 4, 1000),
    "Gibbs, exchangeable": Case(exact.gibbs(0.2 * np.eye(8) + 0.8), 4, 1000),
    "Gibbs, over-relaxed": Case(exact.gibbs(_banded(6, 0.95), 1.8), 4, 1000),
    "Gibbs, hierarchy": Case(real.hierarchical_gibbs(8, 2.0, 200), 4, 1000),
    "Metropolis": Case(real.random_walk(_ellipse, np.zeros(5), 1.5, 500), 4, 2000),
    "Metropolis, 20 parameters": Case(
        real.random_walk(_normal, np.zeros(20), 0.53, 500), 4, 2500, 200
    ),
    "Metropolis, 4% accepted": Case(real.random_walk(_normal, np.zeros(2), 7.0, 500), 4, 2000),
    "Metropolis, banana": Case(real.random_walk(_banana, np.zeros(2), 1.2, 500), 4, 2000),
    "Metropolis, two modes": Case(real.random_walk(_two_modes, np.zeros(3), 1.2, 1000), 4, 2000),
    "independence sampler": Case(real.independence(4, 1.5, 250), 4, 1000),
    "NUTS, correlated": Case(real.nuts("correlated", 100), 4, 500, 200),
    "NUTS, skewed": Case(real.nuts("skewed", 50), 4, 500, 200),
}

_CYCLE = 0.5 * np.eye(8) + 0.45 * np.roll(np.eye(8), 1, axis=0)
_SEASONAL: list[exact.Filter] = [
    ([1], [1, 0, 0, 0, 0, -0.6]),
    ([1, 0.5, 0.25], [1, -0.8]),
    ([1], [1, -1.5, 0.56]),
]

# These were first run once the estimator was finished.
HELD_OUT = {
    "NUTS, funnel": Case(real.nuts("funnel", 250), 4, 500, 200),
    "NUTS, 100 parameters": Case(real.nuts("wide", 20), 4, 500, 200),
    "Metropolis, 10 parameters": Case(real.random_walk(_ellipse, np.zeros(10), 1.1, 1000), 2, 5000),
    "Metropolis, 200 chains": Case(real.random_walk(_normal, np.zeros(3), 1.4, 60), 200, 60),
    "Gibbs, 40 parameters": Case(exact.gibbs(_banded(40, 0.75)), 2, 2000, 300),
    "Gibbs, 30 groups": Case(real.hierarchical_gibbs(30, 1.0, 400), 4, 1200, 300),
    "cycle": Case(exact.vector_ar(_CYCLE, np.eye(8)), 3, 1500),
    "ARMA": Case(exact.arma(*_SEASONAL), 2, 2000),
    "4000 chains of 5": Case(exact.linear([0, 0.3, 0.5]), 4000, 5),
    "unequal, slow third": Case(
        exact.slow_under_fast([0.3] * 4, [0.93] * 4, 0.3), 8, 1500, ragged=True
    ),
    "mixed shares": Case(
        exact.slow_under_fast([-0.3, 0, 0.3, 0.5, 0.7], [0.96] * 5, [0.05, 0.4, 0, 0.1, 0.7]),
        6,
        1200,
    ),
    "long, slow 5%": Case(exact.slow_under_fast([0.4] * 2, [0.995] * 2, 0.05), 2, 130_000, 200),
    "150 parameters, one chain": Case(exact.linear(np.linspace(-0.4, 0.7, 150)), 1, 5000, 200),
    "rare events": Case(exact.indicators([0, 0.5, 0.8, 0.8], 0.01), 4, 2000),
    "Student's t, 20 parameters": Case(exact.student(np.linspace(0, 0.9, 20), 4), 4, 1000),
}

CASES = DEVELOPMENT | HELD_OUT
