"""Rules for the batch size, or a window's truncation point."""

import math
from collections.abc import Callable

import numpy as np

from arviz_tavc._combination import as_combination
from arviz_tavc._windows import WINDOWS, Window
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.higher_order import Plan, best_plans, candidate_sizes
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.pilot import pilot_fit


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
    least = min((options.spacing or 0) + 1, largest)
    least_dof = rank + 2  # a region in `rank` dimensions is unbounded with much fewer
    if rule == "mse":
        ideal = _first_order(chains, window, overlapping, jointly)
        sizes = np.clip(np.rint(ideal), least, largest).astype(int).tolist()
        plans = {b: _shrink(Plan(b, options.lugsail), least, dof, least_dof) for b in set(sizes)}
        return [plans[size] for size in sizes]
    if rule == "higher_order":
        sizes = candidate_sizes(options, least, largest)
    else:
        sizes = [_fixed(rule, shortest, largest)]
        if options.lugsail != "optimal":
            return [Plan(sizes[0], options.lugsail)] * (1 if jointly else chains.n_params)
    return best_plans(chains, options, sizes, dof, least_dof=least_dof, jointly=jointly)


def _fixed(rule: int | str, shortest: int, largest: int) -> int:
    named = {"sqrt": math.isqrt(shortest), "cuberoot": int(math.cbrt(shortest + 0.5))}
    size = named[rule] if isinstance(rule, str) else int(rule)
    if size > largest:
        raise ValueError(
            f"batch_size={size} is too large: a batch must fit in the shortest chain ({shortest} "
            f"draws), and there must be two. Use at most {largest}, or a rule such as 'mse'."
        )
    return size


def _first_order(chains: Chains, window: Window, overlapping: bool, jointly: bool) -> np.ndarray:
    """Minimise the leading terms of the relative MSE, so that units do not matter."""
    if window.curvature == 0:  # no leading bias, hence no optimum: borrow Bartlett's
        window = WINDOWS["bartlett"]
    fit, q = pilot_fit(chains), window.order
    squared_bias = (window.curvature * fit.lag_moment(q) / fit.tavc) ** 2
    if jointly:
        squared_bias = squared_bias.mean(keepdims=True)
    variance = window.squared_integral * (1 if overlapping else 1.5)
    return (q * squared_bias * chains.n_draws / variance) ** (1 / (2 * q + 1))


def _shrink(plan: Plan, least: int, dof: Callable[[Plan], float], wanted: float) -> Plan:
    while plan.size > least and dof(plan) < wanted:
        plan = plan._replace(size=max(int(0.9 * plan.size), least))
    return plan
