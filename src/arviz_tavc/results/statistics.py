"""Each parameter's sd or quantile, as the mean of a series derived from its draws."""

import numpy as np

from arviz_tavc.draws.reader import Draws
from arviz_tavc.draws.source import Source
from arviz_tavc.draws.survey import standardise, take_survey
from arviz_tavc.estimators.options import Options
from arviz_tavc.results.columns import Columns, by_slab, estimate_means, variance_and_screen


def estimate_columns(
    draws: Draws, options: Options, stat: str = "mean", prob: float = 0.5
) -> Columns:
    if stat == "mean":
        return by_slab(draws.source, lambda slab: estimate_means(slab, options, draws.ensemble))
    draws.require_memory(f"stat={stat!r}")

    def estimate(slab: Source) -> Columns:
        return _estimate_statistic(slab, options, draws.ensemble, None if stat == "sd" else prob)

    return by_slab(draws.source, estimate, least_width=1)


def _estimate_statistic(
    slab: Source, options: Options, ensemble: bool, prob: float | None
) -> Columns:
    """Reduce the sd, or the quantile at `prob`, to the mean of a derived series."""
    survey, longest = take_survey(slab), int(slab.lengths.max())
    raw = slab.read(slice(None), slice(longest))
    with np.errstate(invalid="ignore"):
        values = np.where(survey.usable, (raw - survey.mean) / survey.scale, 0)
    pooled = values[np.arange(longest) < slab.lengths[:, None]]
    if prob is None:
        series = values**2
    else:
        pooled.sort(axis=0)
        cut = _quantile(pooled, np.full(slab.n_params, prob))
        series = np.where(cut < pooled[-1], values <= cut, values < cut)  # mind ties at the top
    # A two-valued, balanced parameter has constant squares: no error, at the ESS of its mean.
    flat = ~take_survey(Source.of(series, slab.lengths)).usable
    columns = estimate_means(
        Source.of(np.where(flat, values, series), slab.lengths), options, ensemble
    )
    error = np.where(flat & survey.usable, 0, columns.mcse)
    if prob is None:
        error /= 2 * np.where(survey.usable, pooled.std(axis=0), 1)
    else:
        step = np.nan_to_num(error)
        width = _quantile(pooled, prob + step) - _quantile(pooled, prob - step)
        error = np.where(survey.usable, width / 2, np.nan)
    screen = columns.screen
    if survey.usable.any():  # the checks look at the draws, not at the derived series
        screen = variance_and_screen(standardise(slab, survey), survey)[1]
    return columns._replace(
        mcse=error * survey.scale, finite=survey.finite, usable=survey.usable, screen=screen
    )


def _quantile(ordered: np.ndarray, probs: np.ndarray) -> np.ndarray:
    """Interpolate each sorted column at its own probability."""
    place = probs.clip(0, 1) * (len(ordered) - 1)
    below, columns = np.minimum(place.astype(int), len(ordered) - 2), np.arange(len(probs))
    low, high = ordered[below, columns], ordered[below + 1, columns]
    return np.minimum(low + (place - below) * (high - low), high)
