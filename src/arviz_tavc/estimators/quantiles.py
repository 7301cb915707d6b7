"""From the error of the share of draws below a quantile to the error of the quantile.

Draws come `ordered`: as (draw, param), with each column sorted.
"""

import math

import numpy as np
from scipy import special

_WINDOW, _WIDEST_WINDOW = 4, 0.6  # in standard errors, and in normal scores
_GRID = np.linspace(-1, 1, 33)  # across both windows
_MOST_BEND = 3.5  # a Cauchy's; beyond it the outer window holds one chain's chance excursion
_FLAT, _GAP = 0.7, 0.6
_Z = 1.96


def quantile(ordered: np.ndarray, probs: np.ndarray | float) -> np.ndarray:
    """Interpolate each column at its own probabilities, which end in the axis of the columns."""
    place = np.clip(probs, 0, 1) * (len(ordered) - 1)
    below, columns = np.minimum(place.astype(int), len(ordered) - 2), np.arange(ordered.shape[1])
    low, high = ordered[below, columns], ordered[below + 1, columns]
    return np.minimum(low + (place - below) * (high - low), high)


def score_error(prob: np.ndarray | float, ess: np.ndarray) -> np.ndarray:
    """The standard error of the share below a quantile, in normal scores."""
    density = np.exp(-(special.ndtri(prob) ** 2) / 2) / math.sqrt(2 * math.pi)
    return np.sqrt(prob * (1 - prob) / ess) / density


def around(ordered: np.ndarray, prob: np.ndarray | float, reach: np.ndarray) -> np.ndarray:
    """Return the quantiles that lie `reach` normal scores below and above that at `prob`."""
    return quantile(ordered, special.ndtr(special.ndtri(prob) + np.stack([-reach, reach])))


def quantile_error(ordered: np.ndarray, prob: np.ndarray | float, ess: np.ndarray) -> np.ndarray:
    """Multiply the error in normal scores by the slope of the quantile function in them.

    The log of that slope is nearly straight, so the geometric mean over two wide windows measures
    it with little noise. At a step, as between modes or the values of a discrete variable, a slope
    means nothing. There the error is the least for which 1.96 of it hold the distribution-free
    interval.
    """
    error = score_error(prob, ess)
    window = np.minimum(_WINDOW * error, _WIDEST_WINDOW)
    curve = quantile(ordered, special.ndtr(special.ndtri(prob) + _GRID[:, None] * window))
    first, centre, last = curve[0], curve[len(curve) // 2], curve[-1]
    flatter, steeper = np.sort([centre - first, last - centre], axis=0)
    smooth = error / window * np.sqrt(flatter) * np.sqrt(np.minimum(steeper, _MOST_BEND * flatter))
    low, high = around(ordered, prob, _Z * error)
    stepped = np.maximum(high - centre, centre - low) / _Z
    rises = np.diff(curve, axis=0)
    # Between discrete values most cells are flat; between modes one cell holds most of the rise.
    has_step = ((rises == 0).mean(axis=0) > _FLAT) | (rises.max(axis=0) > _GAP * (last - first))
    return np.where(has_step, stepped, smooth)


def for_normal_use(dof: np.ndarray) -> np.ndarray:
    """The factor by which a noisy error must grow, for 1.96 of it to be a 95% interval."""
    return special.stdtrit(np.nan_to_num(dof, nan=np.inf).clip(min=3), 0.975) / special.ndtri(0.975)


def published_error(
    ordered: np.ndarray, prob: np.ndarray | float, share_error: np.ndarray
) -> np.ndarray:
    """Half the distance between the quantiles one standard error away, as named methods keep it."""
    return (quantile(ordered, prob + share_error) - quantile(ordered, prob - share_error)) / 2
