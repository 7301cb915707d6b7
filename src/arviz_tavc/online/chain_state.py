"""What a stream keeps of one chain: running moments, and the means of consecutive draws.

Draws wait in a buffer and are absorbed in pieces, whose edges depend only on their indices in the
chain. So the arithmetic is the same however the stream was cut, and a single draw costs one copy.

Pickles hold the fields of `StoragePlan` and `ChainState` by position. Saved states hold those of
`StoragePlan` and `RunningMoments` by name.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from arviz_tavc.analysis.column_stats import extreme_over_draws
from arviz_tavc.blocks.chains import draw_sums

# The running sums of a chain at one length, by name: its moments and the estimator's own arrays.
Snapshot: TypeAlias = dict[str, np.ndarray]

# The length of the first piece, and the first length in the history. Saved states depend on it.
_FIRST_CHECKPOINT = 32
# Sums of squares of values within this factor of 1 neither overflow nor underflow.
_MAX_SAFE_SCALE = 2.0**300
# Shorter arrays of means are joined, so that their overhead stays small beside their data.
_MIN_ARRAY_ROWS = 128


class Piece(NamedTuple):
    """Consecutive draws of one chain. Its arrays must be neither written to nor kept."""

    values: np.ndarray  # (draw, column), as they arrived
    start: int  # the index of the first draw in its chain
    centred: np.ndarray  # (draw, param); `centred + shift` is the draws minus the chain's origin
    shift: np.ndarray


class RunningMoments(NamedTuple):
    """The count, range, mean and scatter matrix of vectors, accurate at any location and scale."""

    n: np.ndarray
    origin: np.ndarray  # the first vector
    offset: np.ndarray  # the mean minus the origin
    low: np.ndarray
    high: np.ndarray
    scatter: np.ndarray  # the sum of outer products about the mean, in units of `unit`

    @classmethod
    def empty(cls, origin: np.ndarray) -> Self:
        """Return the moments of no vectors yet, for vectors near `origin`."""
        origin, p = origin.copy(), len(origin)
        return cls(np.array(0), origin, np.zeros(p), origin, origin, np.zeros((p, p)))

    @classmethod
    def read(cls, snapshot: Mapping[str, np.ndarray], prefix: str = "") -> Self:
        return cls(*(snapshot[prefix + field] for field in cls._fields))

    def entries(self, prefix: str = "") -> Snapshot:
        return {prefix + field: value for field, value in self._asdict().items()}

    @property
    def unit(self) -> np.ndarray:
        return unit_of_range(self.low, self.high)

    def add(self, values: np.ndarray) -> tuple[Self, Piece]:
        """Return the moments with more vectors (Chan, Golub and LeVeque 1979), and their piece."""
        old, new = int(self.n), len(values)
        centre = self.origin + self.offset
        centred, shift = np.subtract(values, centre, order="C"), centre - self.origin
        low, high = extended_range(self.low, self.high, values)
        unit, mean = unit_of_range(low, high), draw_sums(centred) / new
        step = shift - self.offset + mean  # from the old mean to that of the new vectors
        scatter = _scaled_squares(centred, np.where(low == high, 1, unit))
        scatter -= np.outer(new * mean / unit, mean / unit)
        scatter += np.outer(old * new / (old + new) * step / unit, step / unit)
        scatter += self.scatter_in(unit)
        offset = self.offset + step * (new / (old + new))
        merged = type(self)(np.array(old + new), self.origin, offset, low, high, scatter)
        return merged, Piece(values, old, centred, shift)

    def scatter_in(self, unit: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Return the scatter matrix of some or all columns in other units."""
        if columns is None:
            ratio, scatter = self.unit / unit, self.scatter
        else:
            ratio, scatter = self.unit[columns] / unit, self.scatter[np.ix_(columns, columns)]
        return scatter if (ratio == 1).all() else scatter * ratio * ratio[:, None]


def unit_of_range(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the largest power of two not above the range. A change of such units is exact."""
    return np.ldexp(0.5, np.frexp(np.maximum(high - low, 2 * np.finfo(float).tiny))[1])


def extended_range(
    low: np.ndarray, high: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's minimum and maximum after more (draw, column) values."""
    low = np.minimum(low, extreme_over_draws(np.minimum, values[None])[0])
    return low, np.maximum(high, extreme_over_draws(np.maximum, values[None])[0])


def _scaled_squares(centred: np.ndarray, unit: np.ndarray) -> np.ndarray:
    if unit.min() > 1 / _MAX_SAFE_SCALE and unit.max() < _MAX_SAFE_SCALE:
        return centred.T @ centred / np.outer(unit, unit)  # the same bits, in one pass fewer
    scaled = centred / unit
    return scaled.T @ scaled


def fill_batches(piece: Piece, size: int, partial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of the batches that end in the piece, and the sum of the unfinished one.

    `partial` is the sum of the batch that the last piece left unfinished. Batches start at
    multiples of `size`, and all values are measured from the chain's origin.
    """
    centred, shift = piece.centred, piece.shift
    head = min(-piece.start % size, len(centred))
    n_whole = (len(centred) - head) // size
    whole, tail = np.split(centred[head:], [n_whole * size])
    sums = whole if size == 1 else draw_sums(whole.reshape(n_whole, size, len(shift)))
    means = sums / size + shift
    if head:
        partial = partial + (draw_sums(centred[:head]) + head * shift)
        if (piece.start + head) % size:
            return means, partial
        means = np.vstack([partial / size, means])
    return means, draw_sums(tail) + len(tail) * shift


class StoragePlan(NamedTuple):
    """How the chains of one stream are cut and stored. The last three numbers are powers of two."""

    n_params: int  # the leading columns of the values; any others are for the estimator alone
    piece: int  # the largest number of draws in a piece
    capacity: int  # the largest number of means that describe a chain
    density: int  # the number of checkpoints for each doubling of the length

    @classmethod
    def of(cls, n_params: int) -> Self:
        """Return the plan for this many parameters. Each size trades memory for what is noted."""
        width = 1 << (n_params - 1).bit_length()
        piece = max(2**11, 2**13 // width)  # fewer calls from Python
        capacity = max(2**12, 32 * width)  # more degrees of freedom for each dimension
        density = 4 if width <= 128 else 1  # a finer history
        return cls(n_params, piece, capacity, density)

    def next_checkpoint(self, n: int) -> int:
        """Return the first length after `n` that the history records."""
        if n < _FIRST_CHECKPOINT:
            return _FIRST_CHECKPOINT
        step = (1 << (n.bit_length() - 1)) // self.density
        return (n // step + 1) * step

    def next_edge(self, n: int) -> int:
        """Return where the piece that starts at `n` ends."""
        return min(self.next_checkpoint(n), (n // self.piece + 1) * self.piece)

    def span(self, n: int) -> int:
        """Return the number of draws in each stored mean, once a chain has `n` draws."""
        return 1 << ((n - 1) // self.capacity).bit_length()


# An estimator's update. It takes a snapshot whose moments already include the piece, and returns
# the estimator's own entries.
Advance: TypeAlias = Callable[[Snapshot, Piece], Snapshot]


class ChainState(NamedTuple):
    """All that is kept of a chain. It is immutable, so a failed update leaves no trace.

    `means` are of consecutive draws, minus the chain's origin: `capacity` single draws, then half
    as many means of 2, of 4, and so on, each span covering a doubling of the chain's length.
    """

    current: Snapshot
    head: np.ndarray  # the first draws, which show how the values were rounded
    means: tuple[np.ndarray, ...]
    checkpoints: tuple[Snapshot, ...]
    buffer: np.ndarray  # shared with earlier states, so only written to beyond `waiting`
    waiting: int = 0  # the number of draws in the buffer

    @classmethod
    def empty(cls, n_columns: int) -> Self:
        return cls({}, np.empty((0, n_columns)), (), (), np.empty((0, n_columns)))

    @property
    def absorbed(self) -> int:
        return int(self.current.get("n", 0))

    @property
    def length(self) -> int:
        return self.absorbed + self.waiting

    def extend(
        self, values: np.ndarray, plan: StoragePlan, advance: Advance, history: bool
    ) -> Self:
        """Return the state after more draws. Whole pieces are absorbed, and the rest waits."""
        chain = self
        while len(values):
            start = chain.absorbed
            size = plan.next_edge(start) - start
            taken, values = values[: size - chain.waiting], values[size - chain.waiting :]
            if len(taken) < size:
                chain = chain._buffered(taken, size)
                if chain.waiting < size:
                    break
                taken = chain.buffer
            chain = chain._absorb(np.ascontiguousarray(taken), plan, advance)
            if history and chain.absorbed == plan.next_checkpoint(start):
                chain = chain._replace(checkpoints=(*chain.checkpoints, chain.current))
        return chain

    def flushed(self, plan: StoragePlan, advance: Advance) -> Self:
        """Return the state with the buffer absorbed. It is for a result, not to be extended."""
        return self._absorb(self.buffer[: self.waiting], plan, advance) if self.waiting else self

    def at(self, length: int) -> Self:
        """Return the flushed state as it was at a checkpoint."""
        (snapshot,) = (snapshot for snapshot in self.checkpoints if snapshot["n"] == length)
        return self._replace(current=snapshot, waiting=0)

    def coarse(self, span: int, plan: StoragePlan) -> np.ndarray:
        """Return the means of each `span` draws, minus the origin, as far as they are stored."""
        stored = np.concatenate(self.means)
        means, rest = np.split(stored, [plan.capacity])
        for _ in range(span.bit_length() - 1):
            level, rest = np.split(rest, [plan.capacity // 2])
            means = np.vstack([(means[:-1:2] + means[1::2]) / 2, level])
        return means[: self.absorbed // span]

    def _buffered(self, values: np.ndarray, size: int) -> Self:
        buffer, waiting = self.buffer, self.waiting + len(values)
        if len(buffer) < waiting:
            buffer = np.zeros((min(2 * waiting, size), values.shape[1]))
            buffer[: self.waiting] = self.buffer[: self.waiting]
        buffer[self.waiting : waiting] = values
        return type(self)(self.current, self.head, self.means, self.checkpoints, buffer, waiting)

    def _absorb(self, values: np.ndarray, plan: StoragePlan, advance: Advance) -> Self:
        params = values[:, : plan.n_params]
        old = self.current
        if not old:
            old = RunningMoments.empty(params[0]).entries() | {"partial": np.zeros(plan.n_params)}
        moments, piece = RunningMoments.read(old).add(params)
        means, partial = fill_batches(piece, plan.span(int(moments.n)), old["partial"])
        new, stored = old | moments.entries() | {"partial": partial}, self.means
        if stored and len(stored[-1]) < _MIN_ARRAY_ROWS:
            stored, means = stored[:-1], np.concatenate([stored[-1], means])
        return self._replace(
            current=new | advance(new, piece._replace(values=values)),
            head=self.head if len(self.head) else values.copy(),
            means=(*stored, means),
            buffer=np.empty((0, values.shape[1])),
            waiting=0,
        )
