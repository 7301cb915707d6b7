"""How often `compare_runs` reports a difference between runs of one discrete posterior.

Usage: python benchmarks/comparison.py [REPEATS] [MODEL ...]

Each model is compared between runs of 4 x 1,000 draws, between 1 x 500 and 7 x 1,000, and with its
exact means. The columns are the shares of p-values under 0.05 and under 0.001.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
from scipy import special

import arviz_tavc as azt

DRAWS, WARMUP = 1000, 200
Rng = np.random.Generator
Sample = tuple[np.ndarray, np.ndarray]  # the draws, and their exact means


def two_state(rng: Rng, chains: int, prob: np.ndarray, stay: np.ndarray | float) -> np.ndarray:
    """Stationary flags that are on with `prob`, for `stay` draws at a time on average."""
    state, path = rng.random((chains, len(prob))) < prob, []
    for _ in range(DRAWS):
        state = state ^ (rng.random(state.shape) < np.where(state, 1, prob / (1 - prob)) / stay)
        path.append(state)
    return np.stack(path, axis=1)


def flags(rng: Rng, chains: int) -> Sample:
    """Flags from common to almost never seen, which stay on for 1.5 to 20 draws."""
    prob, stay = np.repeat([0.3, 0.03, 0.01, 0.003, 0.0005], 3), np.tile([1.5, 5, 20], 5)
    return two_state(rng, chains, prob, stay), prob


def spike_and_slab(rng: Rng, chains: int) -> Sample:
    """Coefficients that are exactly 0 unless they are included."""
    prob = np.repeat([0.7, 0.3, 0.05, 0.01, 0.002], 2)
    slab_mean = np.tile([0.3, 2], 5)
    included = two_state(rng, chains, prob, 5)
    return included * rng.normal(slab_mean, size=included.shape), prob * slab_mean


def counts(rng: Rng, chains: int) -> Sample:
    """Poisson counts, by Metropolis steps of 1."""
    rate = np.array([0.001, 0.01, 0.1, 0.7, 2, 5])
    state, path = rng.poisson(rate, (chains, len(rate))), []
    for _ in range(DRAWS):
        step = rng.choice([-1, 1], state.shape)
        ratio = np.where(step > 0, rate / (state + 1), state / rate)
        state = state + step * (rng.random(state.shape) < ratio)
        path.append(state)
    return np.stack(path, axis=1), rate


def hidden_states(rng: Rng, chains: int) -> Sample:
    """Gibbs draws of the states of a hidden Markov model, with new data in each repeat."""
    length, stay, gap = 30, 0.95, 1.5
    truth = np.cumsum(rng.random(length) > stay) % 2
    log_odds = 2 * gap * (gap * (2 * truth - 1) + rng.normal(size=length))
    signs, path = np.zeros((chains, length + 2)), []
    for _ in range(WARMUP + DRAWS):
        for first in (1, 2):
            pull = special.logit(stay) * (signs[:, first - 1 : -2 : 2] + signs[:, first + 1 :: 2])
            prob = special.expit(log_odds[first - 1 :: 2] + pull)
            signs[:, first:-1:2] = np.where(rng.random(prob.shape) < prob, 1, -1)
        path.append(signs[:, 1:-1] > 0)
    move = np.array([[stay, 1 - stay], [1 - stay, stay]])
    likelihood = special.expit(np.c_[-log_odds, log_odds])
    forward, backward = likelihood.copy(), np.ones((length, 2))
    for t in range(1, length):
        forward[t] *= forward[t - 1] @ move
        backward[-1 - t] = move @ (likelihood[-t] * backward[-t])
    posterior = forward * backward
    return np.stack(path[WARMUP:], axis=1), posterior[:, 1] / posterior.sum(axis=1)


MODELS = {model.__name__: model for model in (flags, spike_and_slab, counts, hidden_states)}


def p_values(model: Callable[[Rng, int], Sample], seed: int) -> list[float]:
    draws, exact = model(np.random.default_rng(seed), 8)
    pairs = (draws[:4], draws[4:]), (draws[:1, :500], draws[1:]), (draws[:4], exact)
    return [azt.compare_runs(*pair)["p_value"].item() for pair in pairs]


if __name__ == "__main__":
    warnings.simplefilter("ignore", azt.TAVCWarning)
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print(f"{'':16}{'equal runs':>14}{'unequal runs':>14}{'exact means':>14}")
    for name in sys.argv[2:] or MODELS:
        found = np.array([p_values(MODELS[name], seed) for seed in range(repeats)])
        cells = (f"{(p < 0.05).mean():8.3f}{(p < 0.001).mean():6.3f}" for p in found.T)
        print(f"{name:16}{''.join(cells)}", flush=True)
