"""Combination weights fitted to simulated estimates (Bastola 2021, section 4.4.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._batch_weights import Combination
from arviz_tavc._messages import check_count, check_positive
from arviz_tavc.losses._base import Loss
from arviz_tavc.losses._design import least_weights
from arviz_tavc.theory._shared import finite_array


class FittedCombination(NamedTuple):
    """The weights, and the ridge penalty that cross-validation chose for them."""

    combination: Combination
    ridge: float


def fit_combination(
    estimates: ArrayLike,
    loss: Loss,
    *,
    tavc: float,
    ratios: Sequence[float] = (1, 2, 4),
    ridges: Sequence[float] = (0, 1e-4, 1e-3, 1e-2, 1e-1, 1),
    folds: int = 5,
) -> FittedCombination:
    """Fit the weights of least mean loss to simulated runs, with a cross-validated ridge penalty.

    It is :func:`best_combination` for a process whose exact moments are not known.

    Parameters
    ----------
    estimates : array_like of shape (run, term)
        Of one TAVC, from independent runs, at the batch sizes that `ratios` give.
    loss : Loss
        It is taken of each run's relative error.
    tavc : float
        The true value.
    ratios : sequence of float, default (1, 2, 4)
        As in `arviz_tavc.Combination`; at least two.
    ridges : sequence of float
        The multiples of the sum of the squared weights to choose from.
    folds : int, default 5
        The runs are cut into this many consecutive parts, and each is held out in turn.

    Returns
    -------
    FittedCombination
        A named pair: ``combination``, to pass as ``lugsail``, and ``ridge``.

    Examples
    --------
    >>> from arviz_tavc import losses
    >>> estimates = [[0.8, 0.6], [0.9, 0.8], [0.7, 0.4]]
    >>> fitted = fit_combination(estimates, losses.Squared(), tavc=1, ratios=(1, 2), folds=3)
    >>> np.round(fitted.combination.weights, 2), fitted.ridge
    (array([ 2., -1.]), 0.0)
    """
    check_positive("tavc", tavc)
    check_count("folds", folds, least=2)
    errors = finite_array("estimates", estimates) / tavc - 1
    if errors.shape[1:] != (len(ratios),) or len(ratios) < 2 or len(errors) < folds:
        raise ValueError(
            f"estimates must have a column for each of two or more ratios, and at least {folds} "
            f"rows; got shape {errors.shape} for the ratios {ratios}."
        )
    if not len(ridges) or finite_array("ridges", ridges).min() < 0:
        raise ValueError(f"ridges must be one or more numbers >= 0; got {ridges}.")

    def fit(own: np.ndarray, ridge: float) -> np.ndarray:
        return least_weights(lambda weights: np.mean(loss(own @ weights)), len(ratios), ridge)

    def held_out_loss(ridge: float) -> float:
        parts = np.array_split(np.arange(len(errors)), folds)
        return sum(np.sum(loss(errors[x] @ fit(np.delete(errors, x, 0), ridge))) for x in parts)

    ridge = min(ridges, key=held_out_loss)
    return FittedCombination(Combination(fit(errors, ridge).tolist(), ratios), float(ridge))
