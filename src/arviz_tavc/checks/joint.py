"""Checks of the joint estimate: whether the draws support one, and what it counts."""

from collections.abc import Iterator

import numpy as np

from arviz_tavc.checks.check_input import CheckInput
from arviz_tavc.checks.verdict import Finding, Severity

# Regions still cover while no draw carries more of a direction's variance than this, as with a few
# odds ratios or group effects (benchmarks/real/trust.py).
_MAX_LEVERAGE = 0.25


def is_bounded(dof: float, rank: int) -> bool:
    """Whether Hotelling's distribution exists, so that a confidence region is bounded."""
    return dof > rank - 1


def unbounded_region(n_draws: int, dof: float, n_columns: int, severity: Severity) -> Finding:
    message = (
        f"Too few draws for this many parameters: {n_draws:,} draws give {dof:.3g} degrees of "
        f"freedom for {n_columns:,} dimensions, so the joint region is unbounded. Choose fewer "
        "var_names, or lower batch_size if you set it; ess and mcse are not affected."
    )
    return Finding("too_few", severity, [], message, passing=True)


def check_dimensions(run: CheckInput) -> Iterator[Finding]:
    joint = run.joint
    if joint is None or not joint.rank:
        return
    if not is_bounded(joint.dof, joint.rank):
        # Chains that do not mix leave few degrees of freedom for any number of parameters.
        is_explained = (joint.stuck.size or joint.disagreeing.size) and np.isfinite(joint.worst_ess)
        if not is_explained:
            yield unbounded_region(run.n_draws, joint.dof, joint.n_columns, "unreliable")
    elif np.isnan(joint.multi_ess):
        message = (
            f"There is no multivariate ESS: {run.n_draws:,} draws do not show how "
            f"{joint.n_columns:,} dimensions depend on one another. This does not affect the worst "
            "direction, or each parameter's own estimates."
        )
        yield Finding("crowded", "caution", [], message, passing=True)


def check_deterministics(run: CheckInput) -> Iterator[Finding]:
    """Report nonlinear functions of other parameters, which a named method counts as dimensions."""
    if run.joint is None or not run.joint.nonlinear.size:
        return
    is_harmful = run.joint.leverage > _MAX_LEVERAGE
    harm = "the region is unreliable" if is_harmful else "the multivariate ESS changes"
    message = (
        f"The joint estimates count {run.listing(run.joint.nonlinear)}, which the other parameters "
        f"determine. With these deterministic variables {harm}. Use method='auto', which leaves "
        "such variables out, or exclude them with var_names."
    )
    severity: Severity = "unreliable" if is_harmful else "caution"
    yield Finding("curved", severity, run.names(run.joint.nonlinear), message)
