"""The batch size, and combination weights, of least expected loss at this run length.

First-order theory keeps one term of the bias, which flat-top and lugsail estimators cancel. Here
the bias is the whole lag-weighted sum of a pilot's autocovariances (Bastola 2021, chapter 2).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc._combination import Combination, Lugsail, as_combination
from arviz_tavc._windows import WINDOWS
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.pilot import extended, pilot_fit
from arviz_tavc.estimators.risk import least_risk, risk
from arviz_tavc.theory._forms import lag_weights, quadratic_form

# What lugsail="optimal" chooses from: plain, flat-top, Bastola's (4.3) and all between them.
# Larger weights would extrapolate from the pilot's shape rather than measure.
_COMBINATIONS = [
    Combination((1 + (half + quarter) / 6, -half / 6, -quarter / 6), (1, 2, 4))
    for half in range(7)
    for quarter in range(7 - half)
]
_SIZES_AN_OCTAVE = 10  # the MSE is flat enough near its minimum


class Plan(NamedTuple):
    size: int
    lugsail: Lugsail


def best_plans(
    chains: Chains,
    options: Options,
    sizes: Sequence[int],
    dof: Callable[[Plan], float],
    *,
    least_dof: float,
    jointly: bool,
) -> list[Plan]:
    """Try the increasing `sizes`, until their variance alone costs more than the best so far."""
    pilot = pilot_fit(chains)
    acov = pilot.autocovariance / pilot.tavc
    lugsails: Sequence[Lugsail] = (
        _COMBINATIONS if options.lugsail == "optimal" else [options.lugsail]
    )
    plans, risks = [], []
    for first in range(0, len(sizes), _SIZES_AN_OCTAVE):
        batch = [Plan(b, lug) for b in sizes[first : first + _SIZES_AN_OCTAVE] for lug in lugsails]
        weights = [_lag_weights(chains, options, plan) for plan in batch]
        acov = extended(pilot, acov, len(weights[-1]))
        # Centring takes the variance of the mean, TAVC / N, from every lagged product.
        scales = np.array([w @ acov[: len(w)] - w.sum() / chains.n_draws for w in weights])
        dofs = np.array([[dof(plan)] for plan in batch])
        costs = np.where(dofs >= least_dof, risk(options.loss, scales, dofs), np.inf)
        floor = least_risk(options.loss, dofs[-len(lugsails) :].max())
        if jointly:
            costs, floor = costs.mean(axis=1, keepdims=True), floor.mean()
        plans += batch
        risks.append(costs)
        if dofs.max() < least_dof or (floor > np.concatenate(risks).min(axis=0)).all():
            break
    return [plans[best] for best in np.concatenate(risks).argmin(axis=0)]


def candidate_sizes(options: Options, least: int, largest: int) -> list[int]:
    """Every small size, then a geometric grid of sizes that a combination's ratios divide."""
    lugsail = _COMBINATIONS[0] if options.lugsail == "optimal" else options.lugsail
    ratios = as_combination(lugsail, order=1, batches_per_chain=2).ratios
    step = math.lcm(*(int(ratio) for ratio in ratios if ratio.is_integer()))
    step *= 2 if options.window == "flat_top" else 1
    grid = 2 ** np.arange(0, math.log2(largest), 1 / _SIZES_AN_OCTAVE)
    grid = np.where(grid < 5 * step, np.rint(grid), step * np.rint(grid / step))
    sizes = np.concatenate([np.arange(1, 32), grid, [largest]])
    return np.unique(sizes.clip(least, largest)).astype(int).tolist()


def _lag_weights(chains: Chains, options: Options, plan: Plan) -> np.ndarray:
    """The weight of each autocovariance in the estimator's mean, were the chains equally long."""
    n_chains = len(chains.lengths)
    draws = chains.n_draws // n_chains
    endless = options.window is not None and not WINDOWS[options.window].compact
    n_lags = min(draws, 8 * plan.size) if endless else plan.size
    terms = quadratic_form(
        draws,
        n_chains,
        n_lags,
        method=options.method,
        batch_size=plan.size,
        lugsail=plan.lugsail,
        window=options.window,
        spacing=options.spacing,
    )
    return n_chains * lag_weights(terms, draws, n_lags)
