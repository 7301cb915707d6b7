"""Trajectories that NUTS cut short. They cost speed, which the ESS shows, but bias nothing."""

from collections.abc import Iterator

from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding

_NOTABLE = 0.05  # of the draws


def check(run: Evidence) -> Iterator[Finding]:
    count = sum(chain.at_max_depth for chain in run.metadata.sampler)
    if run.close is not None and count > _NOTABLE * run.close.draws.n_draws * run.close.span:
        message = (
            f"{count:,} of the draws reached the largest tree depth, which is slow but biases "
            "nothing. Rescale or decorrelate the parameters, or allow a deeper tree."
        )
        yield Finding("tree_depth", "caution", [], message)
