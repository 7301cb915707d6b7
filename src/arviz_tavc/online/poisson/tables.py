"""A chain's tables for stochastic approximation.

Each chain learns alone, so that it does not matter how their blocks were interleaved. Mesh, modes
and steps are reviewed whenever its length doubles; Blomerus' recursion never starts again.
"""

from typing import NamedTuple, Self

import numpy as np

from arviz_tavc.analysis.column_stats import varies
from arviz_tavc.analysis.covariance import find_basis
from arviz_tavc.estimators.poisson import lstd, tabular
from arviz_tavc.estimators.poisson.features import Features
from arviz_tavc.estimators.poisson.problem import Settings, Standardiser, matmul
from arviz_tavc.estimators.poisson.tabular import ScalarStates
from arviz_tavc.online.tally import Piece
from arviz_tavc.online.track import State

_BY_POINT = ("points", "solution", "visits")
_SETTLED = 4096  # draws, before which a chain may not have shown its states


class Epoch(NamedTuple):
    """The tables of one stretch of a chain, and the coordinates that they are in."""

    centre: np.ndarray  # of the observable
    unit: np.ndarray
    whiten: np.ndarray
    colour: np.ndarray
    earlier: np.ndarray  # the sum of g h' before this stretch, in `unit`
    n_varying: np.ndarray
    states: ScalarStates
    tables: list[tabular.Table]

    def prepared(self, values: np.ndarray, state_columns: np.ndarray) -> np.ndarray:
        observable = (values[:, : len(self.unit)] - self.centre) * (1 / self.unit)
        return np.hstack([matmul(observable, self.whiten), values.take(state_columns, axis=1)])

    def total(self, ratio: np.ndarray) -> np.ndarray:
        """The sum of g h' so far, for the observable in `unit / ratio`."""
        total = self.earlier
        if self.tables:
            own = self.states.join_matrices(np.stack([table.total for table in self.tables]))
            total = total + self.colour.T @ own @ self.colour
        with np.errstate(under="ignore"):
            return total * ratio * ratio[:, None]

    def solution(self, values: np.ndarray, state_columns: np.ndarray) -> np.ndarray:
        """In the user's units."""
        if not self.tables:
            return np.zeros((len(values), len(self.unit)))
        whitened = tabular.evaluate_tables(
            self.tables, self.states, self.prepared(values, state_columns)
        )
        return whitened @ self.colour * self.unit

    def entries(self) -> State:
        entries = dict(zip(self._fields[:6], self[:6], strict=True))
        entries |= {"modes": self.states.directions, "correlations": self.states.correlations}
        frame = self.states.shared or Standardiser.identity(0)
        entries |= {"line": frame.columns, "line_centre": frame.centre, "line_scale": frame.scale}
        entries["sizes"] = np.array([len(table.points) for table in self.tables], int)
        for field in tabular.Table._fields if self.tables else ():
            join = np.concatenate if field in _BY_POINT else np.stack
            entries[field] = join([getattr(table, field) for table in self.tables])
        return {f"sa_{name}": array for name, array in entries.items()}

    @classmethod
    def read(cls, state: State) -> Self:
        """Return a copy, as the recursion writes to its tables."""
        own = {name[3:]: array for name, array in state.items() if name.startswith("sa_")}
        frame = Standardiser(own["line"], own["line_centre"], own["line_scale"])
        states = ScalarStates(
            own["modes"], own["correlations"], frame if len(frame.columns) else None
        )
        edges, tables = np.cumsum([0, *own["sizes"]]), []
        for k in range(len(own["sizes"])):
            rows = [
                slice(edges[k], edges[k + 1]) if f in _BY_POINT else k
                for f in tabular.Table._fields
            ]
            arrays = (
                own[field][row] for field, row in zip(tabular.Table._fields, rows, strict=True)
            )
            tables.append(tabular.Table(*(array.copy() for array in arrays)))
        centre, unit, whiten, colour, earlier, n_varying = (own[f] for f in cls._fields[:6])
        return cls(centre, unit, whiten, colour, earlier, n_varying, states, tables)


def advance(
    old: State, new: State, piece: Piece, state_columns: np.ndarray, settings: Settings
) -> State:
    """`new` is the chain's state with its running sums up to date."""
    epoch = Epoch.read(old) if piece.start else None
    n_varying = varies(new["least"], new["most"]).sum()
    if settings.step_exponent is not None:
        epoch = _rescaled(epoch or _thesis_start(new, settings.mesh), new["units"])
    elif epoch is None or piece.start.bit_count() == 1 or n_varying != epoch.n_varying:
        fresh = _start(new, epoch, state_columns, settings)._replace(n_varying=np.array(n_varying))
        epoch = epoch if epoch and piece.start > _SETTLED and _still_fits(epoch, fresh) else fresh
    if epoch.tables:
        values = np.concatenate([old["recent"], piece.values]) if piece.start else piece.values
        tabular.update_tables(
            epoch.tables, epoch.states, epoch.prepared(values, state_columns), settings
        )
    return epoch.entries()


def _still_fits(epoch: Epoch, fresh: Epoch) -> bool:
    """A table of the whole state is worth keeping while its steps suit the chain."""
    if not all(e.tables and e.states.shared is not None for e in (epoch, fresh)):
        return False
    same_span = epoch.n_varying == fresh.n_varying and epoch.whiten.shape == fresh.whiten.shape
    return bool(same_span and 0.8 < fresh.tables[0].gain[0] / epoch.tables[0].gain[0] < 1.25)


def _start(state: State, before: Epoch | None, columns: np.ndarray, settings: Settings) -> Epoch:
    width, n_draws = len(state["origin"]), int(state["n"])
    unit, sample = state["units"][:width], state["sample"]
    products = lstd.mean_products(Features(width, (), (), fixed=True), state["sums"])
    moving = varies(state["least"], state["most"])
    whiten = _whitening(products.features, moving[:width], unit, sample)
    framed = moving[columns] | bool(np.ndim(settings.mesh))
    scale = np.where(moving, state["units"], 1)[columns]
    frame = Standardiser(np.flatnonzero(framed), state["first"][columns][framed], scale[framed])
    lag_one = np.eye(whiten.shape[1]) + whiten.T @ products.cross @ whiten
    states = ScalarStates.from_lag_one(lag_one, n_draws, frame, sample[:, columns])
    earlier = np.zeros((width, width)) if before is None else before.total(before.unit / unit)
    centre, colour = state["origin"] + state["offset"], whiten.T @ products.features
    epoch = Epoch(centre, unit, whiten, colour, earlier, np.array(0), states, [])
    if not whiten.size:
        return epoch
    return epoch._replace(
        tables=tabular.start_tables(states, epoch.prepared(sample, columns), n_draws, settings)
    )


def _whitening(
    covariance: np.ndarray, moving: np.ndarray, unit: np.ndarray, sample: np.ndarray
) -> np.ndarray:
    """Whiten the observable, but for what is constant or dependent up to rounding."""
    kept = np.flatnonzero(moving & (np.diag(covariance) > 0))
    if not kept.size:
        return np.empty((len(unit), 0))
    basis = find_basis(covariance[np.ix_(kept, kept)], unit[kept], lambda: sample[:64, kept])
    whiten = np.zeros((len(unit), basis.rank))
    whiten[kept] = basis.whiten
    return whiten


def _thesis_start(state: State, points: np.ndarray) -> Epoch:
    origin, same = state["origin"], np.eye(len(state["origin"]))
    states = ScalarStates(same, np.zeros(len(same)), Standardiser.identity(1))
    table = tabular.Table.new(points, np.zeros((len(points), len(same))), 0.0, 1.0)
    return Epoch(origin, np.zeros(len(same)), same, same, 0 * same, np.array(0), states, [table])


def _rescaled(epoch: Epoch, units: np.ndarray) -> Epoch:
    """The recursion is linear in the observable, so a change of its unit is exact."""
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
