"""Least squares with an automatic basis, as an estimator in the table of methods."""

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains, chain_means, diagonal_sum, project
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Basis, Estimate, Options
from arviz_tavc.estimators.poisson import lstd
from arviz_tavc.estimators.poisson.contrast import conflicts
from arviz_tavc.estimators.poisson.features import propose
from arviz_tavc.estimators.poisson.problem import Frame, Problem, guarded, take_sample
from arviz_tavc.estimators.poisson.settings import Settings

_CONTRADICTED = "where the default estimator contradicts the solution, its value was taken"


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
    both = chains.map(
        lambda block: np.concatenate([project(block.values, basis.whiten), block.values], axis=-1),
        basis.rank + chains.n_params,
    )
    problem = Problem(both, basis.rank, Frame.identity(chains.n_params), take_sample(both))
    estimate = lstd.solve(problem, Settings()).estimate
    return guarded(estimate, chain_means(chains) @ basis.whiten, chains.lengths)


def marginal(chains: Chains, options: Options) -> Estimate:
    """Each column is its own state and has its own basis; they share the passes."""
    sd = np.sqrt(chains.total(lambda b: diagonal_sum(b.values, b.values)) / (chains.n_draws - 1))
    means, longest = chain_means(chains) / sd, int(chains.lengths.max())
    proposals = [
        propose(Settings(), 1, Frame.identity(1), column[:, None])
        for column in take_sample(chains).T
    ]

    def sums(block: Block) -> tuple[np.ndarray, ...]:
        columns = (block._replace(values=block.values[..., [j, j]]) for j in range(len(sd)))
        return tuple(map(lstd.block_sums, proposals, columns))

    totals = chains.total(sums, overlap=proposals[0].reach)
    value, dof = np.empty((2, len(sd)))
    repairs: dict[str, None] = {}
    for j, (features, total) in enumerate(zip(proposals, totals, strict=True)):
        estimate = lstd.from_sums(features, total, np.array([[1 / sd[j]]]), longest).estimate
        time, dof[j], details = guarded(estimate, means[:, [j]], chains.lengths)
        value[j] = time.item() * sd[j] ** 2
        repairs |= dict.fromkeys(filter(None, details["fallback"].split("; ")))
    other = auto.marginal(chains, options)
    wrong = conflicts(value / sd**2, dof, other._replace(value=other.value / sd**2)) != 1
    if wrong.any():
        value, dof = np.where(wrong, other.value, value), np.where(wrong, other.dof, dof)
        repairs[_CONTRADICTED] = None
    return Estimate(value, dof, {"fallback": "; ".join(repairs)} if repairs else {})
