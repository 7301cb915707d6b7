"""A bound for a probability on which all draws agree, in place of an error of 0 or NaN."""

import math
from collections.abc import Callable

import numpy as np

from arviz_tavc.inputs.draws import Draws
from arviz_tavc.results.columns import Columns

_Z = 1.96


def unseen_share(ess: float, risk: float = 0.05) -> float:
    """The largest probability that `ess` independent draws miss with that risk: 3 / ess for 5%."""
    return -math.expm1(math.log(risk) / ess)


def unseen_bounds(values: np.ndarray, ess: float, risk: float) -> np.ndarray:
    """Return (side, column) bounds of probabilities that were estimated as 0 or 1."""
    return (values + unseen_share(ess, risk) * np.array([[-1], [1]])).clip(0, 1)


def error_of_unseen(ess: float) -> float:
    """The error of which 1.96 reach that bound."""
    return unseen_share(ess) / _Z


def least_ess(ess: np.ndarray, draws: Draws) -> float:
    """A flag that never changed is taken to mix as the slowest parameter does."""
    return float(np.nanmin(np.append(ess, draws.source.n_draws)))


def is_unanimous(kinds: np.ndarray, mean: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Whether a column is a flag that never changed. A constant float is taken as meant."""
    return (kinds != "f") & ~usable & ((mean == 0) | (mean == 1))


def with_bounds(
    columns: Columns, draws: Draws, others: Callable[[], Columns | None] | None = None
) -> Columns:
    """Give each unanimous flag an error. `others` are more parameters that tell of the mixing."""
    unanimous = is_unanimous(draws.source.kinds, columns.mean, columns.usable)
    if not unanimous.any():
        return columns
    more = others and others()
    known = np.append(columns.ess, more.ess if more else [])
    error = error_of_unseen(least_ess(known, draws))
    return columns._replace(mcse=np.where(unanimous, error, columns.mcse), unanimous=unanimous)
