"""What the checks are shown. A joint call and a marginal one fill in the same form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

NO_COLUMNS = np.empty(0, int)


class Joint(NamedTuple):
    """What only an estimate of all parameters together knows."""

    n_draws: int
    rank: int
    dof: float
    worst_ess: float
    slowest: np.ndarray  # the columns that weigh most in the worst direction


class Evidence(NamedTuple):
    """Masks and figures have an entry a parameter. Lists of columns have the worst first."""

    labels: Callable[[], np.ndarray]  # slow to build for a wide run, and a sound one needs none
    finite: np.ndarray
    usable: np.ndarray  # finite and not constant
    stuck: np.ndarray = NO_COLUMNS
    disagreeing: np.ndarray = NO_COLUMNS
    ess: np.ndarray | None = None
    joint: Joint | None = None

    def names(self, columns: np.ndarray) -> list[str]:
        return self.labels()[columns].tolist()


def heaviest(loadings: np.ndarray, most: int = 4) -> np.ndarray:
    """Return the columns that carry most of a direction, heaviest first."""
    weights = np.nan_to_num(abs(loadings))
    order = np.argsort(-weights, kind="stable")[:most]
    return order[weights[order] >= weights.max(initial=0) / 3]
