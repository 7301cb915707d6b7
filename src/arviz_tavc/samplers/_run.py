"""What the samplers share: seeds, starting points, step sizes, the loop and the ArviZ output."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_count, check_positive

Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
LogDensity: TypeAlias = Callable[[Any], Any]
# An endless chain: each item is a state and that step's sample statistics.
Chain: TypeAlias = Iterator[tuple[np.ndarray, dict[str, Any]]]


# Adaptation steps shrink as step ** -0.6. Any exponent in (0.5, 1] meets the conditions of Robbins
# and Monro (1951); a small one recovers sooner from a poor first step size.
_ADAPTATION_DECAY = 0.6


def chain_rngs(draws: int, tune: int, chains: int, random_seed: Seed) -> list[np.random.Generator]:
    """Check the size of a run, and return an independent generator for each chain."""
    check_count("draws", draws)
    check_count("tune", tune, least=0)
    check_count("chains", chains)
    return np.random.default_rng(random_seed).spawn(chains)


def starting_points(initvals: ArrayLike, chains: int) -> np.ndarray:
    """Return one starting point per chain, given one for all chains or one for each."""
    points = np.array(initvals, dtype=float)
    if points.ndim < 2:
        points = np.stack([points] * chains)
    if points.ndim > 2 or len(points) != chains or not points.size:
        raise ValueError(
            f"initvals must be a number, a vector, or one vector for each of the {chains} chains; "
            f"got shape {np.shape(initvals)}."
        )
    if not np.isfinite(points).all():
        raise ValueError("initvals must be finite.")
    return points


def log_density_at(logp: LogDensity, point: Any) -> float:
    """Return `logp` at a point as a float. It may be minus infinity, outside the support."""
    value = np.asarray(logp(point), dtype=float)
    if value.size != 1 or not value.item() < math.inf:
        raise ValueError(
            f"logp must return one number, -inf outside the support; at {point} it gave {value}."
        )
    return value.item()


def log_density_at_start(logp: LogDensity, point: np.ndarray) -> float:
    value = log_density_at(logp, point)
    if value == -math.inf:
        raise ValueError(f"logp is -inf at the start, {point}. Pass initvals inside the support.")
    return value


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Make the Metropolis-Hastings test. Minus an exponential variate is the log of a uniform."""
    return bool(-rng.standard_exponential() < log_ratio)


@dataclass
class StepSize:
    """A step size that adapts towards a target acceptance rate for `tune` steps."""

    value: float
    target: float
    tune: int

    @classmethod
    def start(cls, name: str, given: float | None, target: float, tune: int) -> "StepSize":
        """Return the user's step size, which stays fixed, or else one that adapts from 1."""
        if given is None:
            return cls(1.0, target, tune)
        check_positive(name, given)
        return cls(float(given), target, tune=0)

    def adapt(self, step: int, accepted: bool) -> None:
        if step < self.tune:
            self.value *= math.exp(2 * (accepted - self.target) / (step + 1) ** _ADAPTATION_DECAY)


def run_chains(
    chain: Callable[[np.ndarray, np.random.Generator], Chain],
    initvals: ArrayLike,
    draws: int,
    tune: int,
    chains: int,
    random_seed: Seed,
) -> Any:
    """Run `chain` from each starting point, discard `tune` steps and keep the next `draws`."""
    rngs = chain_rngs(draws, tune, chains, random_seed)
    started = map(chain, starting_points(initvals, chains), rngs)
    kept = [list(islice(steps, tune, tune + draws)) for steps in started]
    states = np.array([[state for state, _ in steps] for steps in kept])
    stats = {
        name: np.array([[stat[name] for _, stat in steps] for steps in kept])
        for name in kept[0][0][1]
    }
    return to_arviz("x", states, stats, tune)


def to_arviz(
    name: str,
    states: np.ndarray,
    stats: Mapping[str, np.ndarray],
    tune: int,
    labels: Mapping[str, Any] | None = None,
) -> Any:
    """Return the labelled draws in the container of the installed ArviZ."""
    import arviz as az

    sample = {"chain": np.arange(states.shape[0]), "draw": np.arange(states.shape[1])}
    if labels is None:
        labels = {f"{name}_dim_{axis}": np.arange(n) for axis, n in enumerate(states.shape[2:])}
    coords = {**sample, **labels}
    attrs = {"inference_library": "arviz_tavc", "tuning_steps": int(tune)}
    groups = {"posterior": xr.Dataset({name: (list(coords), states)}, coords, attrs)}
    if stats:
        variables = {key: (list(sample), values) for key, values in stats.items()}
        groups["sample_stats"] = xr.Dataset(variables, sample, attrs)
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
