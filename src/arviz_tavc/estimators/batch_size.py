"""Rules for the batch size, or for a window's truncation point.

The rule "mse" minimises the leading terms of the mean squared error (Flegal and Jones 2010), with
an autoregression as the pilot (Liu, Vats and Flegal 2022). It keeps one term of the bias, which
flat-top and lugsail estimators cancel. The rule "higher_order" takes the bias as the whole
lag-weighted sum of the pilot's autocovariances (Bastola 2021, chapter 2), and minimises the
expected loss at this run length, over the weights of a combination too if asked.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from arviz_tavc._batch_weights import WINDOWS, Combination, Lugsail, Window, as_combination
from arviz_tavc.blocks.chains import Chains
from arviz_tavc.estimators.adjusted import least_risk, risk
from arviz_tavc.estimators.base import Options
from arviz_tavc.estimators.pilot import extended, pilot_fit
from arviz_tavc.theory._forms import lag_weights, quadratic_form

# What lugsail="optimal" chooses from: plain, flat-top, Bastola's (4.3) and all between them.
# Larger weights would extrapolate from the pilot's shape rather than measure.
_COMBINATIONS = [
    Combination((1 + (half + quarter) / 6, -half / 6, -quarter / 6), (1, 2, 4))
    for half in range(7)
    for quarter in range(7 - half)
]
_SIZES_PER_OCTAVE = 10  # the MSE is flat enough near its minimum
_DISJOINT_VARIANCE_RATIO = 1.5  # of batch means to overlapping ones (Meketon and Schmeiser 1984)


class Plan(NamedTuple):
    """A batch size, and the combination of sizes that is built on it."""

    size: int
    lugsail: Lugsail


def rule_for(options: Options) -> int | str:
    """Return the user's batch size or rule, or else the best rule for this estimator."""
    if options.batch_size is not None:
        return options.batch_size
    if options.loss is not None or options.lugsail == "optimal":
        return "higher_order"
    window = WINDOWS[options.window or "bartlett"]
    combination = as_combination(options.lugsail, order=window.order, batches_per_chain=2)
    leading_bias = window.curvature * np.dot(
        combination.weights, np.power(combination.ratios, window.order)
    )
    # A lugsail that overshoots does so on purpose, and its least-MSE size would undo that.
    return "higher_order" if abs(leading_bias) < 1e-9 else "mse"


def choose_plans(
    chains: Chains,
    options: Options,
    window: Window,
    overlapping: bool,
    dof: Callable[[Plan], float],
    *,
    rank: int,
    jointly: bool,
) -> list[Plan]:
    """Return one batch size and combination for a joint estimate, or else one for each column."""
    rule, shortest = rule_for(options), int(chains.lengths.min())
    largest = min(shortest, chains.n_draws // 2)
    smallest = min((options.spacing or 0) + 1, largest)
    min_dof = rank + 2  # a region in `rank` dimensions is unbounded with much fewer
    if rule == "mse":
        ideal = _first_order(chains, window, overlapping, jointly)
        sizes = np.clip(np.rint(ideal), smallest, largest).astype(int).tolist()
        plans = {b: _shrink(Plan(b, options.lugsail), smallest, dof, min_dof) for b in set(sizes)}
        return [plans[size] for size in sizes]
    if rule == "higher_order":
        sizes = _candidate_sizes(options, smallest, largest)
    else:
        sizes = [_fixed(rule, shortest, largest)]
        if options.lugsail != "optimal":
            return [Plan(sizes[0], options.lugsail)] * (1 if jointly else chains.n_params)
    return _least_risk_plans(chains, options, sizes, dof, min_dof=min_dof, jointly=jointly)


def _least_risk_plans(
    chains: Chains,
    options: Options,
    sizes: Sequence[int],
    dof: Callable[[Plan], float],
    *,
    min_dof: float,
    jointly: bool,
) -> list[Plan]:
    """Return the plan with the least expected loss, for each column or for all together.

    The increasing `sizes` are tried until their variance alone costs more than the best so far.
    """
    pilot = pilot_fit(chains)
    acov = pilot.autocovariance / pilot.tavc
    lugsails: Sequence[Lugsail] = (
        _COMBINATIONS if options.lugsail == "optimal" else [options.lugsail]
    )
    plans, risks = [], []
    for first in range(0, len(sizes), _SIZES_PER_OCTAVE):
        batch = [Plan(b, lug) for b in sizes[first : first + _SIZES_PER_OCTAVE] for lug in lugsails]
        weights = [_lag_weights(chains, options, plan) for plan in batch]
        acov = extended(pilot, acov, len(weights[-1]))
        # Centring takes the variance of the mean, TAVC / N, from every lagged product.
        scales = np.array([w @ acov[: len(w)] - w.sum() / chains.n_draws for w in weights])
        dofs = np.array([[dof(plan)] for plan in batch])
        costs = np.where(dofs >= min_dof, risk(options.loss, scales, dofs), np.inf)
        floor = least_risk(options.loss, dofs[-len(lugsails) :].max())
        if jointly:
            costs, floor = costs.mean(axis=1, keepdims=True), floor.mean()
        plans += batch
        risks.append(costs)
        if dofs.max() < min_dof or (floor > np.concatenate(risks).min(axis=0)).all():
            break
    return [plans[best] for best in np.concatenate(risks).argmin(axis=0)]


def _candidate_sizes(options: Options, smallest: int, largest: int) -> list[int]:
    """Return every small size, then a geometric grid of sizes that the lugsail's ratios divide."""
    lugsail = _COMBINATIONS[0] if options.lugsail == "optimal" else options.lugsail
    ratios = as_combination(lugsail, order=1, batches_per_chain=2).ratios
    step = math.lcm(*(int(ratio) for ratio in ratios if ratio.is_integer()))
    step *= 2 if options.window == "flat_top" else 1
    grid = 2 ** np.arange(0, math.log2(largest), 1 / _SIZES_PER_OCTAVE)
    grid = np.where(grid < 5 * step, np.rint(grid), step * np.rint(grid / step))
    sizes = np.concatenate([np.arange(1, 32), grid, [largest]])
    return np.unique(sizes.clip(smallest, largest)).astype(int).tolist()


def _lag_weights(chains: Chains, options: Options, plan: Plan) -> np.ndarray:
    """Return each autocovariance's weight in the estimator's mean, for chains of equal length."""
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


def _fixed(rule: int | str, shortest: int, largest: int) -> int:
    """Return a batch size that needs no pilot, or raise if it does not fit."""
    named = {"sqrt": math.isqrt(shortest), "cuberoot": int(math.cbrt(shortest + 0.5))}
    size = named[rule] if isinstance(rule, str) else int(rule)
    if size > largest:
        raise ValueError(
            f"batch_size={size} is too large: a batch must fit in the shortest chain ({shortest} "
            f"draws), and there must be two batches. Use at most {largest}, or a rule such as "
            "'mse'."
        )
    return size


def _first_order(chains: Chains, window: Window, overlapping: bool, jointly: bool) -> np.ndarray:
    """Return the sizes that minimise the leading terms of the MSE, relative to the TAVC."""
    if window.curvature == 0:  # no leading bias, hence no optimum: borrow Bartlett's
        window = WINDOWS["bartlett"]
    fit, q = pilot_fit(chains), window.order
    squared_bias = (window.curvature * fit.lag_moment(q) / fit.tavc) ** 2
    if jointly:
        squared_bias = squared_bias.mean(keepdims=True)
    variance = window.squared_integral * (1 if overlapping else _DISJOINT_VARIANCE_RATIO)
    return (q * squared_bias * chains.n_draws / variance) ** (1 / (2 * q + 1))


def _shrink(plan: Plan, smallest: int, dof: Callable[[Plan], float], wanted: float) -> Plan:
    """Lower the batch size until the estimate has the `wanted` degrees of freedom."""
    while plan.size > smallest and dof(plan) < wanted:
        plan = plan._replace(size=max(int(0.9 * plan.size), smallest))
    return plan
