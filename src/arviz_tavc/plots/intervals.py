"""Posterior densities, with the Monte Carlo error of their means and quantiles."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import SummaryLikeKeywords, parse_keywords, shows_keywords
from arviz_tavc.blocks.thinning import pooled, thinned
from arviz_tavc.diagnostics.marginal import intervals_of
from arviz_tavc.inputs.draws import read_draws
from arviz_tavc.plots import canvas
from arviz_tavc.results.format import require_draws

_MOST_PANELS, _COLUMNS = 12, 3
_SAMPLE_DRAWS, _MOST_BARS = 20_000, 40


@shows_keywords
def plot_intervals(
    data: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    prob: float = 0.95,
    quantiles: float | Sequence[float] = (0.05, 0.95),
    simultaneous: bool = True,
    ax: Any = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    **kwargs: Unpack[SummaryLikeKeywords],
) -> np.ndarray:
    """Draw each posterior, with bands in which its true mean and quantiles lie.

    The bands are those of :func:`intervals`, for all selected parameters. Of more than twelve, the
    twelve least precise are drawn.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, DataFrame, dict or array
        The draws, as in :func:`tavc`.
    var_names : str or list of str, optional
        As in ArviZ.
    prob, quantiles, simultaneous
        As in :func:`intervals`.
    ax : matplotlib Axes, optional
        One for each parameter drawn.
    labeller : ArviZ labeller, optional
    figsize : (width, height), optional
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    array of matplotlib Axes

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> axes = azt.plot_intervals({"tau": np.random.default_rng(0).gamma(3, size=(4, 200))})
    """
    canvas.settings()
    require_draws(data, "plot_intervals")
    selection, options = parse_keywords({"var_names": var_names, **kwargs})
    draws = read_draws(data, selection)
    found, analysis = intervals_of(draws, options, prob, quantiles, simultaneous)
    ess = analysis.errors.ess
    places = np.sort(np.argsort(ess, kind="stable")[: min(np.isfinite(ess).sum(), _MOST_PANELS)])
    axes = canvas.grid(ax, max(len(places), 1), _COLUMNS, figsize)
    if not places.size:
        canvas.note(axes[0], "No parameter varies")
        return axes
    sample = pooled(*thinned(draws.source.select(places), _SAMPLE_DRAWS))
    labels = draws.layout.labels if labeller is None else draws.layout.labels_by(labeller)
    for panel, values, place in zip(axes, sample.T, places, strict=True):
        _draw(panel, values, found.isel(param=place), canvas.short(labels[place]))
    title = f"Where the true values lie, with {canvas.percent(prob)} confidence"
    if len(places) < np.isfinite(ess).sum():
        title += f"\n(the {len(places)} least precise of {len(ess):,})"
    if ax is None:
        axes[0].figure.suptitle(canvas.with_verdict(title, found), **canvas.TEXT)
        handles, names = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, names, loc="outside lower center", ncols=2, frameon=False)
    return axes


def _draw(ax: Any, values: np.ndarray, found: xr.Dataset, label: str) -> None:
    bounds = np.stack([found["lower"].values, found["upper"].values], axis=1)
    low, high = np.quantile(values, [0.002, 0.998])
    quartiles = np.quantile(values, [0.25, 0.75])
    if spread := np.ptp(quartiles):  # a heavy tail would leave the bulk a spike
        low, high = max(low, quartiles[0] - 5 * spread), min(high, quartiles[1] + 5 * spread)
    in_view = np.append(bounds[1:], found["estimate"].values[1:])
    in_view = in_view[np.isfinite(in_view)]
    low, high = in_view.min(initial=low), in_view.max(initial=high)
    label, unit = canvas.in_units(label, max(abs(low), abs(high)))
    _draw_density(ax, values / unit, low / unit, high / unit)
    limits = ax.get_xlim()
    bands = np.clip(bounds / unit, *limits)  # An open interval runs to the edge of the panel.
    for row, (ends, estimate) in enumerate(
        zip(bands, found["estimate"].values / unit, strict=True)
    ):
        colour = "C1" if row else "C0"
        names = ["mean", f"quantiles ({', '.join(found['stat'].values[1:])})"]
        ax.axvspan(
            *ends, color=colour, alpha=0.4, linewidth=0, label=names[row] if row < 2 else None
        )
        ax.axvline(estimate, color=colour, linewidth=1)
    ax.set(xlim=limits, yticks=[], ylim=(0, None))
    ax.set_title(label, fontsize="medium", **canvas.TEXT)


def _draw_density(ax: Any, values: np.ndarray, low: float, high: float) -> None:
    from scipy.ndimage import gaussian_filter1d

    ink = canvas.settings()["text.color"]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _MOST_BARS or not high > low:
        ax.bar(
            distinct,
            counts,
            0.8 * np.diff(distinct).min(initial=np.inf).clip(max=np.ptp(distinct) or 1),
            color=ink,
            alpha=0.2,
        )
        return
    heights, edges = np.histogram(values, 256, (low, high))
    inside = values[(values >= low) & (values <= high)]
    # Silverman's rule, on a histogram whose reflected ends respect a hard edge.
    bandwidth = 0.9 * inside.std() * len(inside) ** -0.2 / (edges[1] - edges[0])
    heights = gaussian_filter1d(heights.astype(float), max(bandwidth, 1))
    ax.fill_between((edges[1:] + edges[:-1]) / 2, heights, color=ink, alpha=0.2, linewidth=0)
