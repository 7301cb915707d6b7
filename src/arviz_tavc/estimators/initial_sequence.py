"""Initial sequence estimators: scalar (Geyer 1992) and multivariate (Dai and Jones 2017).

For a reversible chain the sums of neighbouring autocovariances, at lags 2i and 2i + 1, are
positive, decreasing and convex. Each rule adds them up until noise breaks that pattern.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from arviz_tavc.blocks.chains import Chains
from arviz_tavc.estimators.autocovariance import autocovariance, cross_covariance
from arviz_tavc.estimators.base import (
    Basis,
    Estimate,
    Options,
    from_eigen,
    is_positive_definite,
    symmetric,
)

_NEVER_POSITIVE = "no partial sum was positive; the draws were taken as independent"

# These affect only time and memory: more lags are read until each sequence has ended.
_FIRST_LAGS = 128
_MAX_VALUES_PER_PASS = 2**22  # in the matrices of the pairs of lags that one pass sums


def marginal(chains: Chains, options: Options) -> Estimate:
    """Estimate the TAVC of each column by one of Geyer's rules."""
    rule, longest = options.rule or "positive", int(chains.lengths.max())
    value, n_pairs = np.empty(chains.n_params), np.empty(chains.n_params)
    variance = np.empty(chains.n_params)
    pending, n_lags = np.arange(chains.n_params), _FIRST_LAGS
    while pending.size:
        n_lags = min(n_lags, longest + longest % 2)
        acov = autocovariance(chains.select(pending), n_lags)
        value[pending], n_pairs[pending] = geyer(acov, rule)
        variance[pending] = acov[0]
        pending = pending[(2 * n_pairs[pending] == n_lags) & (n_lags < longest)]
        n_lags *= 8
    details = {"rule": rule} | ({"fallback": _NEVER_POSITIVE} if (value <= 0).any() else {})
    dof = chains.n_draws / np.maximum(4 * n_pairs - 1, 1)
    return Estimate(np.where(value > 0, value, variance), dof, details)


def geyer(acov: np.ndarray, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's estimate and its number of pairs, from (lag, param) autocovariances."""
    pairs = acov[0:-1:2] + acov[1::2]
    initial = np.logical_and.accumulate(pairs > 0)
    n_pairs = initial.sum(axis=0)
    pairs = pairs * initial
    if rule == "monotone":
        pairs = np.minimum.accumulate(pairs)
    elif rule == "convex":
        pairs = np.stack([*map(_convex_minorant, pairs.T, n_pairs)], axis=1)
    value = 2 * pairs.sum(axis=0) - acov[0]
    if rule == "first_negative":
        padded = np.vstack([acov, np.zeros_like(acov[0])])
        value += padded[2 * n_pairs, np.arange(len(n_pairs))]
    return value, n_pairs


def _convex_minorant(pairs: np.ndarray, n_positive: int) -> np.ndarray:
    """Return the greatest convex minorant of the positive pairs followed by a zero."""
    points = np.append(pairs[:n_positive], 0)
    out = np.zeros_like(pairs)
    if n_positive:
        slopes = optimize.isotonic_regression(np.diff(points)).x
        out[:n_positive] = points[0] + np.cumsum(slopes) - slopes
    return out


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
    """Estimate the TAVC of the whitened draws, adding pairs of lags while the determinant rises."""
    rule = options.rule or "positive"
    if rule not in ("positive", "adjusted"):
        return _along_eigendirections(chains, basis, options)
    white = chains.project(basis.whiten)
    lag_zero = np.eye(basis.rank) * (1 - 1 / chains.n_draws)
    total, n_pairs, pairs = -lag_zero, 0, _pair_sums(white)
    for pair in pairs:
        total, n_pairs = total + 2 * pair, n_pairs + 1
        if is_positive_definite(total):
            break
    else:
        return Estimate(lag_zero, chains.n_draws - 1.0, {"rule": rule, "fallback": _NEVER_POSITIVE})
    adjustment = np.zeros_like(total)
    for pair in pairs:
        longer = total + 2 * pair
        if not is_positive_definite(longer) or _log_det(longer) <= _log_det(total):
            break
        total, n_pairs = longer, n_pairs + 1
        if rule == "adjusted":
            adjustment += 2 * _negative_part(pair, basis)
    details = {"rule": rule, "lags": 2 * n_pairs - 1}
    return Estimate(total + adjustment, chains.n_draws / (4 * n_pairs - 1), details)


def _along_eigendirections(chains: Chains, basis: Basis, options: Options) -> Estimate:
    """Apply a scalar rule along the eigenvectors of the whitened, symmetrised lag-1 autocovariance.

    For a reversible linear chain these are uncorrelated at every lag.
    """
    _, vectors = np.linalg.eigh(basis.whitened(cross_covariance(chains, [1])[0]))
    tavcs, dof, details = marginal(chains.project(basis.whiten @ vectors), options)
    return Estimate(from_eigen(tavcs, vectors), float(1 / np.mean(1 / dof)), details)


def _pair_sums(white: Chains) -> Iterator[np.ndarray]:
    """Yield the symmetrised sums at lags 2i and 2i + 1, reading more lags with each pass."""
    start, step, max_step = 0, 8, 2 * max(_MAX_VALUES_PER_PASS // white.n_params**2, 1)
    end = int(white.lengths.max()) // 2 * 2
    while start < end:
        stop = min(start + min(step, max_step), end)
        lagged = symmetric(cross_covariance(white, range(start, stop)))
        yield from lagged[0::2] + lagged[1::2]
        start, step = stop, 2 * step


def _log_det(matrix: np.ndarray) -> float:
    return float(np.linalg.slogdet(matrix)[1])


def _negative_part(pair: np.ndarray, basis: Basis) -> np.ndarray:
    """Return what must be added to make `pair` positive semi-definite.

    Dai and Jones define this in the user's units, so it is computed there.
    """
    triangle = np.linalg.qr((basis.colour * (basis.scale / basis.scale.max())).T).R
    values, vectors = np.linalg.eigh(triangle @ pair @ triangle.T)
    return from_eigen(np.maximum(-values, 0), np.linalg.pinv(triangle) @ vectors)
