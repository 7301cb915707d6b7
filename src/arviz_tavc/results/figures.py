"""From a whitened TAVC to the joint figures, with the repairs that awkward chains need."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_tavc.analysis.covariance import Moments
from arviz_tavc.checks.mixing import Mixing
from arviz_tavc.checks.too_few import is_bounded
from arviz_tavc.estimators.base import from_eigen
from arviz_tavc.estimators.between_chains import frozen_tavc

STUCK_REPAIR = "a stuck chain was counted as one draw"
BETWEEN_REPAIR = "worst_ess was taken from the spread of the chains' means"
FLOOR_REPAIR = "an autocorrelation time below 1 / draws was raised to that"


class Figures(NamedTuple):
    """The whitened TAVC, whose eigenvalues are autocorrelation times, and the joint figures."""

    matrix: np.ndarray
    multi_ess: float = np.nan
    worst_ess: float = np.nan
    slowest: np.ndarray | None = None
    log_det: float = np.nan
    repairs: tuple[str, ...] = ()


def joint_figures(moments: Moments, mixing: Mixing, matrix: np.ndarray, dof: float) -> Figures:
    rank, lengths = moments.basis.rank, moments.stats.lengths
    n_draws, repairs = int(lengths.sum()), []
    if not rank or np.isnan(matrix).any():
        return Figures(matrix)
    for direction, time in mixing.stuck:
        shortfall = time - direction @ matrix @ direction
        if shortfall > 0:
            matrix, repairs = matrix + shortfall * np.outer(direction, direction), [STUCK_REPAIR]
    times, directions = np.linalg.eigh(matrix)
    worst_time, slowest = max(times[-1], 1 / n_draws), directions[:, -1]
    if mixing.disagreement is not None:
        # A batch or window sees no further than its own length; the chains' means do.
        offsets = moments.stats.chain_means @ moments.basis.whiten @ mixing.disagreement
        between = frozen_tavc(offsets[:, None], lengths).item()
        if between > 2 * worst_time:
            worst_time, slowest = between, mixing.disagreement
            repairs.append(BETWEEN_REPAIR)
    worst_ess, singular = n_draws / worst_time, times[0] < 1 / n_draws
    if not is_bounded(dof, rank):
        # If one frozen direction, not a want of draws, is the cause, that is worth reporting.
        frozen = mixing.stuck or mixing.disagreement is not None or worst_ess < 10
        if not frozen or n_draws < 10 * rank:
            return Figures(matrix, repairs=tuple(repairs))
        if singular:
            return Figures(matrix, np.nan, worst_ess, slowest, repairs=tuple(repairs))
    if singular:  # exactly alternating draws cancel, but for the last one
        times = times.clip(min=1 / n_draws)
        matrix, repairs = from_eigen(times, directions), [*repairs, FLOOR_REPAIR]
    log_det = np.log(times).sum() + _log_det_covariance(moments)
    multi_ess = n_draws / np.exp(np.log(times).mean())
    return Figures(matrix, multi_ess, worst_ess, slowest, log_det, tuple(repairs))


def _log_det_covariance(moments: Moments) -> float:
    """The log of the product of the non-zero eigenvalues, in the user's units."""
    _, colour, scale = moments.basis
    if len(colour) == len(scale):
        return float(2 * (np.linalg.slogdet(colour)[1] + np.log(scale).sum()))
    # The volume spanned by rows of very different sizes: factor out a well-conditioned square
    # of the largest ones, so that the rest are bounded multiples of it.
    log_scale = np.log(scale)
    softened = colour * np.exp(np.maximum(log_scale - log_scale.max(), -20))
    order = linalg.qr(softened, mode="r", pivoting=True)[1]
    square, rest = order[: len(colour)], order[len(colour) :]
    multiples = np.linalg.solve(colour[:, square], colour[:, rest])
    multiples[abs(multiples) < 1e-9] = 0  # rounding, which a large ratio of units would blow up
    multiples *= np.exp(np.minimum(log_scale[rest] - log_scale[square, None], 300))
    stretch = np.log1p(linalg.svdvals(multiples) ** 2).sum()
    return float(2 * (np.linalg.slogdet(colour[:, square])[1] + log_scale[square].sum()) + stretch)
