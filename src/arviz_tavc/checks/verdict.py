"""The table of checks, and the one verdict that every call, stream and rule uses."""

import json
from typing import Any, NamedTuple

import numpy as np

from arviz_tavc._messages import warn
from arviz_tavc.checks import (
    constant,
    container,
    copies,
    curved,
    disagreement,
    divergences,
    energy,
    not_finite,
    stuck,
    tails,
    too_few,
    too_short,
    tree_depth,
    uneven,
)
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding
from arviz_tavc.inputs.draws import Draws

# Causes come before their symptoms.
CHECKS = (
    container.check,
    not_finite.check,
    constant.check,
    copies.check,
    divergences.check,
    tails.check,
    stuck.check,
    disagreement.check,
    uneven.check,
    too_short.check,
    energy.check,
    curved.check,
    too_few.check,
    tree_depth.check,
)
_MOST_RECORDED = 100  # parameters of a finding
_MIXING = {
    "stuck": "stuck",
    "disagree": "disagree",
    "uneven": "disagree",
    "drift": "slow",
    "slow": "slow",
}


class Diagnosis(NamedTuple):
    """All that is wrong with a run."""

    findings: tuple[Finding, ...] = ()

    @property
    def faults(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == "unreliable"]

    @property
    def trust(self) -> str:
        return "unreliable" if self.faults else "caution" if self.findings else "ok"

    @property
    def is_lasting(self) -> bool:
        """Whether the run would stay unreliable however long it went on."""
        return any(not fault.passing for fault in self.faults)

    @property
    def is_just_short(self) -> bool:
        """Whether all that is wrong is a want of draws, which the ESS measures."""
        return all(fault.kind in ("slow", "too_few") for fault in self.faults)

    @property
    def mixing(self) -> str:
        kinds = {finding.kind for finding in self.findings}
        return next((word for kind, word in _MIXING.items() if kind in kinds), "ok")

    @property
    def is_unmixed(self) -> bool:
        """Whether no ESS tells how long the chains would take to mix."""
        return self.mixing in ("stuck", "disagree")

    @property
    def warnings(self) -> list[str]:
        """The faults' messages. More draws are advised once, and only where they can help."""
        messages = [fault.message for fault in self.faults]
        if messages and not self.is_lasting:
            messages[-1] += " Run longer." if self.is_just_short else " Running longer may help."
        return messages

    @property
    def cautions(self) -> list[str]:
        return [finding.message for finding in self.findings if finding.severity == "caution"]

    @property
    def attrs(self) -> dict[str, Any]:
        """The verdict as a result keeps it; `record` reads it back."""
        brief = (x._replace(parameters=x.parameters[:_MOST_RECORDED]) for x in self.findings)
        return {
            "trust": self.trust,
            "mixing": self.mixing,
            "warnings": "\n".join(self.warnings),
            "findings": json.dumps([finding._asdict() for finding in brief]),
        }

    def plus(self, *findings: Finding) -> "Diagnosis":
        return Diagnosis((*self.findings, *findings))

    def joined(self, other: "Diagnosis") -> "Diagnosis":
        """Add what a second look at the same run found, and this one did not."""
        kinds = {fault.kind for fault in self.faults}
        kinds |= set(_MIXING) if self.mixing != "ok" else set()
        new = [x for x in other.findings if x.kind not in kinds and x.severity == "unreliable"]
        own = [x for x in self.findings if x.kind not in {fault.kind for fault in new}]
        return Diagnosis((*own, *new))

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)


def judge(run: Evidence) -> Diagnosis:
    return Diagnosis(tuple(finding for check in CHECKS for finding in check(run)))


def judge_input(draws: Draws, finite: np.ndarray) -> Diagnosis:
    """The verdict of a call that estimates no error, and so looks at no draw closely."""
    return judge(Evidence(lambda: draws.layout.labels, finite, finite, metadata=draws.metadata))
