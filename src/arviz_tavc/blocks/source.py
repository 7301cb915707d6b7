"""Block access to raw draws, in memory or in a lazily opened file."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import groupby, pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from arviz_tavc._messages import warn
from arviz_tavc.blocks.chains import Block, Chains, Partial, add
from arviz_tavc.blocks.parallel import ordered_map

Result = TypeVar("Result")

# The values that a kernel gets at a time. They fit the cache, and with fewer the threads
# would spend their time waiting for the GIL.
BLOCK_VALUES = 2**18
# The values that one thread reads at a time. This trades memory for fewer reads of a file.
PIECE_VALUES = 2**21
# An overlap of more values than this, 256 MB, gets a warning if the draws are not in memory.
_MAX_QUIET_OVERLAP_VALUES = 2**25


class Part(NamedTuple):
    """Some columns of one variable."""

    array: Any  # (chain, draw, ...): NumPy, Dask, or a lazily indexed xarray Variable
    columns: np.ndarray  # increasing indices into the flattened trailing dimensions

    @classmethod
    def of(cls, array: Any) -> "Part":
        width = math.prod(array.shape[2:])
        # A reshape that would copy the input is left to `read`, a piece at a time.
        if isinstance(array, np.ndarray) and _flattens_in_place(array):
            array = array.reshape(*array.shape[:2], width)
        return cls(array, np.arange(width))

    def read(self, chains: slice, draws: slice) -> np.ndarray:
        if self.array.ndim == 3 and not isinstance(self.array, np.ndarray):
            # From a file, read no more than these columns.
            within = slice(self.columns[0], self.columns[-1] + 1)
            values = np.asarray(self.array[chains, draws, within])
            return values[..., self.columns - self.columns[0]]
        values = np.asarray(self.array[chains, draws])
        if values.ndim == 2:
            return values[..., None]
        first, last = self.columns[0], self.columns[-1]
        if values.ndim == 3 and last - first + 1 == len(self.columns):
            return values[..., first : last + 1]
        indices: tuple[Any, ...] = np.unravel_index(self.columns, values.shape[2:])
        return values[..., *indices]


def _flattens_in_place(array: np.ndarray) -> bool:
    """Return whether the axes after the second can be merged into one without a copy."""
    axes = [axis for axis in zip(array.shape[2:], array.strides[2:], strict=True) if axis[0] != 1]
    return all(outer == size * stride for (_, outer), (size, stride) in pairwise(axes))


class Source(Chains):
    """The user's draws, unchanged. Only one piece at a time is ever copied."""

    def __init__(
        self, parts: Sequence[Part], lengths: np.ndarray, progressbar: bool = False
    ) -> None:
        self.parts = [part for part in parts if len(part.columns)]
        self.lengths, self.progressbar = lengths, progressbar
        self.n_params = sum(len(part.columns) for part in self.parts)

    @classmethod
    def of(cls, values: np.ndarray, lengths: np.ndarray | None = None) -> Self:
        """Wrap one (chain, draw, param) array."""
        full = np.full(len(values), values.shape[1])
        return cls([Part.of(values)], full if lengths is None else lengths)

    @property
    def in_memory(self) -> bool:
        return all(isinstance(part.array, np.ndarray) for part in self.parts)

    @property
    def bytes_in_memory(self) -> int:
        if not self.in_memory:
            return 0
        return self.n_draws * sum(part.array.itemsize * len(part.columns) for part in self.parts)

    @property
    def epsilon(self) -> np.ndarray:
        """The machine epsilon of each column as it is stored, and at least that of float64."""
        return np.concatenate(
            [spacings(part.array.dtype, len(part.columns)) for part in self.parts]
        )

    @property
    def kinds(self) -> np.ndarray:
        """The letter of each column's dtype, such as "b" for bool."""
        return np.repeat(
            [x.array.dtype.kind for x in self.parts], [len(x.columns) for x in self.parts]
        )

    def select(self, columns: np.ndarray) -> Self:
        if len(columns) == self.n_params:
            return self
        parts, offset = [], 0
        for array, held in self.parts:
            low, high = np.searchsorted(columns, [offset, offset + len(held)])
            parts.append(Part(array, held[columns[low:high] - offset]))
            offset += len(held)
        return type(self)(parts, self.lengths, self.progressbar)

    def read(self, chains: slice, draws: slice) -> np.ndarray:
        """Return the values as float64 (chain, draw, param), without a copy where possible."""
        arrays = [part.read(chains, draws) for part in self.parts]
        if len(arrays) == 1:
            return arrays[0].astype(float, copy=False)
        return np.concatenate(arrays, axis=-1, dtype=float)

    def total(self, kernel: Callable[[Block], Partial], overlap: int = 0) -> Partial:
        self._warn_of_large_overlap(overlap)

        def piece_total(piece: tuple[slice, slice]) -> Partial:
            chains, draws = piece
            length = int(self.lengths[chains.start])
            values = self.read(chains, slice(draws.start, min(draws.stop + overlap, length)))
            whole = Block(values, draws.stop - draws.start, draws.start, length, chains.start)
            return reduce(add, map(kernel, split(whole, overlap)))

        pieces = list(tiles(self.lengths, piece_rows(self.n_params, overlap)))
        return reduce(add, ordered_map(piece_total, pieces, progressbar=self.progressbar))

    def _warn_of_large_overlap(self, overlap: int) -> None:
        reach = min(overlap, int(self.lengths.max()))
        if not self.in_memory and reach * self.n_params > _MAX_QUIET_OVERLAP_VALUES:
            warn(
                f"This estimate must gather {reach:,} consecutive draws of {self.n_params} "
                f"parameters ({reach * self.n_params * 8 / 1e9:.1f} GB) in one process. A smaller "
                "batch_size, a window other than 'quadratic_spectral', or fewer var_names would "
                "need less memory."
            )


def spacings(dtype: np.dtype, n_columns: int) -> np.ndarray:
    """Return, for each column, the machine epsilon of `dtype` and at least that of float64."""
    stored = np.finfo(dtype).eps if dtype.kind == "f" else 0
    return np.full(n_columns, max(float(stored), np.finfo(float).eps))


def block_rows(n_params: int, overlap: int) -> int:
    """Return the draws per block: enough that neither overlap nor a matrix result dominates."""
    return max(BLOCK_VALUES // n_params, 4 * overlap, min(n_params, 1024))


def piece_rows(n_params: int, overlap: int) -> int:
    """Return the draws that one thread reads at a time, which are a whole number of blocks."""
    rows = block_rows(n_params, overlap)
    return rows * max(PIECE_VALUES // (rows * n_params), 1)


def tiles(lengths: np.ndarray, rows: int) -> Iterator[tuple[slice, slice]]:
    """Cover the draws with (chains, draws) tiles of about `rows` draws; short chains share one."""
    high = 0
    for length, alike in groupby(lengths.tolist()):
        low, high = high, high + len(list(alike))
        together = max(rows // max(length, 1), 1)
        step = -(-length // max(round(length / rows), 1))
        for chain in range(low, high, together):
            for start in range(0, length, max(step, 1)):
                yield (
                    slice(chain, min(chain + together, high)),
                    slice(start, min(start + step, length)),
                )


def split(whole: Block, overlap: int) -> Iterator[Block]:
    """Cut a loaded piece into blocks that fit the cache."""
    n_chains, _, n_params = whole.values.shape
    for chains, draws in tiles(np.full(n_chains, whole.size), block_rows(n_params, overlap)):
        yield Block(
            whole.values[chains, draws.start : draws.stop + overlap],
            size=draws.stop - draws.start,
            start=whole.start + draws.start,
            length=whole.length,
            first_chain=whole.first_chain + chains.start,
        )


def column_chunks(source: Source, width: int) -> list[np.ndarray]:
    """Split the column indices evenly into chunks of at most `width`."""
    return np.array_split(np.arange(source.n_params), math.ceil(source.n_params / width))


def chunk_width(n_rows: int, least: int = 1) -> int:
    """Return how many columns of `n_rows` draws fill half a piece, and at least `least`."""
    return max(PIECE_VALUES // (2 * n_rows), least)


def map_column_chunks(
    source: Source, function: Callable[[Source], Result], least_width: int = 1
) -> list[Result]:
    """Apply `function` to each chunk of columns, loaded into memory, in threads or Dask tasks."""
    width = chunk_width(len(source.lengths) * int(source.lengths.max()), least_width)
    if hasattr(source, "map_column_chunks"):
        return source.map_column_chunks(function, width)

    def on_chunk(columns: np.ndarray) -> Result:
        chunk = source.select(columns)
        return function(chunk if chunk.in_memory else Source.of(loaded(chunk), chunk.lengths))

    return list(ordered_map(on_chunk, column_chunks(source, width), progressbar=source.progressbar))


def loaded(source: Source) -> np.ndarray:
    """Return all the draws as (chain, draw, param). The padding of shorter chains is arbitrary."""
    return source.read(slice(None), slice(int(source.lengths.max())))


def gathered(chains: Chains) -> Source:
    """Read a view once, and return its values as a source in memory."""
    values = np.empty((len(chains.lengths), chains.lengths.max(), chains.n_params))

    def store(block: Block) -> int:
        values[block.chains, block.start : block.start + block.size] = block.owned
        return 0

    if chains.bytes_in_memory:  # the kernel runs in this process, so no second copy is needed
        chains.total(store)
    else:
        for block in chains.total(lambda block: [block._replace(values=block.owned.copy())]):
            store(block)
    return Source.of(values, chains.lengths)
