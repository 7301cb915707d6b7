"""The directions in which chains fail to mix. A joint estimate is repaired along them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc.draws.moments import Moments
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.health import disagreement, stuck
from arviz_tavc.health.stuck import Stuck


class Mixing(NamedTuple):
    stuck: Sequence[Stuck] = ()
    disagreement: np.ndarray | None = None  # a whitened direction in which the chains differ


def find_mixing(chains: Chains, moments: Moments) -> Mixing:
    if not moments.basis.rank:
        return Mixing()
    return Mixing(stuck.in_directions(chains, moments), disagreement.in_directions(chains, moments))
