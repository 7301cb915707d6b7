"""Estimators that solve the Poisson equation h - Ph = g - mean(g).

`joint` and `marginal` are ``method="poisson"``: least squares on an automatic basis, with the
draws as their own state.
"""

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains, chain_means, diagonal_sum, project
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.base import Basis, Estimate, Options
from arviz_tavc.estimators.poisson import lstd
from arviz_tavc.estimators.poisson.features import build_features
from arviz_tavc.estimators.poisson.problem import (
    Problem,
    Settings,
    Standardiser,
    repair_estimate,
    subsample,
)

# Two estimates of a variance conflict only beyond this ratio, which is 22% in the MCSE.
_MAX_HARMLESS_RATIO = 1.5
# They must also differ by this many standard errors. It trades false alarms against missed
# conflicts, for two estimates that share much of their noise.
_MIN_CONFLICT_Z = 3.25
# Added to both autocorrelation times. With antithetic draws, the ends of a batch or a chain alone
# contribute about this much, so smaller times cannot be compared.
_MIN_RESOLVED_TIME = 0.1

_CONFLICT_REPAIR = "where the default estimator contradicts the solution, its value was taken"


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
    """Return the TAVC of the whitened draws, with all columns together as the state."""
    with_state = chains.map(
        lambda block: np.concatenate([project(block.values, basis.whiten), block.values], axis=-1),
        basis.rank + chains.n_params,
    )
    standardise = Standardiser.identity(chains.n_params)
    problem = Problem(with_state, basis.rank, standardise, subsample(with_state))
    estimate = lstd.solve(problem, Settings()).estimate
    return repair_estimate(estimate, chain_means(chains) @ basis.whiten, chains.lengths)


def marginal(chains: Chains, options: Options) -> Estimate:
    """Return each column's TAVC, with that column alone as the state.

    One column is seldom Markov, so the default estimate replaces any that it contradicts.
    """
    sd = np.sqrt(chains.total(lambda b: diagonal_sum(b.values, b.values)) / (chains.n_draws - 1))
    means, longest = chain_means(chains) / sd, int(chains.lengths.max())
    features = [
        build_features(Settings(), 1, Standardiser.identity(1), column[:, None])
        for column in subsample(chains).T
    ]

    def sums(block: Block) -> tuple[np.ndarray, ...]:
        columns = (block._replace(values=block.values[..., [j, j]]) for j in range(len(sd)))
        return tuple(map(lstd.block_sums, features, columns))

    totals = chains.total(sums, overlap=features[0].max_window)
    value, dof = np.empty((2, len(sd)))
    repairs: dict[str, None] = {}
    for j, total in enumerate(totals):
        estimate = lstd.from_sums(features[j], total, np.array([[1 / sd[j]]]), longest).estimate
        time, dof[j], details = repair_estimate(estimate, means[:, [j]], chains.lengths)
        value[j] = time.item() * sd[j] ** 2
        repairs |= dict.fromkeys(filter(None, details["fallback"].split("; ")))
    default = auto.marginal(chains, options)
    wrong = conflicts(value / sd**2, dof, default._replace(value=default.value / sd**2)) != 1
    if wrong.any():
        value, dof = np.where(wrong, default.value, value), np.where(wrong, default.dof, dof)
        repairs[_CONFLICT_REPAIR] = None
    return Estimate(value, dof, {"fallback": "; ".join(repairs)} if repairs else {})


def conflicts(
    times: np.ndarray,
    dof: float | np.ndarray,
    other: Estimate,
    span: int = 1,
    n_searched: float | np.ndarray = 0,
) -> np.ndarray:
    """Compare two estimates of the same autocorrelation times.

    Return the ratio of `other` to `times` where they differ materially and beyond chance, and 1
    elsewhere. `other` comes from means of `span` draws. A direction that was picked as the most
    discrepant among `n_searched` others has to differ by more.
    """
    offset = _MIN_RESOLVED_TIME + (span > 1) * 2 / span
    ratios = (other.value + offset) / (times + offset)
    log_se = np.sqrt(2 / np.maximum(np.minimum(dof, other.dof), 1))
    chance = (_MIN_CONFLICT_Z + np.sqrt(np.log(len(times)) / 2)) * log_se
    chance += np.sqrt(2 * n_searched) * np.median(log_se)
    limit = np.maximum(np.log(_MAX_HARMLESS_RATIO), chance)
    return np.where(abs(np.log(ratios)) > limit, ratios, 1.0)
