"""Draws that may not be independent Markov chains at all."""

from collections.abc import Iterator

from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding


def check(run: Evidence) -> Iterator[Finding]:
    for message in run.metadata.input_warnings:
        yield Finding("container", "unreliable", [], message)
