"""The directions in which chains fail to mix. A joint estimate is repaired along them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc.analysis.covariance import Moments
from arviz_tavc.blocks.chains import Chains
from arviz_tavc.checks import disagreement, stuck
from arviz_tavc.checks.stuck import Stuck


class Mixing(NamedTuple):
    stuck: Sequence[Stuck] = ()
    disagreement: np.ndarray | None = None  # a whitened direction in which the chains differ


def find_mixing(chains: Chains, moments: Moments) -> Mixing:
    if not moments.basis.rank:
        return Mixing()
    return Mixing(stuck.in_directions(chains, moments), disagreement.in_directions(chains, moments))
