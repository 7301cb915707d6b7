"""The Monte Carlo error of quantiles, and of the ends of the highest density interval (HDI).

An argument called `ordered` holds (draw, param) values, with each column sorted. A normal score is
the standard normal quantile of a probability. Constants without another source are judgements,
which the coverage tests in tests/diagnostics/test_quantiles.py hold to account.
"""

import math

import numpy as np
from scipy import special

# The normal quantile of a two-sided 95% interval.
_Z = 1.96
# With fewer degrees of freedom than this, Student's t has no variance.
_MIN_DOF = 3

# The slope of the quantile function is read over this many standard errors on each side. A wider
# window has less noise and more bias.
_WINDOW_ERRORS = 4
# In a short run, this many normal scores keep the window local.
_MAX_WINDOW_SCORES = 0.6
# The points at which both sides of the window are searched for a step.
_WINDOW_GRID = np.linspace(-1, 1, 33)
# The ratio of the two sides' slopes in a Cauchy's tail. A larger one is put down to a chance
# excursion of one chain.
_MAX_SLOPE_RATIO = 3.5
# If more than this share of the window's cells is flat, the variable is discrete.
_MAX_FLAT_SHARE = 0.7
# If one cell holds more than this share of the window's rise, it is a gap between modes.
_MAX_CELL_RISE = 0.6

# The positions of an HDI are tried in this many steps, from the lowest to the highest.
_N_STEPS = 32
# The bootstrap's blocks and replicates. More blocks are shorter, and miss slow mixing sooner; more
# replicates cost time.
_N_BLOCKS = 64
_N_REPLICATES = 96
# The slope of the HDI's width in its position is measured over this many steps.
_SLOPE_STEPS = 8
# An end could lie at the edge of the support if more than this share of the replicates put it
# there. benchmarks/real/reported.py measures the coverage that results.
_MAX_SHARE_AT_EDGE = 0.1
# The outermost draw errs by about half its distance from the draw this many places further in.
_EDGE_DRAWS = 3
# A distance of exp(100) can still be squared in float64.
_MAX_LOG_DISTANCE = 100
# In a power-law tail, the last step of the log quantile function rises at most about this many
# times as much as the three steps before it.
_MAX_LAST_RISE = 2.5
# A step of the quantile function this many times the mean smooth one is a gap between modes or
# between the values of a discrete variable.
_MAX_SMOOTH_STEP = 6
# A variable is discrete at an end if more than this share of the draws equals that end...
_MIN_TIED_SHARE = 0.005
# ...and its distinct values number at most this share of the draws.
_MAX_DISTINCT_SHARE = 0.1
# A discrete end is certain if its error is at most this share of the step to the next value.
_MAX_CERTAIN_ERROR = 0.05
# Just under `_Z`, so that a 95% interval holds the next value despite rounding.
_ERRORS_PER_STEP = 1.95


def quantile(ordered: np.ndarray, probs: np.ndarray | float) -> np.ndarray:
    """Return each column's quantiles, interpolated. The last axis of `probs` is that of columns."""
    place = np.clip(probs, 0, 1) * (len(ordered) - 1)
    below, columns = np.minimum(place.astype(int), len(ordered) - 2), np.arange(ordered.shape[1])
    low, high = ordered[below, columns], ordered[below + 1, columns]
    return np.minimum(low + (place - below) * (high - low), high)


def score_error(prob: np.ndarray | float, ess: np.ndarray) -> np.ndarray:
    """Return the standard error of the share of draws below a quantile, in normal scores."""
    density = np.exp(-(special.ndtri(prob) ** 2) / 2) / math.sqrt(2 * math.pi)
    return np.sqrt(prob * (1 - prob) / ess) / density


def around(ordered: np.ndarray, prob: np.ndarray | float, reach: np.ndarray) -> np.ndarray:
    """Return the quantiles that lie `reach` normal scores below and above that at `prob`."""
    return quantile(ordered, special.ndtr(special.ndtri(prob) + np.stack([-reach, reach])))


def quantile_error(ordered: np.ndarray, prob: np.ndarray | float, ess: np.ndarray) -> np.ndarray:
    """Return a quantile's MCSE: its error in normal scores times the quantile function's slope.

    The log of that slope is nearly linear, so the geometric mean of the slopes on the two sides
    measures it with little noise. At a step, as between modes or the values of a discrete variable,
    a slope means nothing. There the MCSE is the smallest whose 95% interval holds the
    distribution-free one.
    """
    error = score_error(prob, ess)
    window = np.minimum(_WINDOW_ERRORS * error, _MAX_WINDOW_SCORES)
    curve = quantile(ordered, special.ndtr(special.ndtri(prob) + _WINDOW_GRID[:, None] * window))
    first, centre, last = curve[0], curve[len(curve) // 2], curve[-1]
    flatter, steeper = np.sort([centre - first, last - centre], axis=0)
    steeper = np.minimum(steeper, _MAX_SLOPE_RATIO * flatter)
    if_smooth = error / window * np.sqrt(flatter) * np.sqrt(steeper)
    low, high = around(ordered, prob, _Z * error)
    at_step = np.maximum(high - centre, centre - low) / _Z
    rises = np.diff(curve, axis=0)
    is_discrete = (rises == 0).mean(axis=0) > _MAX_FLAT_SHARE
    has_gap = rises.max(axis=0) > _MAX_CELL_RISE * (last - first)
    return np.where(is_discrete | has_gap, at_step, if_smooth)


def for_normal_use(dof: np.ndarray) -> np.ndarray:
    """Return the factor that widens a noisy MCSE, so that ±1.96 of it is a 95% interval."""
    dof = np.nan_to_num(dof, nan=np.inf).clip(min=_MIN_DOF)
    return special.stdtrit(dof, 0.975) / special.ndtri(0.975)


def published_error(
    ordered: np.ndarray, prob: np.ndarray | float, share_error: np.ndarray
) -> np.ndarray:
    """Return a named method's MCSE: half the distance between the quantiles one error away."""
    return (quantile(ordered, prob + share_error) - quantile(ordered, prob - share_error)) / 2


def shortest_start(ordered: np.ndarray, prob: float) -> tuple[np.ndarray, int]:
    """Return the index of each column's lower end of the HDI, and the offset of the upper end."""
    span = min(max(int(prob * len(ordered)), 1), len(ordered) - 1)
    return (ordered[span:] - ordered[:-span]).argmin(axis=0), span


def placement_error(
    values: np.ndarray, ordered: np.ndarray, prob: float, guard_edges: bool
) -> np.ndarray:
    """Return the (end, param) error that the HDI's position adds to that of two fixed quantiles.

    `values` are the (draw, param) draws in their order, one chain after another.

    The interval's width is nearly the same over a range of positions, so local noise decides where
    it lies, and that error shrinks only as the cube root of the draws. A plain bootstrap takes the
    sample's own noise for shape. So the noise is resampled, in blocks, around a smoothed quantile
    function.

    Near the edge of the support, the error depends strongly on that function, which is itself
    estimated. `guard_edges` allows for this in two ways. It takes the largest error over slopes of
    the width within one standard error of the fitted one. And if the end could lie at the edge, it
    makes the 95% interval reach there.
    """
    n_draws, columns = len(ordered), np.arange(ordered.shape[1])
    lower = np.linspace(0, 1 - prob, _N_STEPS + 1)
    probs = np.stack([lower, lower + prob])
    raw = quantile(ordered, probs[..., None])  # (end, step, param)
    half_width = np.ptp(raw[:, _N_STEPS // 2], axis=0) / 2
    half_width = np.where(half_width > 0, half_width, ordered[-1] - ordered[0])
    half_width[half_width == 0] = 1
    fitted = _smoothed_ends(probs, raw, half_width, n_draws)
    replicates = _resampled_ends(values, raw, fitted, prob)
    fitted_width, widths = fitted[1] - fitted[0], replicates[:, 1] - replicates[:, 0]
    best = fitted_width.argmin(axis=0)

    def variance(slope: np.ndarray | float) -> np.ndarray:
        """Return the position's share of the mean squared error, with `slope` added to widths."""
        tilt = np.arange(_N_STEPS + 1)[:, None] * slope
        true, found = (fitted_width + tilt).argmin(axis=0), (widths + tilt).argmin(axis=1)
        ends = np.take_along_axis(replicates, found[:, None, None], axis=2)[:, :, 0]
        total = ((ends - fitted[:, true, columns]) ** 2).mean(axis=0)
        if_fixed = ((replicates[:, :, true, columns] - fitted[:, true, columns]) ** 2).mean(axis=0)
        return np.maximum(total - if_fixed, 0)

    edges, inner = ordered[[0, -1]], min(_EDGE_DRAWS, n_draws - 1)
    is_at_edge = np.stack([best == 0, best == _N_STEPS])
    of_edge = is_at_edge * abs(ordered[[inner, -1 - inner]] - edges) / 2
    if not guard_edges:
        return np.hypot(half_width * np.sqrt(variance(0)), of_edge)

    first = np.clip(best - _SLOPE_STEPS // 2, 0, _N_STEPS - _SLOPE_STEPS)
    rises = widths[:, first + _SLOPE_STEPS, columns] - widths[:, first, columns]
    slope_error = rises.std(axis=0) / _SLOPE_STEPS
    largest = np.max([variance(sign * slope_error) for sign in (-1, 0, 1)], axis=0)
    positions = widths.argmin(axis=1)
    share_at_edge = np.mean([positions == 0, positions == _N_STEPS], axis=1)
    start, span = shortest_start(ordered, prob)
    distance = abs(ordered[[start, start + span], columns] - edges)
    to_edge = np.where(share_at_edge > _MAX_SHARE_AT_EDGE, distance / _Z, 0)
    return np.hypot(half_width * np.sqrt(largest), np.hypot(of_edge, to_edge))


def in_whole_steps(error: np.ndarray, end: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Widen the MCSE of a discrete variable's end, which is certain or off by a whole value."""
    error = error.copy()
    for k in np.flatnonzero((ordered == end).mean(axis=0) > _MIN_TIED_SHARE):
        values = np.unique(ordered[:, k])
        if len(values) > _MAX_DISTINCT_SHARE * len(ordered):
            continue
        place = np.searchsorted(values, end[k])
        step = np.diff(values[max(place - 1, 0) : place + 2]).max(initial=0)
        if error[k] > _MAX_CERTAIN_ERROR * step:
            error[k] = max(error[k], step / _ERRORS_PER_STEP)
    return error


def _smoothed_ends(
    probs: np.ndarray, raw: np.ndarray, half_width: np.ndarray, n_draws: int
) -> np.ndarray:
    """Return the smoothed (end, step, param) quantiles, in half-widths from the middle."""
    middle = raw[:, _N_STEPS // 2].mean(axis=0)
    # The fit is on a log-like scale, so that the outermost draws do not bend it.
    with np.errstate(over="ignore"):
        logs = np.arcsinh((raw - middle) / half_width).clip(-_MAX_LOG_DISTANCE, _MAX_LOG_DISTANCE)
    logs[0, 0] = -_capped_last(-logs[0, ::-1])
    logs[1, -1] = _capped_last(logs[1])
    return np.sinh([_smoothed(*pair, n_draws) for pair in zip(probs, logs, strict=True)])


def _capped_last(logs: np.ndarray) -> np.ndarray:
    """Return the last of rising log quantiles, no further out than a power law would put it."""
    return np.minimum(logs[-1], logs[-2] + np.maximum(_MAX_LAST_RISE * (logs[-2] - logs[-5]), 1))


def _smoothed(probs: np.ndarray, quantiles: np.ndarray, n_draws: int) -> np.ndarray:
    """Fit a curve that can follow a normal tail, a skewed one, and a hard edge.

    A column with a gap keeps its quantiles as they are.
    """
    inner = (probs * (n_draws - 1) + 0.5) / n_draws
    scores = special.ndtri(inner)
    precision = np.exp(-(scores**2) / 2) / np.sqrt(inner * (1 - inner))
    terms = np.column_stack([np.ones_like(scores), scores, scores**2, inner])
    fitted = terms @ (np.linalg.pinv(terms * precision[:, None]) * precision) @ quantiles
    fitted = np.maximum.accumulate(fitted, axis=0)
    steps, smooth_steps = np.diff(quantiles, axis=0)[2:-2], np.diff(fitted, axis=0)[2:-2]
    has_gap = (steps > _MAX_SMOOTH_STEP * smooth_steps.mean(axis=0) + smooth_steps).any(axis=0)
    return np.where(has_gap, quantiles, fitted)


def _resampled_ends(
    values: np.ndarray, raw: np.ndarray, fitted: np.ndarray, prob: float
) -> np.ndarray:
    """Return (replicate, end, step, param) quantiles: the fitted ones with resampled noise."""
    shares = _resampled_shares(values, raw.reshape(-1, raw.shape[2])).reshape(-1, *raw.shape)
    # More draws below a point move the quantile there down.
    steps = np.arange(_N_STEPS + 1, dtype=np.float32)[:, None] - shares * (_N_STEPS / (1 - prob))
    lower = _interpolated(fitted[0], np.maximum(steps[:, 0], 0))
    upper = _interpolated(fitted[1], np.minimum(steps[:, 1], _N_STEPS))
    return np.stack([lower, upper], axis=1)


def _interpolated(curve: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return a (step, param) curve at fractional steps. Beyond its ends it continues straight."""
    below = steps.astype(np.int32).clip(0, _N_STEPS - 1)
    places = below * np.int32(curve.shape[1]) + np.arange(curve.shape[1], dtype=np.int32)
    return curve.take(places) + (steps - below) * np.diff(curve, axis=0).take(places)


def _resampled_shares(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return (replicate, cut, param) errors of the share of draws below each cut.

    They come from a multiplier bootstrap of blocks, with antithetic normal multipliers.
    """
    n_draws, n_params = values.shape
    n_blocks, order = min(_N_BLOCKS, n_draws), np.argsort(cuts, axis=0, kind="stable")
    increasing = np.take_along_axis(cuts, order, axis=0)
    block = np.arange(n_draws) * n_blocks // n_draws
    counts = np.empty((n_params, n_blocks, len(cuts)), np.float32)
    for own, column, edges, places in zip(counts, values.T, increasing.T, order.T, strict=True):
        cells = block * (len(cuts) + 1) + np.searchsorted(edges, column)
        in_cells = np.bincount(cells, minlength=n_blocks * (len(cuts) + 1)).reshape(n_blocks, -1)
        own[:, places] = in_cells[:, :-1].cumsum(axis=1)
    block_shares = (np.bincount(block)[:, None] / n_draws).astype(np.float32)
    counts -= block_shares * counts.sum(axis=1, keepdims=True)
    half = np.random.default_rng(0).standard_normal((_N_REPLICATES // 2, n_blocks), np.float32)
    return (np.vstack([half, -half]) @ counts).transpose(1, 2, 0) / np.float32(n_draws)
