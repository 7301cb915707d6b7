"""A chain's running sums for least squares.

They are kept about the chain's first draw, in units near its range. Polynomials and trailing means
in one such frame are linear combinations of those in another, so chains pool exactly.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from arviz_tavc.analysis.column_stats import ColumnStats, extreme_over_draws
from arviz_tavc.estimators.poisson.features import Features
from arviz_tavc.online.tally import Piece
from arviz_tavc.online.track import State

_SAMPLE_DRAWS = 256
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # its multiples wrap round as those of the golden ratio do


class Design(NamedTuple):
    """The features, and the stream's columns that they take: the observable's, then others."""

    features: Features
    columns: np.ndarray


def advance(state: State, piece: Piece, design: Design) -> State:
    features, columns = design
    values = piece.values
    old = state if "sums" in state else _first_state(values[0], features)
    low = np.minimum(old["least"], extreme_over_draws(np.minimum, values[None])[0])
    high = np.maximum(old["most"], extreme_over_draws(np.maximum, values[None])[0])
    unit = np.ldexp(0.5, np.frexp(np.maximum(high - low, 2.0**-1021))[1])
    recent = np.concatenate([old["recent"], values])
    standardised = ((recent - old["first"]) * (1 / unit)).take(columns, axis=1)[None]
    sums = features.sums(standardised, max(len(old["recent"]) - 1, 0), len(recent) - 1)
    sums += _reframed(old["sums"], features, (old["units"] / unit)[columns], 0 * unit[columns])
    # An even sample of the whole chain: keep the draws whose place, scrambled, is low enough.
    places = np.arange(piece.start, piece.start + len(values), dtype=np.uint64)
    cut = np.uint64(min((_SAMPLE_DRAWS << 64) // (piece.start + len(values)), 2**64 - 1))
    stays = old["places"].astype(np.uint64) * _GOLDEN < cut
    joins = np.flatnonzero(places * _GOLDEN < cut)
    return {
        "first": old["first"],
        "least": low,
        "most": high,
        "units": unit,
        "sums": sums,
        "recent": recent[-features.max_window :].copy(),
        "sample": np.concatenate([old["sample"][stays], values[joins]]),
        "places": np.concatenate([old["places"][stays], piece.start + joins]),
    }


def _first_state(first: np.ndarray, features: Features) -> State:
    size, nothing = 1 + features.width + features.n_current, np.empty((0, len(first)))
    return dict.fromkeys(("first", "least", "most"), first.copy()) | {
        "units": np.zeros(len(first)),
        "sums": np.zeros((size, size)),
        "recent": nothing,
        "sample": nothing,
        "places": np.empty(0, int),
    }


class Common(NamedTuple):
    """One frame for all chains, in which a constant column is zero."""

    sample: np.ndarray
    centre: np.ndarray
    shrink: np.ndarray

    @classmethod
    def of(cls, states: Sequence[State], observable: ColumnStats) -> Self:
        sample = np.concatenate([state["sample"] for state in states])
        lows, highs = (np.stack([state[key] for state in states]) for key in ("least", "most"))
        middle = np.median(sample, axis=0)[None]
        stats = ColumnStats.of(np.ones(1), middle, lows.min(0)[None], highs.max(0)[None])
        shrink = stats.usable / stats.scale
        shrink[: len(observable.scale)] = observable.usable / observable.scale
        return cls(sample, stats.mean, shrink)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) * self.shrink

    def sums(self, states: Sequence[State], design: Design) -> np.ndarray:
        features, columns = design
        maps = [((s["units"] * self.shrink)[columns], self(s["first"])[columns]) for s in states]
        parts = (
            _reframed(s["sums"], features, *map_) for s, map_ in zip(states, maps, strict=True)
        )
        return sum(parts, np.zeros_like(states[0]["sums"]))


def _reframed(
    sums: np.ndarray, features: Features, slope: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Return the sums as if each column x had been slope * x + shift."""
    if (slope == 1).all() and not shift.any():
        return sums
    rank, n_current = features.rank, features.n_current
    terms: list[tuple[int, ...]] = [(), *((column,) for column in range(rank))]
    terms += [
        tuple(rank + k for k in term) for family in features.families for term in family.terms
    ]
    place = {term: row for row, term in enumerate(terms)}
    change = np.zeros_like(sums)
    with np.errstate(under="ignore"):
        for term, row in place.items():  # multiply out the product of the columns
            for kept in product((False, True), repeat=len(term)):
                factors = [
                    (slope if keep else shift)[k] for k, keep in zip(term, kept, strict=True)
                ]
                left = tuple(k for k, keep in zip(term, kept, strict=True) if keep)
                change[row, place[left]] += np.prod(factors)
        lagged = np.arange(1 + n_current, 1 + features.width).reshape(-1, rank)
        change[lagged, lagged], change[lagged, 0] = slope[:rank], shift[:rank]
        change[-n_current:, -n_current:] = change[1 : 1 + n_current, 1 : 1 + n_current]
        return change @ sums @ change.T
