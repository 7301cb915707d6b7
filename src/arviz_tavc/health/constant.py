"""Draws in which nothing varies."""

from collections.abc import Iterator

from arviz_tavc._messages import listing
from arviz_tavc.health.evidence import Evidence
from arviz_tavc.health.finding import Finding


def check(run: Evidence) -> Iterator[Finding]:
    if run.finite.any() and not run.usable.any():
        names = run.names(run.finite)
        message = (
            f"Every parameter is constant ({listing(names)}), so ESS and MCSE are NaN. "
            "Check that the sampler moved, and that var_names selects what you meant."
        )
        yield Finding("constant", "unreliable", names, message)
