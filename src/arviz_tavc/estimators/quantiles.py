"""The Monte Carlo error of quantiles, and of the ends of the highest density interval."""

import math

import numpy as np
from scipy import special

# From the error of the share of draws below a quantile to the error of the quantile.
#
# Draws come `ordered`: as (draw, param), with each column sorted.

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


# The shortest interval that holds a share of the draws, and the error of its ends.
#
# Its width is nearly the same over a range of places, so local noise decides where it lies, and
# that error shrinks only as the cube root of the draws. A plain bootstrap gets this wrong, as it
# takes the sample's own noise for shape. So the noise is resampled, in blocks, around a smoothed
# quantile function.

_STEPS, _BLOCKS, _REPLICATES = 32, 64, 96
_FARTHEST = 100  # the log of a distance whose square is still safe
_LAST_RISE = 2.5  # to the outermost draw, over the three steps before it, in a power-law tail
_ATOM = 0.005  # of the draws at one value
_LUMPY = 6  # a step this many times the smooth one is a gap between modes, or between values


def shortest_start(ordered: np.ndarray, prob: float) -> tuple[np.ndarray, int]:
    """Return the place of each sorted column's lower end, and the distance to the upper."""
    span = min(max(int(prob * len(ordered)), 1), len(ordered) - 1)
    return (ordered[span:] - ordered[:-span]).argmin(axis=0), span


def placement_error(values: np.ndarray, ordered: np.ndarray, prob: float) -> np.ndarray:
    """Return the (end, param) error from where the interval lies, beside that of fixed quantiles.

    `values` are the (draw, param) values in their order, one chain after another.
    """
    n_draws, n_params = ordered.shape
    lower = np.linspace(0, 1 - prob, _STEPS + 1)
    grid = np.stack([lower, lower + prob])  # (end, step)
    raw = quantile(ordered, grid[..., None])
    # Far tails are pulled in for the fit, lest the outermost draws bend it.
    middle, half_width = raw[:, _STEPS // 2].mean(axis=0), np.ptp(raw[:, _STEPS // 2], axis=0) / 2
    half_width = np.where(half_width > 0, half_width, ordered[-1] - ordered[0])
    half_width[half_width == 0] = 1
    with np.errstate(over="ignore"):
        pulled_in = np.arcsinh((raw - middle) / half_width).clip(-_FARTHEST, _FARTHEST)
    pulled_in[0, 0] = -_tamed(-pulled_in[0, ::-1])
    pulled_in[1, -1] = _tamed(pulled_in[1])
    curve = np.stack([_smoothed(*pair, n_draws) for pair in zip(grid, pulled_in, strict=True)])
    curve = np.sinh(curve)  # in half-widths from the middle

    # More draws below a point move the quantile there down.
    shares = _resampled_shares(values, raw.reshape(-1, n_params)).reshape(-1, *raw.shape)
    steps = np.arange(_STEPS + 1, dtype=np.float32)[:, None] - shares * (_STEPS / (1 - prob))
    curves = np.stack(
        [_at(curve[0], np.maximum(steps[:, 0], 0)), _at(curve[1], np.minimum(steps[:, 1], _STEPS))],
        axis=1,
    )
    places = (curves[:, 1] - curves[:, 0]).argmin(axis=1)
    ends = np.take_along_axis(curves, places[:, None, None], axis=2)[:, :, 0]
    best, columns = (curve[1] - curve[0]).argmin(axis=0), np.arange(n_params)
    placed = ((ends - curve[:, best, columns]) ** 2).mean(axis=0)
    fixed = ((curves[:, :, best, columns] - curve[:, best, columns]) ** 2).mean(axis=0)
    # An end at the edge of the support is the outermost draw, give or take a few.
    edges = np.stack(
        [ordered[min(3, n_draws - 1)] - ordered[0], ordered[-1] - ordered[-min(4, n_draws)]]
    )
    at_edge = np.stack([best == 0, best == _STEPS])
    return np.hypot(half_width * np.sqrt(np.maximum(placed - fixed, 0)), at_edge * edges / 2)


def in_whole_steps(error: np.ndarray, end: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """The end of a discrete variable's interval is either certain, or off by a whole value."""
    error = error.copy()
    for k in np.flatnonzero((ordered == end).mean(axis=0) > _ATOM):
        values = np.unique(ordered[:, k])
        if len(values) > len(ordered) / 10:
            continue
        place = np.searchsorted(values, end[k])
        step = np.diff(values[max(place - 1, 0) : place + 2]).max(initial=0)
        error[k] = max(error[k], step / 1.95) if error[k] > step / 20 else error[k]
    return error


def _at(curve: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Interpolate a (step, param) curve at fractional steps, and continue its ends straight."""
    below = steps.astype(np.int32).clip(0, _STEPS - 1)
    places = below * np.int32(curve.shape[1]) + np.arange(curve.shape[1], dtype=np.int32)
    return curve.take(places) + (steps - below) * np.diff(curve, axis=0).take(places)


def _tamed(logs: np.ndarray) -> np.ndarray:
    """The last of increasing quantiles, no further out than a power-law tail would put it."""
    return np.minimum(logs[-1], logs[-2] + np.maximum(_LAST_RISE * (logs[-2] - logs[-5]), 1))


def _smoothed(probs: np.ndarray, quantiles: np.ndarray, n_draws: int) -> np.ndarray:
    """Fit a curve that can follow a normal tail, a skewed one, and a hard edge."""
    inner = (probs * (n_draws - 1) + 0.5) / n_draws
    scores = special.ndtri(inner)
    precision = np.exp(-(scores**2) / 2) / np.sqrt(inner * (1 - inner))
    terms = np.column_stack([np.ones_like(scores), scores, scores**2, inner])
    fitted = terms @ (np.linalg.pinv(terms * precision[:, None]) * precision) @ quantiles
    fitted = np.maximum.accumulate(fitted, axis=0)
    steps, smooth_steps = np.diff(quantiles, axis=0)[2:-2], np.diff(fitted, axis=0)[2:-2]
    is_lumpy = (steps > _LUMPY * smooth_steps.mean(axis=0) + smooth_steps).any(axis=0)
    return np.where(is_lumpy, quantiles, fitted)


def _resampled_shares(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return (replicate, cut, param) errors of the share of draws below each cut."""
    n_draws, n_params = values.shape
    n_blocks, order = min(_BLOCKS, n_draws), np.argsort(cuts, axis=0, kind="stable")
    increasing = np.take_along_axis(cuts, order, axis=0)
    block = np.arange(n_draws) * n_blocks // n_draws
    counts = np.empty((n_params, n_blocks, len(cuts)), np.float32)
    for own, column, edges, places in zip(counts, values.T, increasing.T, order.T, strict=True):
        cells = block * (len(cuts) + 1) + np.searchsorted(edges, column)
        in_cells = np.bincount(cells, minlength=n_blocks * (len(cuts) + 1)).reshape(n_blocks, -1)
        own[:, places] = in_cells[:, :-1].cumsum(axis=1)
    block_shares = (np.bincount(block)[:, None] / n_draws).astype(np.float32)
    counts -= block_shares * counts.sum(axis=1, keepdims=True)
    half = np.random.default_rng(0).standard_normal((_REPLICATES // 2, n_blocks), np.float32)
    return (np.vstack([half, -half]) @ counts).transpose(1, 2, 0) / np.float32(n_draws)
