"""All the draws of a few columns at a time, so that memory does not grow with their number."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from arviz_tavc.draws import source as sources
from arviz_tavc.draws.parallel import ordered_map
from arviz_tavc.draws.source import Source

Result = TypeVar("Result")


def slabs(source: Source, width: int) -> list[np.ndarray]:
    return np.array_split(np.arange(source.n_params), math.ceil(source.n_params / width))


def slab_width(n_rows: int, least: int = 1) -> int:
    return max(sources.PIECE_VALUES // (2 * n_rows), least)


def map_slabs(
    source: Source, function: Callable[[Source], Result], least_width: int = 1
) -> list[Result]:
    """Apply `function` to each slab in memory: in threads, or for Dask in a task each."""
    width = slab_width(len(source.lengths) * int(source.lengths.max()), least_width)
    if hasattr(source, "map_slabs"):
        return source.map_slabs(function, width)

    def on_slab(columns: np.ndarray) -> Result:
        slab = source.select(columns)
        return function(slab if slab.in_memory else Source.of(loaded(slab), slab.lengths))

    return list(ordered_map(on_slab, slabs(source, width), progressbar=source.progressbar))


def loaded(source: Source) -> np.ndarray:
    """Return (chain, draw, param); the padding of shorter chains holds anything."""
    return source.read(slice(None), slice(int(source.lengths.max())))
