"""A joint estimate from scalar ones, along the chain's slow and fast modes."""

from collections.abc import Callable

import numpy as np

from arviz_tavc.estimators.autocovariance import cross_covariance
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.estimate import Basis, Estimate, from_eigen


def along_modes(chains: Chains, basis: Basis, scalar: Callable[[Chains], Estimate]) -> Estimate:
    """Apply `scalar` along the eigenvectors of the whitened, symmetrised lag-1 autocovariance.

    For a reversible linear chain these are uncorrelated at every lag.
    """
    _, modes = np.linalg.eigh(basis.whitened(cross_covariance(chains, [1])[0]))
    times, dof, details = scalar(chains.project(basis.whiten @ modes))
    return Estimate(from_eigen(times, modes), float(1 / np.mean(1 / dof)), details)
