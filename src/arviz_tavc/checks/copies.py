"""Chains that repeat one another."""

from collections.abc import Iterator

from arviz_tavc._messages import listing
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding


def check(run: Evidence) -> Iterator[Finding]:
    if run.metadata.copies:
        pairs = listing(f"{copy} repeats {first}" for copy, first in run.metadata.copies)
        message = (
            f"Some chains are copies (chain {pairs}), so they count once, and cannot check one "
            "another. Give each chain its own random seed."
        )
        yield Finding("copies", "unreliable", [], message)
