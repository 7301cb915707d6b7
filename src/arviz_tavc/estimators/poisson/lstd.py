"""Least-squares temporal difference (Bradtke and Barto 1996): the Poisson equation on a basis.

For any h, the differences d = g(X[t]) + h(X[t + 1]) - h(X[t]) have the same TAVC as g, because
the rest telescopes. For the Poisson solution they are uncorrelated, and the TAVC is their
covariance. So choose h to leave d uncorrelated with each feature of X[t], and add features for as
long as d is still correlated with one.
"""

from typing import NamedTuple

import numpy as np

from arviz_tavc.blocks.chains import Block
from arviz_tavc.estimators.base import Estimate, at_least, from_eigen, symmetric
from arviz_tavc.estimators.between_chains import chance_limit
from arviz_tavc.estimators.poisson.features import Features, build_features
from arviz_tavc.estimators.poisson.problem import Problem, Settings, Solution

# A feature that adds a smaller share of its variance is collinear with the others, up to rounding.
_MIN_NEW_VARIANCE = 1e-9
# A centred mean square below this share of the uncentred one is rounding: the feature is constant.
_MIN_RELATIVE_VARIANCE = 1e-13
# Keeps the equations solvable for a chain that never moves, or moves deterministically.
_RIDGE = 1e-12
# The usual rule of thumb for a regression.
_MIN_DRAWS_PER_FEATURE = 10
# The trailing mean whose variance ranks the directions by slowness. Every automatic basis has it.
_RANKING_WINDOW = 16
# If the chains' first and last draws carry more of the variance than this, beyond chance, they
# count as outliers. A smaller share changes the estimate little.
_MAX_END_VARIANCE = 0.1

DRIFT_REPAIR = "the chains drift from their starts, and that was counted as error"
OUTLIER_REPAIR = "an outlier at the end of a chain was counted as error"
TOO_FEW_REPAIR = "the draws were too few to fit the basis, and were taken as independent"


class Products(NamedTuple):
    """Mean products over transitions, of centred features and of their changes."""

    features: np.ndarray  # (feature, feature)
    cross: np.ndarray  # (feature, current feature)
    changes: np.ndarray  # (current feature, current feature)
    centre: np.ndarray
    long_run_equivalent: np.ndarray  # the current feature that has the same long-run sum
    n_transitions: int


class _Fit(NamedTuple):
    """The solution on one set of features."""

    columns: np.ndarray  # the features in use
    orthonormal: np.ndarray  # (column, direction)
    weights: np.ndarray  # h = current features @ weights
    tavc: np.ndarray
    dof: float


def solve(problem: Problem, settings: Settings) -> Solution:
    """Solve by least squares, in one pass over the draws."""
    chains, rank, standardise, sample = problem
    features = build_features(settings, rank, standardise, sample[:, rank:])
    sums = chains.total(lambda block: block_sums(features, block), overlap=features.max_window)
    return from_sums(features, sums, np.eye(rank), int(chains.lengths.max()))


def block_sums(features: Features, block: Block) -> np.ndarray:
    """Return `Features.sums` over the transitions whose longest window starts in this block."""
    first = features.max_window - 1 if block.start else 0
    stop = min(block.size + features.max_window, block.values.shape[1]) - 1
    return features.sums(block.values, first, stop)


def from_sums(features: Features, sums: np.ndarray, whiten: np.ndarray, longest: int) -> Solution:
    """Choose the basis and solve for the whitened observable, given the longest chain's length."""
    products, rank = mean_products(features, sums), whiten.shape[1]
    axes = _slowest_first(products, features, whiten)
    products = _whitened(products, features, whiten @ axes)
    fit, names = _forward_selection(products, features, rank, longest)

    def at(values: np.ndarray) -> np.ndarray:
        current = features.current(values).T - products.centre[: features.n_current]
        current[:, :rank] = current[:, : features.rank] @ whiten @ axes
        return current @ fit.weights @ axes.T

    change = sums[0, -features.n_current :].copy()
    change[:rank] = change[: features.rank] @ whiten @ axes
    tavc, repair = _with_drift(products, fit, change)
    tavc, repair = _with_end_outliers(products, tavc) or (tavc, repair)
    details = {"basis": ", ".join(["observable", *names])}
    details["fallback"] = repair if fit.dof else TOO_FEW_REPAIR
    return Solution(Estimate(symmetric(axes @ tavc @ axes.T), fit.dof, details), at)


def _forward_selection(
    products: Products, features: Features, rank: int, longest: int
) -> tuple[_Fit, list[str]]:
    """Add the best group of features while any improves the criterion. Return fit and names."""
    # A trailing mean is tested fairly only if the run is many times as long as its window.
    max_features = products.n_transitions / _MIN_DRAWS_PER_FEATURE
    candidates = features.candidates(longest_window=min(longest / 2, max_features / (rank + 2)))
    max_window = 0 if features.fixed else min(longest / 2, max_features / 3)
    windows = [window for window in features.windows if window <= max_window]
    chosen, n_slow = list(candidates) if features.fixed else [], 0
    while True:
        used = [np.arange(rank), *(candidates[name] for name in chosen)]
        fit = _fit(products, np.unique(np.concatenate(used)), rank)
        # The next slowest direction may take trailing means alone, at a smaller penalty than all.
        directional = features.candidates_along(n_slow, windows) if n_slow < rank > 1 else {}
        candidates |= directional
        remaining = {name: columns for name, columns in candidates.items() if name not in chosen}
        gains = {name: _criterion_gain(products, fit, x) for name, x in remaining.items()}
        for name in directional:  # The same draws picked the direction, so penalise that search.
            gains[name] -= chance_limit(rank, rank) / 2 - 2 * rank
        if max(gains.values(), default=0) <= 0:
            break
        chosen.append(max(gains, key=lambda name: round(gains[name], 3)))
        n_slow += chosen[-1] in directional
    # Nested groups start at the same feature, and only the largest of them is named.
    used_groups = [name for name in candidates if name in chosen]
    largest = {(candidates[name][0], "direction" in name): name for name in used_groups}
    return fit, list(largest.values())


def _slowest_first(products: Products, features: Features, whiten: np.ndarray) -> np.ndarray:
    """Return the rotation to the axes along which a trailing mean varies most."""
    if features.fixed or _RANKING_WINDOW not in features.windows:
        return np.eye(whiten.shape[1])
    start = features.n_current + features.windows.index(_RANKING_WINDOW) * features.rank
    window = slice(start, start + features.rank)
    return np.linalg.eigh(whiten.T @ products.features[window, window] @ whiten)[1][:, ::-1]


def _with_end_outliers(products: Products, tavc: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Raise the TAVC where a chain's first or last draw is an outlier; None if none matters.

    Such a draw is at only one end of a transition, which misleads the regression.
    """
    rank = len(tavc)
    before, cross, changes = (matrix[:rank, :rank] for matrix in products[:3])
    after = before + cross + cross.T + changes
    shares, directions = np.linalg.eigh(2 * np.eye(rank) - before - after)
    limit = _MAX_END_VARIANCE + chance_limit(rank, 1) / products.n_transitions
    outlying = directions[:, shares > limit]
    if not outlying.size:
        return None
    raised = at_least(tavc, outlying @ outlying.T)
    return None if np.allclose(raised, tavc) else (raised, OUTLIER_REPAIR)


def _with_drift(products: Products, fit: _Fit, change: np.ndarray) -> tuple[np.ndarray, str]:
    """Add the term that telescopes, h at the chains' ends minus h at their starts, if it is large.

    `change` is the total change of each current feature. A trend, or the descent from a distant
    start, is predictable and so leaves no noise in d. A rich basis may then hide the slowness, so
    the result is also at least that of the observable alone.
    """
    n, (width, rank) = products.n_transitions, fit.weights.shape
    weights = fit.weights - np.eye(width, rank) / 2  # the last draws are in no d
    drift = change @ weights
    ends = (np.outer(drift, drift) + weights.T @ products.features[:width, :width] @ weights) / n
    times, directions = np.linalg.eigh(fit.tavc)
    root = directions / np.sqrt(times.clip(min=1 / n))
    if np.linalg.eigvalsh(root.T @ ends @ root)[-1] <= chance_limit(rank, 1):
        return fit.tavc, ""
    ends *= min(n / np.trace(ends), 1)
    linear, axes = np.linalg.eigh(_fit(products, np.arange(rank), rank).tavc)
    raised = from_eigen(times.clip(0, n), directions) + ends
    return at_least(raised, from_eigen(linear.clip(0, n), axes)), DRIFT_REPAIR


def mean_products(features: Features, sums: np.ndarray) -> Products:
    """Centre and average the result of `Features.sums`."""
    count, width = round(sums[0, 0]), features.width
    means, squares = sums[0, 1:] / count, sums[1:, 1:] / count
    lagged = np.tile(np.arange(features.rank), len(features.windows))
    long_run_equivalent = np.concatenate([np.arange(features.n_current), lagged])
    # Centre midway between the transitions' two ends; the changes have mean zero in the long run.
    centre = np.zeros_like(means)
    centre[:width] = (means[: features.n_current] + means[width:] / 2)[long_run_equivalent]
    centred = squares - np.outer(centre, means) - np.outer(means - centre, centre)
    varies = np.diag(centred) > _MIN_RELATIVE_VARIANCE * np.diag(squares)
    centred *= np.outer(varies, varies)
    blocks = centred[:width, :width], centred[:width, width:], centred[width:, width:]
    return Products(*blocks, centre[:width], long_run_equivalent, count)


def _whitened(products: Products, features: Features, whiten: np.ndarray) -> Products:
    """Whiten the observable and its trailing means. Directions outside `whiten` become 0."""
    square = np.zeros((features.rank, features.rank))
    square[:, : whiten.shape[1]] = whiten
    starts = [0, *range(features.n_current, features.width, features.rank)]

    def both_sides(matrix: np.ndarray) -> np.ndarray:
        for _ in range(2):
            matrix = matrix.T.copy()
            for rows in (matrix[start : start + features.rank] for start in starts):
                if len(rows):
                    rows[:] = square.T @ rows
        return matrix

    covariance, cross, changes = map(both_sides, products[:3])
    return products._replace(features=covariance, cross=cross, changes=changes)


def orthonormalise(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return uncorrelated combinations of variance 1, without the collinear directions."""
    shrink = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    values, vectors = np.linalg.eigh(covariance * shrink * shrink[:, None])
    kept = values > _MIN_NEW_VARIANCE
    return shrink[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def _fit(products: Products, columns: np.ndarray, rank: int) -> _Fit:
    """Regress the features' changes on their values, and solve that model's Poisson equation."""
    covariance, n_current = products.features, len(products.changes)
    current = columns[columns < n_current]
    orthonormal = orthonormalise(covariance[np.ix_(columns, columns)], np.diag(covariance)[columns])
    basis = orthonormalise(covariance[np.ix_(current, current)], np.diag(covariance)[current])
    residual_dof = products.n_transitions - orthonormal.shape[1]
    weights = np.zeros((n_current, rank))
    if residual_dof < rank:
        weights[:rank] = np.eye(rank)
        return _Fit(columns, orthonormal, weights, np.eye(rank), 0.0)
    reversion = -orthonormal.T @ products.cross[np.ix_(columns, current)] @ basis
    noise = basis.T @ products.changes[np.ix_(current, current)] @ basis - reversion.T @ reversion
    noise *= products.n_transitions / residual_dof
    # Summed over a long run, a trailing mean is the observable itself.
    equivalent = products.long_run_equivalent[columns]
    long_run = basis.T @ covariance[np.ix_(current, equivalent)] @ orthonormal
    inverse = np.linalg.inv(long_run @ reversion + _RIDGE * np.eye(len(noise)))
    solution = inverse @ basis.T @ covariance[current, :rank]
    tavc = symmetric(solution.T @ noise @ solution)
    # Delta method: the noise covariance and the regression each add to the variance of the TAVC.
    sensitivity = long_run.T @ inverse.T @ noise @ solution @ orthonormalise(tavc, np.diag(tavc))
    weights[current] = basis @ solution
    dof = residual_dof / (1 + 2 * np.sum(sensitivity**2) / rank)
    return _Fit(columns, orthonormal, weights, tavc, dof)


def _criterion_gain(products: Products, fit: _Fit, columns: np.ndarray) -> float:
    """Return twice the log likelihood that these features add in predicting d, minus a penalty."""
    covariance, rank = products.features, len(fit.tavc)
    known = fit.orthonormal.T @ covariance[np.ix_(fit.columns, columns)]
    residual = covariance[np.ix_(columns, columns)] - known.T @ known
    new = orthonormalise(residual, np.diag(covariance)[columns])
    n_new, n_used = new.shape[1], new.shape[1] + len(known)
    if not n_new or products.n_transitions < _MIN_DRAWS_PER_FEATURE * n_used:
        return 0.0
    predicted = fit.orthonormal.T @ products.cross[fit.columns] @ fit.weights
    explained = new.T @ (products.cross[columns] @ fit.weights - known.T @ predicted)
    change = fit.weights.T @ products.changes @ fit.weights
    explained = explained @ orthonormalise(change - predicted.T @ predicted, np.diag(change))
    shares = np.linalg.svd(explained, compute_uv=False).clip(max=1 - _RIDGE) ** 2
    deviance = -(products.n_transitions - n_used) * np.log1p(-shares).sum()
    # Akaike's penalty, plus one for picking the best of many. The second grows with the run, so
    # that in the limit no useless group is added.
    return float(deviance - 2 * n_new * rank - max(np.log(products.n_transitions / 50), 4))
