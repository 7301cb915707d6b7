"""What the checks are shown. A joint call and a marginal one fill in the same form."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.blocks.chains import Chains
from arviz_tavc.inputs.labels import by_variable, variable_of
from arviz_tavc.inputs.sampler_stats import RunMetadata

NO_COLUMNS = np.empty(0, int)


class Joint(NamedTuple):
    """What only an estimate of all parameters together knows."""

    n_draws: int
    n_columns: int
    rank: int
    dof: float
    worst_ess: float
    slowest: np.ndarray  # the columns that weigh most in the worst direction
    curved: np.ndarray  # columns that follow from others, and yet count as dimensions
    leverage: float  # the most that one draw then carries of a direction's variance
    multi_ess: float


class Screen(NamedTuple):
    """How suspect each usable column is, from passes that are made anyway."""

    reach: np.ndarray  # the distance of the farthest draw from the mean, in sds
    unevenness: np.ndarray  # above 1 if the chains' halves seem to differ
    is_probability: np.ndarray  # whether all draws lie between 0 and 1


class Close(NamedTuple):
    """The usable columns, for a close look at suspects."""

    draws: Chains  # not centred on their mean, which a wild draw can put far from all the others
    screen: Screen
    span: int = 1  # a stream keeps means of this many draws


class Evidence(NamedTuple):
    """Masks and figures have an entry a parameter. Lists of columns have the worst first."""

    labels: Callable[[], np.ndarray]  # slow to build for a wide run, and a sound one needs none
    finite: np.ndarray
    usable: np.ndarray  # finite and not constant
    stuck: np.ndarray = NO_COLUMNS
    disagreeing: np.ndarray = NO_COLUMNS
    ess: np.ndarray | None = None
    joint: Joint | None = None
    close: Close | None = None
    metadata: RunMetadata = RunMetadata()
    needs_variance: bool = True  # a quantile does not
    unanimous: np.ndarray = NO_COLUMNS  # flags that never changed
    asks_probability: bool = False  # such a flag is what the call is about

    def names(self, columns: np.ndarray) -> list[str]:
        return self.labels()[columns].tolist()

    def among_all(self, usable_columns: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self.usable)[usable_columns]

    def listing(self, columns: np.ndarray) -> str:
        """Name the columns, in a way that many of one variable cannot crowd out another."""
        names, seen = by_variable(self.labels(), columns), Counter[str]()
        turns = []
        for variable in map(variable_of, names):
            turns.append(seen[variable])
            seen[variable] += 1
        return listing(names[i] for i in np.argsort(turns, kind="stable"))


def heaviest(loadings: np.ndarray, most: int = 4) -> np.ndarray:
    """Return the columns that carry most of a direction, heaviest first."""
    weights = np.nan_to_num(abs(loadings))
    order = np.argsort(-weights, kind="stable")[:most]
    return order[weights[order] >= weights.max(initial=0) / 3]
