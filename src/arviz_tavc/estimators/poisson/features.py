"""The functions of the state, and of the recent past, in which a solution is sought."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np

from arviz_tavc.estimators.poisson import mesh
from arviz_tavc.estimators.poisson.problem import Frame
from arviz_tavc.estimators.poisson.settings import Settings

# Lengths of the trailing means. Many parameters leave room only for the first few.
_WINDOWS = (16, 2, 128, 4, 48, 8, 512, 3, 32, 256, 80)
_MOST_LAGGED, _MOST_NONLINEAR, _MOST_LINEAR, _MOST_CROSSED = 200, 100, 500, 20
_DEGREE, _HARMONICS, _CELLS = 4, 6, 16


class Family(NamedTuple):
    """Functions of the state. The first `width` of them, for each of `sizes`, are a candidate."""

    evaluate: Callable[[np.ndarray], np.ndarray]  # (..., column) to (function, ...)
    sizes: dict[str, int]
    terms: tuple[tuple[int, ...], ...] = ()  # of a polynomial: the columns that each multiplies

    @property
    def width(self) -> int:
        return max(self.sizes.values())


@dataclass(frozen=True)
class Features:
    """The observable and the families are the *current* features; trailing means follow them."""

    rank: int
    families: tuple[Family, ...]
    windows: tuple[int, ...]
    fixed: bool  # use them all, rather than choose

    @property
    def n_current(self) -> int:
        return self.rank + sum(family.width for family in self.families)

    @property
    def width(self) -> int:
        return self.n_current + self.rank * len(self.windows)

    @property
    def reach(self) -> int:
        """The number of consecutive draws that the features of one draw depend on."""
        return max(self.windows, default=1)

    def candidates(self, longest_window: float) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        start = self.rank
        for family in self.families:
            found |= {name: start + np.arange(width) for name, width in family.sizes.items()}
            start += family.width
        for k, window in enumerate(self.windows):
            if self.fixed or window <= longest_window:
                found[f"mean of last {window}"] = start + k * self.rank + np.arange(self.rank)
        return found

    def along(self, axis: int, windows: list[int]) -> dict[str, np.ndarray]:
        """The trailing means of one of the observable's columns, as candidates."""
        return {
            f"mean of last {window} in direction {axis + 1}": np.array(
                [self.n_current + self.windows.index(window) * self.rank + axis]
            )
            for window in windows
        }

    def current(self, values: np.ndarray) -> np.ndarray:
        """From (..., observable and state) to (feature, ...)."""
        observable, state = values[..., : self.rank], values[..., self.rank :]
        functions = (family.evaluate(state) for family in self.families)
        return np.concatenate([np.moveaxis(observable, -1, 0), *functions])

    def sums(self, values: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Sum the products of (1, features, change in the current ones) over transitions.

        These leave draws `first` to `stop - 1` of (chain, draw, column) values, which begin
        `reach - 1` draws earlier or else where their chains do.
        """
        size = 1 + self.width + self.n_current
        total = np.zeros((size, size))
        step = max(2**20 // (size * len(values)), self.reach // 2, 256)
        for start in range(first, stop, step):
            back = min(start, self.reach - 1)
            rows = self._rows(values[:, start - back : min(start + step, stop) + 1], back)
            total += rows @ rows.T
        return total

    def _rows(self, values: np.ndarray, first: int) -> np.ndarray:
        current, stop = self.current(values[:, first:]), values.shape[1] - 1
        rows = np.empty((1 + self.width + self.n_current, len(values), stop - first))
        rows[0], rows[1 : 1 + self.n_current] = 1, current[..., :-1]
        np.subtract(current[..., 1:], current[..., :-1], out=rows[1 + self.width :])
        if self.windows:
            self._trailing_means(values[:, :stop], first, out=rows[1 + self.n_current :])
        return rows.reshape(len(rows), -1)

    def _trailing_means(self, values: np.ndarray, first: int, out: np.ndarray) -> None:
        stop = values.shape[1]
        # Zeros stand before the sums, so a mean near the start is over the draws that there are.
        running = np.zeros((self.rank, len(values), self.reach + stop))
        observable = np.moveaxis(values[..., : self.rank], -1, 0)
        np.cumsum(observable, axis=-1, out=running[..., self.reach :])
        low, high, seen = self.reach + first, self.reach + stop, np.arange(first, stop) + 1.0
        for k, window in enumerate(self.windows):
            means = out[k * self.rank : (k + 1) * self.rank]
            np.subtract(running[..., low:high], running[..., low - window : high - window], means)
            means /= np.minimum(seen, window) if first < window else window


def propose(settings: Settings, rank: int, frame: Frame, states: np.ndarray | None) -> Features:
    """Lay out the features. Without a sample of `states`, only those that need none."""
    basis, size = settings.basis or "auto", settings.basis_size
    if callable(basis):
        return Features(rank, (_users(basis, states),), (), fixed=True)
    windows: tuple[int, ...] = ()
    if basis == "lagged" or (basis == "auto" and rank <= _MOST_LINEAR):
        affordable = sorted(_WINDOWS[: max(_MOST_LAGGED // rank, 1)])
        windows = tuple(range(2, size + 2) if size else affordable)
    families = _families(settings, frame, None if states is None else frame(states))
    return Features(rank, tuple(families), windows, fixed=bool(size) or basis == "cells")


def _families(settings: Settings, frame: Frame, sample: np.ndarray | None) -> Iterator[Family]:
    basis, size, width = settings.basis or "auto", settings.basis_size, len(frame.columns)
    if not width:
        return
    if basis == "polynomial" or (basis == "auto" and width <= _MOST_LINEAR):
        degree = size or min(max(_MOST_NONLINEAR // width, 1), _DEGREE)
        if degree > 1 or frame.separate:
            yield polynomial(frame, degree)
    if settings.mesh is not None:
        columns = np.zeros((width, 1)) if sample is None else sample.T
        points = [mesh.given_points(settings.mesh, column, frame) for column in columns]
        yield _cells(frame, points) if basis == "cells" else _fourier(frame, points, size)
    elif sample is not None:
        discrete = mesh.distinct_states(sample)
        if discrete is not None and basis in ("auto", "cells"):
            yield Family(partial(_states, frame, discrete), {"cells": len(discrete)})
        elif basis == "cells":
            yield _cells(frame, [mesh.quantile_points(column, _CELLS) for column in sample.T])
        elif basis == "fourier" or (basis == "auto" and width <= 2):
            yield _fourier(frame, [np.sort(column) for column in sample.T], size)


def polynomial(frame: Frame, degree: int) -> Family:
    """Powers of each coordinate, and products of several while these are few."""
    terms: list[tuple[int, ...]] = []
    width, sizes = len(frame.columns), {}
    for k in range(1, degree + 1):
        if comb(width + k - 1, k) <= _MOST_CROSSED:
            terms += list(combinations_with_replacement(range(width), k))
        else:
            terms += [(column,) * k for column in range(width)]
        sizes[f"degree {k}"] = len(terms)
    return Family(partial(_monomials, frame, terms), sizes, tuple(terms))


def _monomials(frame: Frame, terms: list[tuple[int, ...]], state: np.ndarray) -> np.ndarray:
    out, width = np.empty((len(terms), *state.shape[:-1])), len(frame.columns)
    out[:width] = np.moveaxis(frame(state), -1, 0)
    rows = dict(zip(terms, out, strict=True))
    for term in terms[width:]:
        np.multiply(rows[term[:-1]], out[term[-1]], out=rows[term])
    return out


def _fourier(frame: Frame, points: list[np.ndarray], harmonics: int | None) -> Family:
    low, high = np.array([(line[0], line[-1]) for line in points]).T
    most = harmonics or min(max(_MOST_NONLINEAR // (2 * len(points)), 1), _HARMONICS)
    sizes = {f"harmonics to {k}": 2 * k * len(points) for k in range(1, most + 1)}
    return Family(partial(_waves, frame, low, np.where(high > low, high - low, 1), most), sizes)


def _waves(
    frame: Frame, low: np.ndarray, period: np.ndarray, harmonics: int, state: np.ndarray
) -> np.ndarray:
    first = np.exp(2j * np.pi * np.moveaxis((frame(state) - low) / period, -1, 0))
    waves, wave = [first.real, first.imag], first
    for _ in range(harmonics - 1):
        wave = wave * first
        waves += [wave.real, wave.imag]
    return np.concatenate(waves)


def _cells(frame: Frame, points: list[np.ndarray]) -> Family:
    return Family(partial(_coordinate_cells, frame, points), {"cells": sum(map(len, points))})


def _coordinate_cells(frame: Frame, points: list[np.ndarray], state: np.ndarray) -> np.ndarray:
    return np.concatenate([*map(_indicators, points, np.moveaxis(frame(state), -1, 0))])


def _states(frame: Frame, points: np.ndarray, state: np.ndarray) -> np.ndarray:
    return _indicators(points, mesh.on_a_line(frame(state)))


def _indicators(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.equal.outer(np.arange(len(points)), mesh.nearest(points, values))


def _users(basis: Callable[[np.ndarray], Any], states: np.ndarray | None) -> Family:
    """The user's functions, brought to order 1."""
    if states is None:
        raise ValueError("A basis function needs some states to be tried on.")
    tried = call_basis(basis, states)
    centre = np.median(tried, axis=0)
    scale = abs(tried - centre).max(axis=0)
    scale = np.where(scale > 0, scale, np.where(centre == 0, 1, abs(centre)))
    return Family(partial(_scaled_call, basis, centre, scale), {"the user's": len(centre)})


def _scaled_call(
    basis: Callable[[np.ndarray], Any], centre: np.ndarray, scale: np.ndarray, state: np.ndarray
) -> np.ndarray:
    values = (call_basis(basis, state.reshape(-1, state.shape[-1])) - centre) / scale
    return values.T.reshape(-1, *state.shape[:-1])


def call_basis(basis: Callable[[np.ndarray], Any], states: np.ndarray) -> np.ndarray:
    values = np.asarray(basis(states.copy()), float)
    if values.ndim not in (1, 2) or len(values) != len(states) or not values.size:
        raise ValueError(
            f"basis must map states of shape (n, parameter) to (n, function); from {states.shape} "
            f"it made {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError("basis returned NaN or infinity. It must be finite at every draw.")
    return values.reshape(len(states), -1)
