"""A run that is too short to estimate its own error."""

from collections.abc import Iterator

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding

LEAST_ESS = 50  # below this the estimate of the error is itself too noisy for any method


def check(run: Evidence) -> Iterator[Finding]:
    ess, columns = _slowest(run)
    if ess < LEAST_ESS:
        names = run.names(columns)
        message = (
            f"The run is too short to estimate its own error: the ESS is only {ess:.3g} along "
            f"{listing(names)}, where the chains mix slowly or disagree."
        )
        yield Finding("slow", "unreliable", names, message, passing=True)


def _slowest(run: Evidence) -> tuple[float, np.ndarray]:
    """Return the least ESS that no stuck or disagreeing chain explains, and whose it is."""
    explained = np.concatenate([run.stuck, run.disagreeing])
    if run.joint is not None and explained.size:
        return np.inf, explained
    if run.joint is not None and run.joint.worst_ess < LEAST_ESS:
        return run.joint.worst_ess, run.joint.slowest
    if run.ess is None:
        return np.inf, explained
    slow = np.setdiff1d(np.flatnonzero(run.ess < LEAST_ESS), explained)
    return run.ess[slow].min(initial=np.inf), slow[np.argsort(run.ess[slow])]
