"""What is wrong with a run, in words. Each message names the parameters, the cause and a remedy."""

from collections.abc import Iterable

import numpy as np

from arviz_tavc._messages import listing, warn

# Below this ESS the estimate of the error is itself too noisy for any method.
UNRELIABLE_ESS = 50


def report(findings: Iterable[str]) -> None:
    for finding in findings:
        warn(finding)


def heaviest(labels: np.ndarray, loadings: np.ndarray, most: int = 4) -> list[str]:
    """Name the parameters that carry most of a direction, heaviest first."""
    weights = np.nan_to_num(abs(loadings))
    order = np.argsort(-weights, kind="stable")[:most]
    return [str(labels[i]) for i in order if weights[i] >= weights[order[0]] / 3]


def not_finite(labels: Iterable[str]) -> str:
    return (
        f"NaN or infinite draws in {listing(labels)}: their figures are NaN, and joint figures "
        "leave them out. Look for the cause in the model, or exclude them with var_names."
    )


def all_constant(labels: Iterable[str]) -> str:
    return (
        f"Every parameter is constant ({listing(labels)}), so ESS and MCSE are NaN. "
        "Check that the sampler moved, and that var_names selects what you meant."
    )


def stuck(labels: Iterable[str]) -> str:
    return (
        f"A chain is stuck in {listing(labels)}: it stands still where others move, and counts "
        "as a single draw. Look at the trace, then tune longer or reparametrise."
    )


def disagree(labels: Iterable[str]) -> str:
    return (
        f"The chains disagree, most in {listing(labels)}: they may sit in different modes, and "
        "the means cannot be trusted. Look at the trace, then run longer or reparametrise."
    )


def too_short(labels: Iterable[str], ess: float) -> str:
    return (
        f"The run is too short to estimate its own error: the ESS is only {ess:.3g} along "
        f"{listing(labels)}, where the chains mix slowly or disagree. Run longer or reparametrise."
    )


def too_few(n_draws: int, n_params: int, dof: float) -> str:
    return (
        f"Too few draws for this many parameters: {n_draws:,} draws give {dof:.3g} degrees of "
        f"freedom for {n_params:,} dimensions, so the joint region is unbounded. Run longer, "
        "choose fewer var_names, or lower batch_size if you set it; ess and mcse are not affected."
    )
