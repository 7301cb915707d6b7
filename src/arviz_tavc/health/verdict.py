"""The table of checks, and the one verdict that every call, stream and rule uses."""

from typing import Any, NamedTuple

import numpy as np

from arviz_tavc._messages import warn
from arviz_tavc.draws.layout import Layout
from arviz_tavc.health import constant, disagreement, not_finite, stuck, too_few, too_short
from arviz_tavc.health.evidence import Evidence
from arviz_tavc.health.finding import Finding

CHECKS = (
    not_finite.check,
    constant.check,
    stuck.check,
    disagreement.check,
    too_short.check,
    too_few.check,
)


class Health(NamedTuple):
    """All that is wrong with a run."""

    findings: tuple[Finding, ...] = ()

    @property
    def mixing(self) -> str:
        kinds = {finding.kind for finding in self.findings}
        return next((kind for kind in ("stuck", "disagree", "slow") if kind in kinds), "ok")

    @property
    def is_unmixed(self) -> bool:
        """Whether no ESS tells how long the chains would take to mix."""
        return self.mixing in ("stuck", "disagree")

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @property
    def attrs(self) -> dict[str, Any]:
        """The verdict as a result keeps it; `record` reads it back."""
        return {"mixing": self.mixing, "warnings": "\n".join(self.warnings)}

    def plus(self, *findings: Finding) -> "Health":
        return Health((*self.findings, *findings))

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)


def judge(run: Evidence) -> Health:
    return Health(tuple(finding for check in CHECKS for finding in check(run)))


def judge_finiteness(layout: Layout, finite: np.ndarray) -> Health:
    """The verdict of a call that estimates no error, and so asks only for finite draws."""
    return judge(Evidence(lambda: layout.labels, finite, usable=finite))
