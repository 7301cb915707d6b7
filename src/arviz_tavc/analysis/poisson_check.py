"""A check of a Poisson estimate against the default, which assumes nothing about the state."""

from collections.abc import Iterator

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.analysis.covariance import SampleCovariance
from arviz_tavc.checks.check_input import heaviest
from arviz_tavc.checks.verdict import Finding
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Estimate, Options
from arviz_tavc.estimators.poisson import conflicts

# With fewer values in all, or for each dimension, the default estimate is too noisy to judge by.
_MIN_VALUES = 50
_MIN_VALUES_PER_DIMENSION = 10


def check_poisson(
    moments: SampleCovariance, estimate: Estimate, labels: np.ndarray
) -> Iterator[Finding]:
    """Compare the two in each parameter, and in the directions where they differ most."""
    chains, basis, span = moments.chains, moments.basis, moments.span
    if chains.n_draws < _MIN_VALUES:
        return
    directions = basis.colour / np.linalg.norm(basis.colour, axis=0)
    n_searched = np.zeros(directions.shape[1])
    if 1 < basis.rank <= chains.n_draws / _MIN_VALUES_PER_DIMENSION:
        default = span * auto.joint(chains, basis, Options()).value
        root = np.linalg.inv(np.linalg.cholesky(estimate.value + 1e-6 * np.eye(basis.rank)))
        axes = root.T @ np.linalg.eigh(root @ default @ root.T)[1][:, [0, -1]]
        directions = np.hstack([directions, axes / np.linalg.norm(axes, axis=0)])
        n_searched = np.append(n_searched, [basis.rank - 1] * 2)
    poisson = np.einsum("ik,ik->k", directions, estimate.value @ directions)
    along = auto.marginal(chains.project(basis.whiten @ directions), Options())
    along = along._replace(value=span * along.value)
    ratios = conflicts(poisson, estimate.dof, along, span, n_searched)
    worst = int(abs(np.log(ratios)).argmax())
    if ratios[worst] == 1:
        return
    if n_searched[worst]:
        names = labels[heaviest(moments.loading(directions[:, worst]))].tolist()
    else:
        names = [str(labels[moments.stats.usable][worst])]
    factor, word = (
        (ratios[worst], "larger") if ratios[worst] > 1 else (1 / ratios[worst], "smaller")
    )
    message = (
        f"The default estimate of the TAVC is {factor:,.1f} times {word} than this one, most in "
        f"{listing(names)}: the state is not Markov, or the solver has not converged. Add the "
        "missing variables with state_names, try solver='lstd' with its default basis, or use tavc."
    )
    yield Finding("not_markov", "unreliable", names, message, passing=True)
