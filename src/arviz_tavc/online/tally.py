"""Running moments that lose nothing to a large mean, or to a very large or small scale."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from arviz_tavc.analysis.column_stats import extreme_over_draws
from arviz_tavc.blocks.chains import draw_sums

_SAFE = 2.0**300  # squares of values within this factor of 1 neither overflow nor underflow


class Piece(NamedTuple):
    """Consecutive draws of one chain. Its arrays must be neither written to nor kept."""

    values: np.ndarray  # (draw, column), as they came
    start: int  # the place of the first in its chain
    centred: np.ndarray  # (draw, param); `centred + shift` is the draws less the chain's origin
    shift: np.ndarray


class Tally(NamedTuple):
    """The count, range, mean and scatter of vectors."""

    n: np.ndarray
    origin: np.ndarray  # the first vector
    offset: np.ndarray  # the mean, less the origin
    low: np.ndarray
    high: np.ndarray
    scatter: np.ndarray  # the sum of outer products about the mean, in units of `unit`

    @classmethod
    def at(cls, origin: np.ndarray) -> Self:
        """Return the tally of nothing, for vectors near `origin`."""
        origin, p = origin.copy(), len(origin)
        return cls(np.array(0), origin, np.zeros(p), origin, origin, np.zeros((p, p)))

    @classmethod
    def read(cls, state: Mapping[str, np.ndarray], prefix: str = "") -> Self:
        return cls(*(state[prefix + field] for field in cls._fields))

    def entries(self, prefix: str = "") -> dict[str, np.ndarray]:
        return {prefix + field: value for field, value in self._asdict().items()}

    @property
    def unit(self) -> np.ndarray:
        """A power of two near the range, so that changing it is exact."""
        return np.ldexp(0.5, np.frexp(np.maximum(self.high - self.low, 2.0**-1021))[1])

    def add(self, values: np.ndarray) -> tuple[Self, Piece]:
        """Merge the moments of more vectors, by the update of Chan, Golub and LeVeque."""
        old, new = int(self.n), len(values)
        centre = self.origin + self.offset
        centred, shift = np.subtract(values, centre, order="C"), centre - self.origin
        low = _extremes(np.minimum, values, self.low)
        high = _extremes(np.maximum, values, self.high)
        grown = self._replace(n=np.array(old + new), low=low, high=high)
        unit, mean = grown.unit, draw_sums(centred) / new
        step = shift - self.offset + mean  # from the old mean to that of the new vectors
        scatter = _scaled_squares(centred, unit, constant=low == high)
        scatter -= np.outer(new * mean / unit, mean / unit)
        scatter += np.outer(old * new / (old + new) * step / unit, step / unit)
        scatter += self.scatter_in(unit)
        grown = grown._replace(offset=self.offset + step * (new / (old + new)), scatter=scatter)
        return grown, Piece(values, old, centred, shift)

    def scatter_in(self, unit: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Return the scatter of some or all columns in other units."""
        if columns is None:
            ratio, scatter = self.unit / unit, self.scatter
        else:
            ratio, scatter = self.unit[columns] / unit, self.scatter[np.ix_(columns, columns)]
        return scatter if (ratio == 1).all() else scatter * ratio * ratio[:, None]


def _scaled_squares(centred: np.ndarray, unit: np.ndarray, constant: np.ndarray) -> np.ndarray:
    unit = np.where(constant, 1, unit)
    if unit.min() > 1 / _SAFE and unit.max() < _SAFE:  # the same bits, for one pass less
        return centred.T @ centred / np.outer(unit, unit)
    scaled = centred / unit
    return scaled.T @ scaled


def _extremes(extreme: np.ufunc, values: np.ndarray, so_far: np.ndarray) -> np.ndarray:
    return extreme(so_far, extreme_over_draws(extreme, values[None])[0])


def fill_batches(piece: Piece, size: int, partial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continue a batch whose sum so far is `partial`.

    Return the means of the batches that end in the piece, and the next partial sum. Batches start
    at multiples of `size`, and all is measured from the chain's origin.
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
