"""Curved functions of other parameters, which a named method counts as dimensions."""

from collections.abc import Iterator

from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding, Severity

_MOST_LEVERAGE = 0.25  # a few odds ratios or group effects stay below, and regions still cover


def check(run: Evidence) -> Iterator[Finding]:
    if run.joint is None or not run.joint.curved.size:
        return
    is_harmful = run.joint.leverage > _MOST_LEVERAGE
    harm = "the region can miss far too often" if is_harmful else "the multivariate ESS changes"
    message = (
        f"The joint figures count {run.listing(run.joint.curved)}, which the other parameters "
        f"determine. A few draws carry the directions that this adds, so {harm}. Use "
        "method='auto', which leaves such variables out, or exclude them with var_names."
    )
    severity: Severity = "unreliable" if is_harmful else "caution"
    yield Finding("curved", severity, run.names(run.joint.curved), message)
