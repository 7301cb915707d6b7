"""Too few draws for a joint estimate of this many parameters."""

from collections.abc import Iterator

import numpy as np

from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding


def is_bounded(dof: float, rank: int) -> bool:
    """Whether Hotelling's distribution exists."""
    return dof > rank - 1


def check(run: Evidence) -> Iterator[Finding]:
    joint = run.joint
    if joint is None or not joint.rank:
        return
    if is_bounded(joint.dof, joint.rank):
        if np.isnan(joint.multi_ess):
            message = (
                f"There is no multivariate ESS: {joint.n_draws:,} draws do not show how "
                f"{joint.n_columns:,} dimensions depend on one another. The worst direction and "
                "each parameter's own figures stand."
            )
            yield Finding("crowded", "caution", [], message, passing=True)
        return
    # Chains that do not mix leave few degrees of freedom for any number of parameters.
    if not ((run.stuck.size or run.disagreeing.size) and np.isfinite(joint.worst_ess)):
        message = (
            f"Too few draws for this many parameters: {joint.n_draws:,} draws give "
            f"{joint.dof:.3g} degrees of freedom for {joint.n_columns:,} dimensions, so the joint "
            "region is unbounded. Choose fewer var_names, or lower batch_size if you "
            "set it; ess and mcse are not affected."
        )
        yield Finding("too_few", "unreliable", [], message, passing=True)
