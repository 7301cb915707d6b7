"""Draws in which nothing varies, and flags that never change."""

from collections.abc import Iterator

from arviz_tavc._messages import listing
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding, Severity


def check(run: Evidence) -> Iterator[Finding]:
    if run.unanimous.size and (run.usable.any() or run.asks_probability):
        message = (
            f"All draws agree on {run.listing(run.unanimous)}, so there is only a bound: the other "
            "value has a probability under about 3 / ESS (95%), and the error shown is half that."
        )
        severity: Severity = "unreliable" if run.asks_probability else "caution"
        yield Finding("unanimous", severity, run.names(run.unanimous), message, passing=True)
    elif run.finite.any() and not run.usable.any():
        names = run.names(run.finite)
        message = (
            f"Every parameter is constant ({listing(names)}), so there is no ESS. "
            "Check that the sampler moved, and that var_names selects what you meant."
        )
        yield Finding("constant", "unreliable", names, message)
