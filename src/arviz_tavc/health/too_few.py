"""Too few draws for a joint estimate of this many parameters."""

from collections.abc import Iterator

from arviz_tavc.health.evidence import Evidence
from arviz_tavc.health.finding import Finding


def is_bounded(dof: float, rank: int) -> bool:
    """Whether Hotelling's distribution exists."""
    return dof > rank - 1


def check(run: Evidence) -> Iterator[Finding]:
    joint = run.joint
    if joint is not None and joint.rank and not is_bounded(joint.dof, joint.rank):
        message = (
            f"Too few draws for this many parameters: {joint.n_draws:,} draws give "
            f"{joint.dof:.3g} degrees of freedom for {run.usable.sum():,} dimensions, so the joint "
            "region is unbounded. Run longer, choose fewer var_names, or lower batch_size if you "
            "set it; ess and mcse are not affected."
        )
        yield Finding("too_few", "unreliable", [], message)
