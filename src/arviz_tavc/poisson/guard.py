"""A check of a Poisson estimate against batch means, which assume nothing about the state."""

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.draws.moments import Moments
from arviz_tavc.estimators.between_chains import chance_limit
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.estimate import Estimate
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.estimators.options import Options
from arviz_tavc.health.evidence import heaviest
from arviz_tavc.health.finding import Finding
from arviz_tavc.health.record import health_of, with_findings

_LEAST_BATCHES, _BATCHES_PER_DIMENSION, _LEAST_SIZE = 100, 20, 8


def with_markov_check(
    result: xr.Dataset, moments: Moments, estimate: Estimate | None, chains: Chains, span: int = 1
) -> xr.Dataset:
    """Record a warning if batch means of `chains`, themselves means of `span`, vary far more."""
    basis = moments.basis
    if estimate is None or health_of(result).faults:
        return result
    n_batches = max(_LEAST_BATCHES, _BATCHES_PER_DIMENSION * basis.rank)
    size = min(chains.n_draws // n_batches, int(chains.lengths.min()))
    if size * span < _LEAST_SIZE:
        return result
    options = Options(method="bm", batch_size=size)
    batches = estimator_for(options).joint(chains, basis, options)
    # The means of antithetic draws vary by the batches' ends alone.
    allowed = estimate.value + 2 / (size * span) * np.eye(basis.rank)
    root = np.linalg.inv(np.linalg.cholesky(allowed))
    ratios, axes = np.linalg.eigh(root @ (span * batches.value) @ root.T)
    # Undoubled, as the two estimates share their noise: about twice the variance.
    if ratios[-1] * batches.dof <= chance_limit(basis.rank, batches.dof) / 2:
        return result
    columns = heaviest(moments.loading(root.T @ axes[:, -1]))
    names = moments.labels[moments.survey.usable][columns].tolist()
    message = (
        f"Batch means vary {ratios[-1]:.2g} times more than this estimate allows, most in "
        f"{listing(names)}: the state is not Markov, or the solver has not converged. Add the "
        "missing variables with state_names, or use solver='lstd' with its default basis."
    )
    return with_findings(result, Finding("not_markov", "unreliable", names, message, passing=True))
