"""NaN or infinite draws."""

from collections.abc import Iterator

from arviz_tavc._messages import listing
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding


def check(run: Evidence) -> Iterator[Finding]:
    if not run.finite.all():
        names = run.names(~run.finite)
        message = (
            f"NaN or infinite draws in {listing(names)}: their figures are NaN, and joint figures "
            "leave them out. Look for the cause in the model, or exclude them with var_names."
        )
        yield Finding("not_finite", "unreliable", names, message)
