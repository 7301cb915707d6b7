"""The basis functions of least squares: functions of the state, and trailing means."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np

from arviz_tavc.estimators.poisson.problem import (
    Settings,
    Standardiser,
    as_scalar,
    discrete_states,
    given_points,
    nearest,
    quantile_points,
)

# The lengths of the trailing means, by priority: many parameters leave room for only the first few.
_WINDOWS = (16, 2, 128, 4, 48, 8, 512, 3, 32, 256, 80)
# Each draw costs the square of the number of features. These limits trade that cost against the
# bias of a small basis, and apply only where the user gave no size.
_MAX_LAGGED_FEATURES = 200
_MAX_FAMILY_FEATURES = 100  # of the polynomial or the Fourier family
_MAX_LINEAR_FEATURES = 500  # a wider state or observable gets no automatic features at all
_MAX_CROSS_TERMS = 20  # monomials of one degree; beyond this, only pure powers are used
_MAX_DEGREE = 4
_MAX_HARMONICS = 6
_DEFAULT_CELLS = 16  # for each coordinate
# The feature values that are held at once: 8 MB.
_MAX_CHUNK_VALUES = 2**20


class BasisFamily(NamedTuple):
    """Nested sets of functions of the state. `sizes` names each set and gives its length."""

    evaluate: Callable[[np.ndarray], np.ndarray]  # (..., column) to (function, ...)
    sizes: dict[str, int]
    terms: tuple[tuple[int, ...], ...] = ()  # for polynomials, the columns in each monomial

    @property
    def width(self) -> int:
        return max(self.sizes.values())


@dataclass(frozen=True)
class Features:
    """All the features of a draw: the observable, each family, then the trailing means.

    All but the trailing means depend on the current draw alone, and are called current.
    """

    rank: int
    families: tuple[BasisFamily, ...]
    windows: tuple[int, ...]
    fixed: bool  # use them all, rather than choose

    @property
    def n_current(self) -> int:
        return self.rank + sum(family.width for family in self.families)

    @property
    def width(self) -> int:
        return self.n_current + self.rank * len(self.windows)

    @property
    def max_window(self) -> int:
        """The number of consecutive draws that the features of one draw depend on."""
        return max(self.windows, default=1)

    def candidates(self, longest_window: float) -> dict[str, np.ndarray]:
        """Return the indices of each named group of features that the fit may add."""
        found: dict[str, np.ndarray] = {}
        start = self.rank
        for family in self.families:
            found |= {name: start + np.arange(width) for name, width in family.sizes.items()}
            start += family.width
        for k, window in enumerate(self.windows):
            if self.fixed or window <= longest_window:
                found[f"mean of last {window}"] = start + k * self.rank + np.arange(self.rank)
        return found

    def candidates_along(self, axis: int, windows: list[int]) -> dict[str, np.ndarray]:
        """Return candidates of one feature each: the trailing means of one observable column."""
        return {
            f"mean of last {window} in direction {axis + 1}": np.array(
                [self.n_current + self.windows.index(window) * self.rank + axis]
            )
            for window in windows
        }

    def current(self, values: np.ndarray) -> np.ndarray:
        """Return the current features as (feature, ...), given (..., observable and state)."""
        observable, state = values[..., : self.rank], values[..., self.rank :]
        functions = (family.evaluate(state) for family in self.families)
        return np.concatenate([np.moveaxis(observable, -1, 0), *functions])

    def sums(self, values: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Return the sum of zz' over transitions, for z = (1, features, change of current ones).

        The transitions start at draws `first` to `stop - 1` of the (chain, draw, column) values.
        Those must begin ``max_window - 1`` draws earlier, or at the start of their chains.
        """
        size = 1 + self.width + self.n_current
        total = np.zeros((size, size))
        step = max(_MAX_CHUNK_VALUES // (size * len(values)), self.max_window // 2, 256)
        for start in range(first, stop, step):
            back = min(start, self.max_window - 1)
            rows = self._rows(values[:, start - back : min(start + step, stop) + 1], back)
            total += rows @ rows.T
        return total

    def _rows(self, values: np.ndarray, first: int) -> np.ndarray:
        """Return z as (entry, transition), for the transitions from draw `first` on."""
        current, stop = self.current(values[:, first:]), values.shape[1] - 1
        rows = np.empty((1 + self.width + self.n_current, len(values), stop - first))
        rows[0], rows[1 : 1 + self.n_current] = 1, current[..., :-1]
        np.subtract(current[..., 1:], current[..., :-1], out=rows[1 + self.width :])
        if self.windows:
            self._trailing_means(values[:, :stop], first, out=rows[1 + self.n_current :])
        return rows.reshape(len(rows), -1)

    def _trailing_means(self, values: np.ndarray, first: int, out: np.ndarray) -> None:
        stop = values.shape[1]
        # The cumulative sums are padded with zeros, so an early mean covers only the draws so far.
        running = np.zeros((self.rank, len(values), self.max_window + stop))
        observable = np.moveaxis(values[..., : self.rank], -1, 0)
        np.cumsum(observable, axis=-1, out=running[..., self.max_window :])
        low, high = self.max_window + first, self.max_window + stop
        seen = np.arange(first, stop) + 1.0
        for k, window in enumerate(self.windows):
            means = out[k * self.rank : (k + 1) * self.rank]
            np.subtract(running[..., low:high], running[..., low - window : high - window], means)
            means /= np.minimum(seen, window) if first < window else window


def build_features(
    settings: Settings, rank: int, standardise: Standardiser, states: np.ndarray | None
) -> Features:
    """Return the features to choose from. Without `states`, omit those that need a sample."""
    basis, size = settings.basis or "auto", settings.basis_size
    if callable(basis):
        return Features(rank, (_user_family(basis, states),), (), fixed=True)
    windows: tuple[int, ...] = ()
    if basis == "lagged" or (basis == "auto" and rank <= _MAX_LINEAR_FEATURES):
        affordable = sorted(_WINDOWS[: max(_MAX_LAGGED_FEATURES // rank, 1)])
        windows = tuple(range(2, size + 2) if size else affordable)
    families = _families(settings, standardise, None if states is None else standardise(states))
    return Features(rank, tuple(families), windows, fixed=bool(size) or basis == "cells")


def _families(
    settings: Settings, standardise: Standardiser, sample: np.ndarray | None
) -> Iterator[BasisFamily]:
    """Yield the families that the settings ask for, laid out on a standardised `sample`."""
    basis, size, width = settings.basis or "auto", settings.basis_size, len(standardise.columns)
    if not width:
        return
    if basis == "polynomial" or (basis == "auto" and width <= _MAX_LINEAR_FEATURES):
        degree = size or min(max(_MAX_FAMILY_FEATURES // width, 1), _MAX_DEGREE)
        if degree > 1 or standardise.separate:
            yield polynomial_family(standardise, degree)
    if settings.mesh is not None:
        columns = np.zeros((width, 1)) if sample is None else sample.T
        points = [given_points(settings.mesh, column, standardise) for column in columns]
        if basis == "cells":
            yield _cell_family(standardise, points)
        else:
            yield _fourier_family(standardise, points, size)
    elif sample is not None:
        discrete = discrete_states(sample)
        if discrete is not None and basis in ("auto", "cells"):  # one cell for each whole state
            yield _cell_family(lambda state: as_scalar(standardise(state))[..., None], [discrete])
        elif basis == "cells":
            yield _cell_family(standardise, [quantile_points(x, _DEFAULT_CELLS) for x in sample.T])
        elif basis == "fourier" or (basis == "auto" and width <= 2):
            yield _fourier_family(standardise, [np.sort(column) for column in sample.T], size)


def polynomial_family(standardise: Standardiser, degree: int) -> BasisFamily:
    """Return the powers of each coordinate, with their cross products while those are few."""
    terms: list[tuple[int, ...]] = []
    width, sizes = len(standardise.columns), {}
    for k in range(1, degree + 1):
        if comb(width + k - 1, k) <= _MAX_CROSS_TERMS:
            terms += list(combinations_with_replacement(range(width), k))
        else:
            terms += [(column,) * k for column in range(width)]
        sizes[f"degree {k}"] = len(terms)

    def monomials(state: np.ndarray) -> np.ndarray:
        out = np.empty((len(terms), *state.shape[:-1]))
        out[:width] = np.moveaxis(standardise(state), -1, 0)
        rows = dict(zip(terms, out, strict=True))
        for term in terms[width:]:
            np.multiply(rows[term[:-1]], out[term[-1]], out=rows[term])
        return out

    return BasisFamily(monomials, sizes, tuple(terms))


def _fourier_family(
    standardise: Standardiser, points: list[np.ndarray], size: int | None
) -> BasisFamily:
    """Return sines and cosines of each coordinate, whose period is the range of its points."""
    low, high = np.array([(column[0], column[-1]) for column in points]).T
    period = np.where(high > low, high - low, 1)
    n_harmonics = size or min(max(_MAX_FAMILY_FEATURES // (2 * len(points)), 1), _MAX_HARMONICS)

    def harmonics(state: np.ndarray) -> np.ndarray:
        first = np.exp(2j * np.pi * np.moveaxis((standardise(state) - low) / period, -1, 0))
        waves, wave = [first.real, first.imag], first
        for _ in range(n_harmonics - 1):
            wave = wave * first
            waves += [wave.real, wave.imag]
        return np.concatenate(waves)

    sizes = {f"harmonics to {k}": 2 * k * len(points) for k in range(1, n_harmonics + 1)}
    return BasisFamily(harmonics, sizes)


def _cell_family(coordinates: Callable[..., np.ndarray], points: list[np.ndarray]) -> BasisFamily:
    """Return the indicators of the nearest point, in each of a state's coordinates."""

    def indicators(state: np.ndarray) -> np.ndarray:
        pairs = zip(points, np.moveaxis(coordinates(state), -1, 0), strict=True)
        return np.concatenate([np.equal.outer(np.arange(len(p)), nearest(p, x)) for p, x in pairs])

    return BasisFamily(indicators, {"cells": sum(map(len, points))})


def _user_family(basis: Callable[[np.ndarray], Any], states: np.ndarray | None) -> BasisFamily:
    """Return the user's functions, centred and scaled to order 1."""
    if states is None:
        raise ValueError("A basis function needs a sample of states, to find its scale.")
    values_at_sample = call_basis(basis, states)
    centre = np.median(values_at_sample, axis=0)
    scale = abs(values_at_sample - centre).max(axis=0)
    scale = np.where(scale > 0, scale, np.where(centre == 0, 1, abs(centre)))

    def scaled(state: np.ndarray) -> np.ndarray:
        values = (call_basis(basis, state.reshape(-1, state.shape[-1])) - centre) / scale
        return values.T.reshape(-1, *state.shape[:-1])

    return BasisFamily(scaled, {"the user's": len(centre)})


def call_basis(basis: Callable[[np.ndarray], Any], states: np.ndarray) -> np.ndarray:
    """Return the user's basis at (n, parameter) states, as a checked (n, function) array."""
    values = np.asarray(basis(states.copy()), float)
    if values.ndim not in (1, 2) or len(values) != len(states) or not values.size:
        raise ValueError(
            f"basis must map states of shape (n, parameter) to (n, function); from {states.shape} "
            f"it made {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError("basis returned NaN or infinity. It must be finite at every draw.")
    return values.reshape(len(states), -1)
