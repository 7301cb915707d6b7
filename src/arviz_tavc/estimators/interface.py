"""What every estimator offers."""

from typing import Protocol

from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.estimate import Basis, Estimate
from arviz_tavc.estimators.options import Options


class Estimator(Protocol):
    """A module or object. Its draws are finite, centred, of order 1, and not constant."""

    def joint(self, chains: Chains, basis: Basis, options: Options) -> Estimate: ...

    def marginal(self, chains: Chains, options: Options) -> Estimate: ...
