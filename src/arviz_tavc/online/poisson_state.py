"""What `OnlinePoisson` keeps of each chain: sums for least squares, and tables for ``"sa"``.

The sums are kept about the chain's first draw, in units near its range. Polynomials and trailing
means in one such set of units are linear combinations of those in another, so chains pool exactly.

Each chain has tables of its own, so the order in which the chains' blocks arrive does not matter.
Their mesh, directions and steps are reviewed whenever the chain's length doubles, which starts a
new `Epoch`. Blomerus' recursion never restarts.
"""

from collections.abc import Sequence
from itertools import compress, product
from typing import NamedTuple, Self

import numpy as np

from arviz_tavc.analysis.column_stats import ColumnStats, varies
from arviz_tavc.analysis.covariance import find_basis
from arviz_tavc.estimators.poisson import lstd, tabular
from arviz_tavc.estimators.poisson.features import Features
from arviz_tavc.estimators.poisson.problem import Settings, Standardiser, matmul
from arviz_tavc.estimators.poisson.tabular import ScalarStates, Table
from arviz_tavc.online.chain_state import Piece, Snapshot, extended_range, unit_of_range

# The draws of each chain that are kept to lay out meshes and to show the solution at.
_SUBSAMPLE_SIZE = 256
# 2⁶⁴ over the golden ratio. Its multiples modulo 2⁶⁴ are evenly spread (Fibonacci hashing).
_GOLDEN_HASH = np.uint64(0x9E3779B97F4A7C15)
# A shorter chain may not have visited all its states, so its tables always restart at a review.
_MIN_DRAWS_TO_KEEP_TABLES = 4096
# Tables are kept while fresh ones would take steps within this factor of theirs. A restart suits
# the chain better, but loses what the tables have learned.
_MAX_GAIN_RATIO = 1.25
# The fields of a table that have a row for each mesh point.
_BY_POINT = ("points", "solution", "visits")


class Design(NamedTuple):
    """The features, and the stream's columns that they take: the observable's, then the state's."""

    features: Features
    columns: np.ndarray


def advance_sums(snapshot: Snapshot, piece: Piece, design: Design) -> Snapshot:
    """Return a chain's range, sums, last draws and subsample, after one more piece."""
    features, columns = design
    values = piece.values
    old = snapshot if "sums" in snapshot else _first_sums(values[0], features)
    low, high = extended_range(old["least"], old["most"], values)
    unit = unit_of_range(low, high)
    recent = np.concatenate([old["recent"], values])
    standardised = ((recent - old["first"]) * (1 / unit)).take(columns, axis=1)[None]
    sums = features.sums(standardised, max(len(old["recent"]) - 1, 0), len(recent) - 1)
    sums += _change_units(old["sums"], features, (old["units"] / unit)[columns], 0 * unit[columns])
    # Keep an even subsample of the whole chain: the draws whose hashed index is low enough.
    indices = np.arange(piece.start, piece.start + len(values), dtype=np.uint64)
    cut = np.uint64(min((_SUBSAMPLE_SIZE << 64) // (piece.start + len(values)), 2**64 - 1))
    stays = old["places"].astype(np.uint64) * _GOLDEN_HASH < cut
    joins = np.flatnonzero(indices * _GOLDEN_HASH < cut)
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


def _first_sums(first: np.ndarray, features: Features) -> Snapshot:
    size, nothing = 1 + features.width + features.n_current, np.empty((0, len(first)))
    return dict.fromkeys(("first", "least", "most"), first.copy()) | {
        "units": np.zeros(len(first)),
        "sums": np.zeros((size, size)),
        "recent": nothing,
        "sample": nothing,
        "places": np.empty(0, int),
    }


class CommonUnits(NamedTuple):
    """One centre and scale for all chains. A constant column becomes zero."""

    centre: np.ndarray
    inverse_scale: np.ndarray

    @classmethod
    def of(cls, snapshots: Sequence[Snapshot], observable: ColumnStats) -> Self:
        sample = np.concatenate([snapshot["sample"] for snapshot in snapshots])
        low = np.min([snapshot["least"] for snapshot in snapshots], axis=0)
        high = np.max([snapshot["most"] for snapshot in snapshots], axis=0)
        stats = ColumnStats.of(np.ones(1), np.median(sample, axis=0)[None], low[None], high[None])
        inverse_scale = stats.usable / stats.scale
        inverse_scale[: len(observable.scale)] = observable.usable / observable.scale
        return cls(stats.mean, inverse_scale)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) * self.inverse_scale

    def pooled_sums(self, snapshots: Sequence[Snapshot], design: Design) -> np.ndarray:
        """Return the total of the chains' sums, in these units."""
        (features, columns), total = design, np.zeros_like(snapshots[0]["sums"])
        for snapshot in snapshots:
            slope, shift = snapshot["units"] * self.inverse_scale, self(snapshot["first"])
            total += _change_units(snapshot["sums"], features, slope[columns], shift[columns])
        return total


def _change_units(
    sums: np.ndarray, features: Features, slope: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Return the sums as if each column x had been slope * x + shift."""
    if (slope == 1).all() and not shift.any():
        return sums
    rank, n_current = features.rank, features.n_current
    terms: list[tuple[int, ...]] = [(), *((column,) for column in range(rank))]
    for family in features.families:
        terms += [tuple(rank + k for k in term) for term in family.terms]
    row_of = {term: row for row, term in enumerate(terms)}
    change = np.zeros_like(sums)
    with np.errstate(under="ignore"):
        for term, row in row_of.items():
            # Expand the monomial: each factor contributes either slope * x or its shift.
            for has_x in product((False, True), repeat=len(term)):
                factors = [(slope if x else shift)[k] for k, x in zip(term, has_x, strict=True)]
                change[row, row_of[tuple(compress(term, has_x))]] += np.prod(factors)
        lagged = np.arange(1 + n_current, 1 + features.width).reshape(-1, rank)
        change[lagged, lagged], change[lagged, 0] = slope[:rank], shift[:rank]
        change[-n_current:, -n_current:] = change[1 : 1 + n_current, 1 : 1 + n_current]
        return change @ sums @ change.T


class Epoch(NamedTuple):
    """The tables of one stretch of a chain, with the whitening of the observable that they use.

    Saved states hold the first six fields by name.
    """

    centre: np.ndarray  # of the observable
    unit: np.ndarray
    whiten: np.ndarray
    colour: np.ndarray
    earlier: np.ndarray  # the sum of g h' before this stretch, in `unit`
    n_varying: np.ndarray  # the number of columns that had varied when the stretch began
    states: ScalarStates
    tables: list[Table]

    def prepared(self, values: np.ndarray, state_columns: np.ndarray) -> np.ndarray:
        """Return the whitened observable beside the state."""
        observable = (values[:, : len(self.unit)] - self.centre) * (1 / self.unit)
        return np.hstack([matmul(observable, self.whiten), values.take(state_columns, axis=1)])

    def total(self, ratio: np.ndarray) -> np.ndarray:
        """Return the sum of g h' so far, for the observable in units of ``unit / ratio``."""
        total = self.earlier
        if self.tables:
            own = self.states.join_matrices(np.stack([table.total for table in self.tables]))
            total = total + self.colour.T @ own @ self.colour
        with np.errstate(under="ignore"):
            return total * ratio * ratio[:, None]

    def solution(self, values: np.ndarray, state_columns: np.ndarray) -> np.ndarray:
        """Return the solution at `values`, in the user's units."""
        if not self.tables:
            return np.zeros((len(values), len(self.unit)))
        whitened = tabular.evaluate_tables(
            self.tables, self.states, self.prepared(values, state_columns)
        )
        return whitened @ self.colour * self.unit

    def entries(self) -> Snapshot:
        """Return the epoch as entries of a snapshot."""
        entries = dict(zip(self._fields[:6], self[:6], strict=True))
        entries |= {"modes": self.states.directions, "correlations": self.states.correlations}
        shared = self.states.shared or Standardiser.identity(0)
        entries |= {"line": shared.columns, "line_centre": shared.centre}
        entries["line_scale"] = shared.scale
        entries["sizes"] = np.array([len(table.points) for table in self.tables], int)
        for field in Table._fields if self.tables else ():
            join = np.concatenate if field in _BY_POINT else np.stack
            entries[field] = join([getattr(table, field) for table in self.tables])
        return {f"sa_{name}": array for name, array in entries.items()}

    @classmethod
    def read(cls, snapshot: Snapshot) -> Self:
        """Invert `entries`. The tables are copied, as the recursion writes to them."""
        sa = {name[3:]: array for name, array in snapshot.items() if name.startswith("sa_")}
        shared = Standardiser(sa["line"], sa["line_centre"], sa["line_scale"])
        states = ScalarStates(sa["modes"], sa["correlations"], shared if len(sa["line"]) else None)
        edges, tables = np.cumsum([0, *sa["sizes"]]), []
        for k in range(len(sa["sizes"])):
            points = slice(edges[k], edges[k + 1])
            arrays = (sa[f][points if f in _BY_POINT else k].copy() for f in Table._fields)
            tables.append(Table(*arrays))
        centre, unit, whiten, colour, earlier, n_varying = (sa[f] for f in cls._fields[:6])
        return cls(centre, unit, whiten, colour, earlier, n_varying, states, tables)


def advance_tables(
    old: Snapshot, new: Snapshot, piece: Piece, state_columns: np.ndarray, settings: Settings
) -> Snapshot:
    """Return a chain's tables after one more piece. In `new`, the sums already include it."""
    epoch = Epoch.read(old) if piece.start else None
    n_varying = varies(new["least"], new["most"]).sum()
    if settings.step_exponent is not None:
        epoch = _rescaled(epoch or _blomerus_epoch(new, settings.mesh), new["units"])
    elif epoch is None or piece.start.bit_count() == 1 or n_varying != epoch.n_varying:
        fresh = _new_epoch(new, epoch, state_columns, settings)
        if not (epoch and piece.start > _MIN_DRAWS_TO_KEEP_TABLES and _still_fits(epoch, fresh)):
            epoch = fresh
    if epoch.tables:
        values = np.concatenate([old["recent"], piece.values]) if piece.start else piece.values
        prepared = epoch.prepared(values, state_columns)
        tabular.update_tables(epoch.tables, epoch.states, prepared, settings)
    return epoch.entries()


def _still_fits(epoch: Epoch, fresh: Epoch) -> bool:
    """Return whether a table of the whole state still has steps that suit the chain."""
    if not all(e.tables and e.states.shared is not None for e in (epoch, fresh)):
        return False
    same_span = epoch.n_varying == fresh.n_varying and epoch.whiten.shape == fresh.whiten.shape
    gain_ratio = fresh.tables[0].gain[0] / epoch.tables[0].gain[0]
    return bool(same_span and 1 / _MAX_GAIN_RATIO < gain_ratio < _MAX_GAIN_RATIO)


def _new_epoch(
    snapshot: Snapshot, before: Epoch | None, state_columns: np.ndarray, settings: Settings
) -> Epoch:
    """Start fresh tables at the linear solution, and carry over the sum of g h' from `before`."""
    width, n_draws = len(snapshot["origin"]), int(snapshot["n"])
    unit, sample = snapshot["units"][:width], snapshot["sample"]
    products = lstd.mean_products(Features(width, (), (), fixed=True), snapshot["sums"])
    varying = varies(snapshot["least"], snapshot["most"])
    whiten = _whitening(products.features, varying[:width], unit, sample)
    used = np.flatnonzero(varying[state_columns] | bool(np.ndim(settings.mesh)))
    columns, scale = state_columns[used], np.where(varying, snapshot["units"], 1)
    standardise = Standardiser(used, snapshot["first"][columns], scale[columns])
    lag_one = np.eye(whiten.shape[1]) + whiten.T @ products.cross @ whiten
    states = ScalarStates.from_lag_one(lag_one, n_draws, standardise, sample[:, state_columns])
    earlier = np.zeros((width, width)) if before is None else before.total(before.unit / unit)
    centre, colour = snapshot["origin"] + snapshot["offset"], whiten.T @ products.features
    epoch = Epoch(centre, unit, whiten, colour, earlier, np.array(varying.sum()), states, [])
    if not whiten.size:
        return epoch
    prepared = epoch.prepared(sample, state_columns)
    return epoch._replace(tables=tabular.start_tables(states, prepared, n_draws, settings))


def _whitening(
    covariance: np.ndarray, varying: np.ndarray, unit: np.ndarray, sample: np.ndarray
) -> np.ndarray:
    """Return the observable's whitening matrix, without its constant or collinear directions."""
    kept = np.flatnonzero(varying & (np.diag(covariance) > 0))
    if not kept.size:
        return np.empty((len(unit), 0))
    basis = find_basis(covariance[np.ix_(kept, kept)], unit[kept], lambda: sample[:64, kept])
    whiten = np.zeros((len(unit), basis.rank))
    whiten[kept] = basis.whiten
    return whiten


def _blomerus_epoch(snapshot: Snapshot, points: np.ndarray) -> Epoch:
    """Start the one table of Blomerus' recursion, at zero and without whitening."""
    origin, width = snapshot["origin"], len(snapshot["origin"])
    eye, zeros = np.eye(width), np.zeros(width)
    states = ScalarStates(eye, zeros, Standardiser.identity(1))
    table = Table.new(points, np.zeros((len(points), width)), 0.0, 1.0)
    return Epoch(origin, zeros, eye, eye, 0 * eye, np.array(0), states, [table])


def _rescaled(epoch: Epoch, units: np.ndarray) -> Epoch:
    """Change the observable's units. That is exact, as the recursion is linear in it."""
    (table,), unit = epoch.tables, units[: len(epoch.unit)]
    with np.errstate(under="ignore"):
        ratio = epoch.unit / unit
        table = table._replace(
            solution=table.solution * ratio,
            mean=table.mean * ratio,
            mass=table.mass * ratio,
            total=table.total * ratio * ratio[:, None],
        )
    return epoch._replace(unit=unit, tables=[table])
