"""One thing that is wrong with a run."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

Severity: TypeAlias = Literal["caution", "unreliable"]


class Finding(NamedTuple):
    kind: str
    severity: Severity
    parameters: Sequence[str]  # flat labels, the most affected first
    message: str  # names the parameters, the cause and a remedy other than more draws
    passing: bool = False  # whether more draws may mend it
