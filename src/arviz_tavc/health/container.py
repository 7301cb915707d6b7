"""Draws that may not be independent Markov chains at all."""

from collections.abc import Iterator

from arviz_tavc.health.evidence import Evidence
from arviz_tavc.health.finding import Finding


def check(run: Evidence) -> Iterator[Finding]:
    for message in run.origin.doubts:
        yield Finding("container", "unreliable", [], message)
