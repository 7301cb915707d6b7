"""The rows of the TAVC for parameters that follow from the others."""

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.estimators.base import symmetric
from arviz_tavc.inputs.labels import by_variable
from arviz_tavc.results.examined import Examined

_NO_REMAINDER = 1e-6  # of a variance; with less, a parameter is linear in effect


def whole_tavc(run: Examined, whitened: np.ndarray, own: np.ndarray | None) -> np.ndarray:
    """Carry the whitened TAVC over to all usable columns, standardised.

    A parameter that was left out gets the correlations of its linear fit, beside a remainder that
    mixes as it does itself. If it is curved, its variance is its `own` estimate.
    """
    basis, covariance = run.moments.basis, run.whole.covariance
    if not run.left_out.any():
        return symmetric(basis.colour.T @ whitened @ basis.colour)
    colour = basis.whiten.T @ covariance[~run.left_out]
    tavc = symmetric(colour.T @ whitened @ colour)
    if own is None:
        return tavc
    curved, variance = np.flatnonzero(run.followers.curved), np.diag(covariance)
    shares = 1 - (colour[:, curved] ** 2).sum(axis=0) / variance[curved]
    real = (shares > _NO_REMAINDER) & (own > 0)
    curved, own = curved[real], own[real]
    root_time, stretch = np.zeros(len(tavc)), np.ones(len(tavc))
    root_time[curved] = np.sqrt(own / variance[curved])
    tavc += _both_sides(covariance - colour.T @ colour, root_time)
    stretch[curved] = np.sqrt(own / np.diag(tavc)[curved])
    return _both_sides(tavc, stretch)


def _both_sides(matrix: np.ndarray, factors: np.ndarray) -> np.ndarray:
    matrix *= np.outer(factors, factors)
    return matrix


def note_on(labels: np.ndarray, left_out: np.ndarray, varies: np.ndarray) -> str:
    if not left_out.any():
        return ""
    names = by_variable(labels[varies], left_out[varies])
    follows, is_ = ("follows", "is") if len(names) == 1 else ("follow", "are")
    return f"{listing(names)} {follows} from the others, and {is_} left out of the joint figures."
