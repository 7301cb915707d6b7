"""All that is kept of one chain.

Draws wait in a buffer, and are absorbed in pieces whose edges depend on their places in the chain
alone. So the arithmetic is the same however the stream was cut, and a single draw costs a copy.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from arviz_tavc.online.tally import Piece, Tally, fill_batches

State: TypeAlias = dict[str, np.ndarray]

FIRST_EDGE = 32


class Plan(NamedTuple):
    """How the chains of one stream are cut and kept. The numbers are powers of two."""

    n_params: int  # the first columns of the values; any others are for the estimator alone
    piece: int  # the most draws in a piece
    capacity: int  # the most means of one span
    density: int  # checkpoints for each doubling of the length

    @classmethod
    def of(cls, n_params: int) -> Self:
        width = 1 << (n_params - 1).bit_length()
        return cls(
            n_params, max(2**11, 2**13 // width), max(2**12, 32 * width), 4 if width <= 128 else 1
        )

    def next_checkpoint(self, n: int) -> int:
        if n < FIRST_EDGE:
            return FIRST_EDGE
        step = (1 << (n.bit_length() - 1)) // self.density
        return (n // step + 1) * step

    def next_edge(self, n: int) -> int:
        return min(self.next_checkpoint(n), (n // self.piece + 1) * self.piece)

    def span(self, n: int) -> int:
        """Return how many draws make one kept mean, once a chain has `n`."""
        return 1 << ((n - 1) // self.capacity).bit_length()


# An estimator's step: from a chain's state, its tally already up to date, to its own new entries.
Advance: TypeAlias = Callable[[State, Piece], State]


class Track(NamedTuple):
    """A chain's record. It is never changed in place, so a failed update leaves no trace.

    `means` are of consecutive draws, less the chain's origin: `capacity` single draws, then half
    as many means of 2, of 4, and so on, each span covering a doubling of the chain's length.
    """

    state: State
    head: np.ndarray  # the first draws, which show how values were rounded
    means: tuple[np.ndarray, ...]
    checkpoints: tuple[State, ...]
    buffer: np.ndarray  # only written to beyond `waiting`
    waiting: int = 0

    @classmethod
    def empty(cls, n_columns: int) -> Self:
        return cls({}, np.empty((0, n_columns)), (), (), np.empty((0, n_columns)))

    @property
    def absorbed(self) -> int:
        return int(self.state.get("n", 0))

    @property
    def length(self) -> int:
        return self.absorbed + self.waiting

    def extend(self, values: np.ndarray, plan: Plan, advance: Advance, history: bool) -> Self:
        track = self
        while len(values):
            start = track.absorbed
            size = plan.next_edge(start) - start
            taken, values = values[: size - track.waiting], values[size - track.waiting :]
            if len(taken) < size:
                track = track._hold(taken, size)
                if track.waiting < size:
                    break
                taken = track.buffer
            track = track._absorb(np.ascontiguousarray(taken), plan, advance)
            if history and track.absorbed == plan.next_checkpoint(start):
                track = track._replace(checkpoints=(*track.checkpoints, track.state))
        return track

    def settled(self, plan: Plan, advance: Advance) -> Self:
        """Return the record with the waiting draws absorbed, for a result; do not extend it."""
        return self._absorb(self.buffer[: self.waiting], plan, advance) if self.waiting else self

    def at(self, length: int) -> Self:
        """Return the settled record as it was at a checkpoint."""
        (state,) = (state for state in self.checkpoints if state["n"] == length)
        return self._replace(state=state, waiting=0)

    def coarse(self, span: int, plan: Plan) -> np.ndarray:
        """Return the means of each `span` draws, less the origin. No kept mean may be wider."""
        kept, levels = np.concatenate(self.means), []
        for own in (1 << k for k in range(span.bit_length())):
            level, kept = np.split(kept, [plan.capacity if own == 1 else plan.capacity // 2])
            levels.append(level)
        means = levels[0]
        for level in levels[1:]:
            means = np.vstack([(means[:-1:2] + means[1::2]) / 2, level])
        return means[: self.absorbed // span]

    def _hold(self, values: np.ndarray, size: int) -> Self:
        buffer, waiting = self.buffer, self.waiting + len(values)
        if len(buffer) < waiting:
            buffer = np.zeros((min(2 * waiting, size), values.shape[1]))
            buffer[: self.waiting] = self.buffer[: self.waiting]
        buffer[self.waiting : waiting] = values
        return type(self)(self.state, self.head, self.means, self.checkpoints, buffer, waiting)

    def _absorb(self, values: np.ndarray, plan: Plan, advance: Advance) -> Self:
        params = values[:, : plan.n_params]
        state = self.state or _first_state(params[0])
        tally, piece = Tally.read(state).add(params)
        means, partial = fill_batches(piece, plan.span(int(tally.n)), state["partial"])
        state = state | tally.entries() | {"partial": partial}
        return self._replace(
            state=state | advance(state, piece._replace(values=values)),
            head=self.head if len(self.head) else values.copy(),
            means=_appended(self.means, means),
            buffer=np.empty((0, values.shape[1])),
            waiting=0,
        )


def _first_state(origin: np.ndarray) -> State:
    return Tally.at(origin).entries() | {"partial": np.zeros(len(origin))}


def _appended(arrays: tuple[np.ndarray, ...], more: np.ndarray) -> tuple[np.ndarray, ...]:
    """Append rows, and join small arrays, so that their number is in step with their size."""
    if arrays and len(arrays[-1]) < 128:
        return (*arrays[:-1], np.concatenate([arrays[-1], more]))
    return (*arrays, more)
