"""Chains that repeat another, as when all were given one seed."""

from collections.abc import Sequence

import numpy as np

from arviz_tavc.draws.source import Part, Source

_PROBE = 256  # draws, from the end of a chain
_CONVINCING_MOVES = 10
_LONGEST_PERIOD = 16


def find_copies(source: Source) -> dict[int, int]:
    """Map each chain that ends as an earlier one does to that one, by position.

    Chains that share their random numbers may start apart, and then merge for good.
    """
    copies: dict[int, int] = {}
    for length in np.unique(source.lengths[source.lengths > _CONVINCING_MOVES]).tolist():
        alike = np.flatnonzero(source.lengths == length)
        if len(alike) > 1:
            last = source.read(slice(None), slice(length - 1, length))[alike, 0]
            if len(set(map(bytes, last))) < len(last):
                ends = source.read(slice(None), slice(max(length - _PROBE, length // 2), length))
                copies |= {int(alike[i]): int(alike[j]) for i, j in repeats(ends[alike]).items()}
    return copies


def repeats(ends: Sequence[np.ndarray] | np.ndarray) -> dict[int, int]:
    """The same, from the last (draw, param) values of each chain."""
    first_with: dict[bytes, int] = {}
    firsts = {i: first_with.setdefault(end.tobytes(), i) for i, end in enumerate(ends)}
    return {i: first for i, first in firsts.items() if first != i and _is_random(ends[i])}


def _is_random(values: np.ndarray) -> bool:
    """Chains that hardly move, or that cycle, can be equal without being copies."""
    values = np.nan_to_num(values)
    periods = range(1, min(_LONGEST_PERIOD, len(values) // 4) + 1)
    changes = [(values[lag:] != values[:-lag]).any(axis=1).sum() for lag in periods]
    return bool(changes) and changes[0] >= _CONVINCING_MOVES and all(changes)


def only_chains(source: Source, chains: np.ndarray) -> Source:
    parts = [Part(array[chains], columns) for array, columns in source.parts]
    return type(source)(parts, source.lengths[chains], source.progressbar)
