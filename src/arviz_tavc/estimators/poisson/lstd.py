"""Least-squares temporal difference: the Poisson equation, projected on a basis.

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
from arviz_tavc.estimators.poisson.features import Features, propose
from arviz_tavc.estimators.poisson.problem import Problem, Solution
from arviz_tavc.estimators.poisson.settings import Settings

_NEGLIGIBLE = 1e-9  # the share of a feature's variance that counts as a new direction
_TINY = 1e-12  # keeps an equation solvable where nothing moves, or nothing is random
_DRAWS_PER_FEATURE = 10
_TELLING_WINDOW = 16
_SPIKE = 0.1  # of the variance in some direction

DRIFT_REPAIR = "the chains drift from their starts, and that was counted as error"
SPIKE_REPAIR = "an outlier at the end of a chain was counted as error"
TOO_FEW = "with too few draws to fit the basis, they were taken as independent"


class Products(NamedTuple):
    """Mean products over transitions, of centred features and of their changes."""

    features: np.ndarray  # (feature, feature)
    cross: np.ndarray  # (feature, current feature)
    changes: np.ndarray  # (current feature, current feature)
    centre: np.ndarray
    stands_for: np.ndarray  # the current feature that has the same long-run sum
    n_transitions: int


class _Fit(NamedTuple):
    columns: np.ndarray  # the features in use
    orthonormal: np.ndarray  # (column, direction)
    weights: np.ndarray  # h = current features @ weights
    tavc: np.ndarray
    dof: float


def solve(problem: Problem, settings: Settings) -> Solution:
    features = propose(settings, problem.rank, problem.frame, problem.sample[:, problem.rank :])
    sums = problem.chains.total(lambda block: block_sums(features, block), overlap=features.reach)
    return from_sums(features, sums, np.eye(problem.rank), int(problem.chains.lengths.max()))


def block_sums(features: Features, block: Block) -> np.ndarray:
    """A block counts the transitions whose longest window starts among its own draws."""
    first = features.reach - 1 if block.start else 0
    stop = min(block.size + features.reach, block.values.shape[1]) - 1
    return features.sums(block.values, first, stop)


def from_sums(features: Features, sums: np.ndarray, whiten: np.ndarray, longest: int) -> Solution:
    """Choose the basis and solve for the whitened observable."""
    products, rank = mean_products(features, sums), whiten.shape[1]
    # A trailing mean is tested fairly only if the run holds many of them.
    affordable = products.n_transitions / _DRAWS_PER_FEATURE
    candidates = features.candidates(longest_window=min(longest / 2, affordable / (rank + 2)))
    windows = [w for w in features.windows if w <= min(longest / 2, affordable / 3)]
    windows *= not features.fixed
    axes = _slowest_first(products, features, whiten)
    products = _restricted(products, features, whiten @ axes)
    chosen, n_slow = list(candidates) if features.fixed else [], 0
    while True:
        used = [np.arange(rank), *(candidates[name] for name in chosen)]
        fit = _fit(products, np.unique(np.concatenate(used)), rank)
        # One slow direction among many should not have to pay for the past of them all.
        on_trial = features.along(n_slow, windows) if n_slow < rank > 1 else {}
        candidates |= on_trial
        rest = {name: columns for name, columns in candidates.items() if name not in chosen}
        gains = {name: _gain(products, fit, columns) for name, columns in rest.items()}
        for name in on_trial:
            gains[name] -= chance_limit(rank, rank) / 2 - 2 * rank  # it was picked for its looks
        if max(gains.values(), default=0) <= 0:
            break
        chosen.append(max(gains, key=lambda name: round(gains[name], 3)))
        n_slow += chosen[-1] in on_trial

    def at(values: np.ndarray) -> np.ndarray:
        current = features.current(values).T - products.centre[: features.n_current]
        current[:, :rank] = current[:, : features.rank] @ whiten @ axes
        return current @ fit.weights @ axes.T

    drift = sums[0, -features.n_current :].copy()
    drift[:rank] = drift[: features.rank] @ whiten @ axes
    tavc, repair = _with_drift(products, fit, drift)
    tavc, repair = _with_spikes(products, tavc) or (tavc, repair)
    details = {"basis": ", ".join(["observable", *_largest(chosen, candidates)])}
    details["fallback"] = repair if fit.dof else TOO_FEW
    return Solution(Estimate(symmetric(axes @ tavc @ axes.T), fit.dof, details), at)


def _slowest_first(products: Products, features: Features, whiten: np.ndarray) -> np.ndarray:
    """Return the rotation to the axes along which a trailing mean varies most."""
    if features.fixed or _TELLING_WINDOW not in features.windows:
        return np.eye(whiten.shape[1])
    start = features.n_current + features.windows.index(_TELLING_WINDOW) * features.rank
    own = slice(start, start + features.rank)
    return np.linalg.eigh(whiten.T @ products.features[own, own] @ whiten)[1][:, ::-1]


def _with_spikes(products: Products, tavc: np.ndarray) -> tuple[np.ndarray, str] | None:
    """A chain's first or last draw is at one end of a transition only, which misleads the fit."""
    rank = len(tavc)
    before, cross, changes = (matrix[:rank, :rank] for matrix in products[:3])
    after = before + cross + cross.T + changes
    shares, directions = np.linalg.eigh(2 * np.eye(rank) - before - after)
    spiked = directions[:, shares > _SPIKE + chance_limit(rank, 1) / products.n_transitions]
    if not spiked.size:
        return None
    raised = at_least(tavc, spiked @ spiked.T)
    return None if np.allclose(raised, tavc) else (raised, SPIKE_REPAIR)


def _with_drift(products: Products, fit: _Fit, change: np.ndarray) -> tuple[np.ndarray, str]:
    """Count what telescopes, h at the chains' ends less h at their starts, if it is not small.

    A trend, or the descent from a distant start, is predictable and so leaves no noise in d. The
    basis may then hide the slowness that the observable alone shows.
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


def _largest(chosen: list[str], candidates: dict[str, np.ndarray]) -> list[str]:
    """Name the chosen candidates in their own order, but not those inside another."""
    by_start = {
        (candidates[name][0], "direction" in name): name for name in candidates if name in chosen
    }
    return list(by_start.values())


def mean_products(features: Features, sums: np.ndarray) -> Products:
    count, width = round(sums[0, 0]), features.width
    means, squares = sums[0, 1:] / count, sums[1:, 1:] / count
    lagged = np.tile(np.arange(features.rank), len(features.windows))
    stands_for = np.concatenate([np.arange(features.n_current), lagged])
    # Centre midway between the transitions' two ends; the changes have mean zero in the long run.
    centre = np.zeros_like(means)
    centre[:width] = (means[: features.n_current] + means[width:] / 2)[stands_for]
    centred = squares - np.outer(centre, means) - np.outer(means - centre, centre)
    varies = np.diag(centred) > 1e-13 * np.diag(squares)
    centred *= np.outer(varies, varies)
    own, cross, changes = centred[:width, :width], centred[:width, width:], centred[width:, width:]
    return Products(own, cross, changes, centre[:width], stands_for, count)


def _restricted(products: Products, features: Features, whiten: np.ndarray) -> Products:
    """Whiten the observable and its trailing means. Directions that it does not span become 0."""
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

    own, cross, changes = map(both_sides, products[:3])
    return products._replace(features=own, cross=cross, changes=changes)


def orthonormalise(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return uncorrelated combinations of variance 1, but for those negligible in `variances`."""
    shrink = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    values, vectors = np.linalg.eigh(covariance * shrink * shrink[:, None])
    kept = values > _NEGLIGIBLE
    return shrink[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def _fit(products: Products, columns: np.ndarray, rank: int) -> _Fit:
    """Regress the features' changes on their values, and solve that model's Poisson equation."""
    own, n_current = products.features, len(products.changes)
    current = columns[columns < n_current]
    orthonormal = orthonormalise(own[np.ix_(columns, columns)], np.diag(own)[columns])
    basis = orthonormalise(own[np.ix_(current, current)], np.diag(own)[current])
    spare, weights = products.n_transitions - orthonormal.shape[1], np.zeros((n_current, rank))
    if spare < rank:
        weights[:rank] = np.eye(rank)
        return _Fit(columns, orthonormal, weights, np.eye(rank), 0.0)
    pull = -orthonormal.T @ products.cross[np.ix_(columns, current)] @ basis
    noise = basis.T @ products.changes[np.ix_(current, current)] @ basis - pull.T @ pull
    noise *= products.n_transitions / spare
    # Summed over a long run, a trailing mean is the observable itself.
    fold = basis.T @ own[np.ix_(current, products.stands_for[columns])] @ orthonormal
    inverse = np.linalg.inv(fold @ pull + _TINY * np.eye(len(noise)))
    solution = inverse @ basis.T @ own[current, :rank]
    tavc = symmetric(solution.T @ noise @ solution)
    # Delta method: the noise covariance and the regression each add to the variance of the TAVC.
    sensitivity = fold.T @ inverse.T @ noise @ solution @ orthonormalise(tavc, np.diag(tavc))
    weights[current] = basis @ solution
    return _Fit(
        columns, orthonormal, weights, tavc, spare / (1 + 2 * np.sum(sensitivity**2) / rank)
    )


def _gain(products: Products, fit: _Fit, columns: np.ndarray) -> float:
    """Twice the log likelihood that these features add in predicting d, less their penalty."""
    own, rank = products.features, len(fit.tavc)
    known = fit.orthonormal.T @ own[np.ix_(fit.columns, columns)]
    new = orthonormalise(own[np.ix_(columns, columns)] - known.T @ known, np.diag(own)[columns])
    n_new, n_used = new.shape[1], new.shape[1] + len(known)
    if not n_new or products.n_transitions < _DRAWS_PER_FEATURE * n_used:
        return 0.0
    predicted = fit.orthonormal.T @ products.cross[fit.columns] @ fit.weights
    explained = new.T @ (products.cross[columns] @ fit.weights - known.T @ predicted)
    change = fit.weights.T @ products.changes @ fit.weights
    explained = explained @ orthonormalise(change - predicted.T @ predicted, np.diag(change))
    shares = np.linalg.svd(explained, compute_uv=False).clip(max=1 - _TINY) ** 2
    evidence = -(products.n_transitions - n_used) * np.log1p(-shares).sum()
    # Akaike's penalty, and one for taking the best of many, which grows until none is false.
    return float(evidence - 2 * n_new * rank - max(np.log(products.n_transitions / 50), 4))
