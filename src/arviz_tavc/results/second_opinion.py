"""A check of a Poisson estimate against the default, which assumes nothing about the state."""

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.analysis.covariance import Moments
from arviz_tavc.blocks.chains import Chains
from arviz_tavc.checks.evidence import heaviest
from arviz_tavc.checks.finding import Finding
from arviz_tavc.checks.record import diagnosis_of, with_findings
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Estimate, Options
from arviz_tavc.estimators.poisson.contrast import conflicts

_LEAST_VALUES, _VALUES_A_DIMENSION = 50, 10


def with_second_opinion(
    result: xr.Dataset, moments: Moments, estimate: Estimate | None, chains: Chains, span: int = 1
) -> xr.Dataset:
    """Record a warning if `chains`, themselves means of `span` draws, contradict the estimate."""
    basis = moments.basis
    if estimate is None or diagnosis_of(result).faults or chains.n_draws < _LEAST_VALUES:
        return result
    # Each parameter is a direction to compare in, and so is each axis of the difference.
    directions = basis.colour / np.linalg.norm(basis.colour, axis=0)
    n_searched = np.zeros(directions.shape[1])
    if 1 < basis.rank <= chains.n_draws / _VALUES_A_DIMENSION:
        other = span * auto.joint(chains, basis, Options()).value
        root = np.linalg.inv(np.linalg.cholesky(estimate.value + 1e-6 * np.eye(basis.rank)))
        axes = root.T @ np.linalg.eigh(root @ other @ root.T)[1][:, [0, -1]]
        directions = np.hstack([directions, axes / np.linalg.norm(axes, axis=0)])
        n_searched = np.append(n_searched, [basis.rank - 1] * 2)
    own = np.einsum("ik,ik->k", directions, estimate.value @ directions)
    second = auto.marginal(chains.project(basis.whiten @ directions), Options())
    ratios = conflicts(
        own, estimate.dof, second._replace(value=span * second.value), span, n_searched
    )
    worst = int(abs(np.log(ratios)).argmax())
    if ratios[worst] == 1:
        return result
    columns = [worst] if not n_searched[worst] else heaviest(moments.loading(directions[:, worst]))
    names = moments.labels[moments.stats.usable][columns].tolist()
    factor, word = (ratios[worst], "more") if ratios[worst] > 1 else (1 / ratios[worst], "less")
    message = (
        f"The means vary {factor:,.1f} times {word} than this estimate has it, most in "
        f"{listing(names)}: the state is not Markov, or the solver has not converged. Add the "
        "missing variables with state_names, try solver='lstd' with its default basis, or use tavc."
    )
    return with_findings(result, Finding("not_markov", "unreliable", names, message, passing=True))
