"""Rules for the batch size, or a window's truncation point."""

import math
from collections.abc import Callable

import numpy as np

from arviz_tavc._windows import WINDOWS, Window
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.yule_walker import fit_chains


def choose_batch_sizes(
    chains: Chains,
    options: Options,
    window: Window,
    overlapping: bool,
    dof: Callable[[int], float],
    *,
    rank: int,
    jointly: bool,
) -> list[int]:
    """Return one size for a joint estimate, or else one for each column."""
    shortest = int(chains.lengths.min())
    largest = min(shortest, chains.n_draws // 2)
    rule = options.batch_size or "mse"
    if rule == "mse":
        sizes = _first_order(chains, window, overlapping, jointly)
        least = min((options.spacing or 0) + 1, largest)
        sizes = np.clip(np.rint(sizes), least, largest).astype(int).tolist()
        # A region in `rank` dimensions is bounded only with more degrees of freedom than that.
        affordable = {size: _shrink(size, least, dof, rank + 2) for size in set(sizes)}
        return [affordable[size] for size in sizes]
    fixed = {"sqrt": math.isqrt(shortest), "cuberoot": int(math.cbrt(shortest + 0.5))}
    size = fixed[rule] if isinstance(rule, str) else int(rule)
    if size > largest:
        raise ValueError(
            f"batch_size={size} is too large: a batch must fit in the shortest chain ({shortest} "
            f"draws), and there must be two. Use at most {largest}, or a rule such as 'mse'."
        )
    return [size] * (1 if jointly else chains.n_params)


def _first_order(chains: Chains, window: Window, overlapping: bool, jointly: bool) -> np.ndarray:
    """Minimise the leading terms of the relative MSE, so that units do not matter."""
    if window.curvature == 0:  # no leading bias, hence no optimum: borrow Bartlett's
        window = WINDOWS["bartlett"]
    fit, q = fit_chains(chains), window.order
    squared_bias = (window.curvature * fit.lag_moment(q) / fit.tavc) ** 2
    if jointly:
        squared_bias = squared_bias.mean(keepdims=True)
    variance = window.squared_integral * (1 if overlapping else 1.5)
    return (q * squared_bias * chains.n_draws / variance) ** (1 / (2 * q + 1))


def _shrink(size: int, least: int, dof: Callable[[int], float], wanted: float) -> int:
    while size > least and dof(size) < wanted:
        size = max(int(0.9 * size), least)
    return size
