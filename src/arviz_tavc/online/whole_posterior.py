"""A second stream, in which a rule on some variables sees the sampler's faults in the others."""

from collections import Counter
from contextlib import suppress
from typing import Any

from arviz_tavc.checks.verdict import SAMPLER_KINDS, Finding, diagnosis_of
from arviz_tavc.inputs.draws import MIN_DRAWS
from arviz_tavc.inputs.labels import variable_of
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.online.batch_means import OnlineTAVC
from arviz_tavc.online.intake import ChainName, read_rows

# A stream's cost grows as the square of its parameters, so this one takes only the smallest
# variables, which hold the scales of a hierarchy, up to this many values.
_MAX_PARAMS = 50


class WholePosterior:
    """It stays empty if all is selected, or if the blocks cannot be read without the selection."""

    def __init__(self, selection: Selection, first_block: Any, chain: ChainName | None) -> None:
        self._stream: OnlineTAVC | None = None
        if selection.var_names is None and selection.transform is None and not selection.coords:
            return
        coords = {dim: x for dim, x in (selection.coords or {}).items() if dim in ("chain", "draw")}
        shared: dict[str, Any] = {
            "group": selection.group,
            "coords": coords,
            "sample_dims": selection.sample_dims,
        }
        with suppress(TypeError, ValueError):
            rows = read_rows(first_block, Selection(**shared), None, chain=chain, one_draw=False)
            sizes = Counter(map(variable_of, rows.columns.labels.tolist()))
            names: list[str] = []
            for name in sorted(sizes, key=lambda name: sizes[name]):
                if sum(sizes[x] for x in [*names, name]) <= _MAX_PARAMS:
                    names.append(name)
            if names:
                own: dict[str, Any] = {"var_names": names, "ensemble": selection.ensemble}
                self._stream = OnlineTAVC(method="auto", history=False, **shared | own)

    def update(self, block: Any, chain: ChainName | None) -> None:
        if self._stream is not None:
            try:
                self._stream.update(block, chain=chain)
            except (KeyError, TypeError, ValueError):  # The user never asked for these variables.
                self._stream = None

    def sampler_faults(self) -> list[Finding]:
        if self._stream is None or max(self._stream.lengths.values(), default=0) < MIN_DRAWS:
            return []
        faults = diagnosis_of(self._stream._quiet_result()).faults
        return [fault for fault in faults if fault.kind in (*SAMPLER_KINDS, "warm_up")]
