"""The independence sampler, with regeneration marks."""

from typing import Any

import numpy as np

from arviz_tavc.samplers._run import LogDensity, Seed, evaluate, generators, to_arviz

PILOT_DRAWS = 1000


def independence(
    logp: LogDensity,
    proposal: Any,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Any:
    """Sample by Metropolis-Hastings with a proposal that ignores the current state.

    Parameters
    ----------
    logp : callable
        The log density of one state, up to a constant; ``-inf`` outside the support.
    proposal : frozen scipy.stats distribution
        Or anything with ``rvs(size=, random_state=)`` and a vectorised ``logpdf`` or ``logpmf``.
        Its tails should be no lighter than the target's. Each chain starts at one of its draws.
    draws, tune, chains, random_seed
        As in :func:`random_walk`.

    Returns
    -------
    InferenceData or DataTree
        ``x`` in ``posterior``. ``sample_stats`` holds ``accepted``, and ``regeneration``: true at
        each draw that is independent of all before it, as
        :func:`arviz_tavc.bounds.regenerative_tavc` needs.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> from scipy import stats
    >>> idata = azt.samplers.independence(lambda x: -x**2 / 2, stats.t(3), random_seed=1)
    >>> idata.sample_stats["regeneration"].shape
    (4, 1000)
    """
    rngs = generators(draws, tune, chains, random_seed)
    pilot, pilot_weights = _propose(logp, proposal, PILOT_DRAWS, rngs[0].spawn(1)[0])
    inside = np.flatnonzero(pilot_weights > -np.inf)
    if not inside.size:
        raise ValueError(
            f"logp is -inf at all of {PILOT_DRAWS} proposals. Choose a proposal that covers the "
            "target's support."
        )
    level = _best_level(pilot_weights[inside])

    def chain(rng: np.random.Generator) -> list[np.ndarray]:
        start = rng.choice(inside)
        points, weights = _propose(logp, proposal, tune + draws, rng)
        points = np.insert(points, 0, pilot[start], 0)
        weights = np.r_[pilot_weights[start], weights]
        log_uniforms = -rng.standard_exponential(tune + draws)
        path = _accepted_path(weights, log_uniforms)
        # With weights w, the chance min(1, w'/w) of a move is at least min(1, c/w) min(1, w'/c).
        # That part factorises, so a move that passes it too has forgotten where it came from.
        forgetting = np.minimum(level - weights[path[:-1]], 0) + np.minimum(weights[1:] - level, 0)
        moved = np.diff(path) > 0
        return [points[path[1:]], moved, moved & (log_uniforms < forgetting)]

    states, moved, marks = (
        np.stack(part)[:, tune:] for part in zip(*map(chain, rngs), strict=True)
    )
    return to_arviz("x", states, {"accepted": moved, "regeneration": marks}, tune)


def _propose(
    logp: LogDensity, proposal: Any, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw proposals, and weigh each by the log of target over proposal."""
    log_density = getattr(proposal, "logpdf", None) or getattr(proposal, "logpmf", None)
    if log_density is None or not hasattr(proposal, "rvs"):
        raise TypeError(
            "proposal needs rvs and logpdf or logpmf, like scipy.stats.t(3) or "
            f"scipy.stats.multivariate_t(...); got {proposal!r}."
        )
    # SciPy's multivariate laws drop the leading axis of a single draw.
    points = np.asarray(proposal.rvs(size=size + 1, random_state=rng))
    densities = np.asarray(log_density(points))
    if densities.shape != (size + 1,) or not np.all(densities > -np.inf):
        raise ValueError(
            "The proposal must give one log density, above -inf, for each of its draws."
        )
    weights = np.array([evaluate(logp, point) for point in points]) - densities
    return points[:size], weights[:size]


def _accepted_path(weights: np.ndarray, log_uniforms: np.ndarray) -> np.ndarray:
    """The index of the proposal that the chain holds at each step, from index 0."""
    path, values = [0], weights.tolist()
    for index, log_uniform in enumerate(log_uniforms.tolist(), start=1):
        path.append(index if log_uniform < values[index] - values[path[-1]] else path[-1])
    return np.array(path)


def _best_level(log_weights: np.ndarray) -> float:
    """The log c that regenerates most often: the rate is proportional to E[min(w, c)]² / c.

    Any c gives valid marks, so the noise of the pilot draws costs no accuracy.
    """
    capped = np.logaddexp.reduce(np.minimum.outer(log_weights, log_weights))
    return float(log_weights[np.argmax(2 * capped - log_weights)])
