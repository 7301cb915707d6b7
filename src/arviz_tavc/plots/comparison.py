"""The differences between two runs."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import MarginalKeywords, shows_keywords
from arviz_tavc.diagnostics.compare_runs import compare_runs
from arviz_tavc.plots import canvas, choices
from arviz_tavc.results.format import refuse_keywords

_MOST_ROWS = 20
_TITLES = {"mean": "Mean", "sd": "Sd", "5%": "5% quantile", "95%": "95% quantile"}


@shows_keywords
def plot_comparison(
    first: Any,
    second: Any = None,
    *,
    prob: float | None = None,
    ax: Any = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    **kwargs: Unpack[MarginalKeywords],
) -> np.ndarray:
    """Draw how far the second run lies from the first, in posterior sds, with intervals.

    The intervals hold all at once, and one that misses zero is set off. Of more than twenty
    parameters, the twenty that differ most clearly are drawn.

    Parameters
    ----------
    first, second
        As in :func:`compare_runs`; or its result alone.
    prob : float, default 0.95
    ax : matplotlib Axes, optional
        Four, for the mean, sd and both tails; against exact means, one.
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
    >>> before, after = np.random.default_rng(0).normal(size=(2, 4, 1000, 3))
    >>> axes = azt.plot_comparison(before, after + [0, 0.3, 0])
    """
    canvas.settings()
    result: xr.Dataset
    if second is not None:
        result = compare_runs(first, second, 0.95 if prob is None else prob, **kwargs)
    elif isinstance(first, xr.Dataset) and "difference_in_sds" in first:
        result = first
        refuse_keywords({**kwargs, **({} if prob is None else {"prob": prob})})
    else:
        raise TypeError("plot_comparison takes two runs, or the result of compare_runs.")
    clearest = np.nan_to_num(abs(result["t"].values)).max(axis=0)
    varying = np.flatnonzero(result["sd"].values > 0)
    places = np.sort(varying[np.argsort(-clearest[varying], kind="stable")[:_MOST_ROWS]])
    stats = [stat for stat in _TITLES if stat in result["stat"].values]
    size = figsize or (max(1.5 + 2 * len(stats), 6), 2 + 0.25 * len(places))
    axes = canvas.grid(ax, len(stats), len(stats), size, sharex=True)
    for panel, stat in zip(axes, stats, strict=True):
        _draw(panel, result.sel(stat=stat).isel(param=places), _TITLES[stat])
    if places.size:
        labels = choices.labels(result, labeller, first, kwargs)
        canvas.label_ticks(axes[0].yaxis, labels[places].tolist())
    if ax is None:
        verdict = next(x for x in result.attrs["conclusion"].splitlines() if " (p " in x)
        rest = f" The {len(places)} clearest of {len(varying):,}." * (len(places) < len(varying))
        axes[0].figure.suptitle(canvas.with_verdict(verdict + rest, result), **canvas.TEXT)
        level = canvas.percent(result.attrs["prob"])
        axes[0].figure.supxlabel(
            f"Second less first, in posterior sds ({level} intervals)",
            fontsize="medium",
            **canvas.TEXT,
        )
    return axes


def _draw(ax: Any, cells: xr.Dataset, title: str) -> None:
    if not cells.sizes["param"]:
        canvas.note(ax, "No parameter varies")
        return
    low, high = (cells[name].values / cells["sd"].values for name in ("lower", "upper"))
    rows, is_clear = np.arange(len(low)), (low > 0) | (high < 0)
    for mask, colour, marker in ((~is_clear, "C0", "o"), (is_clear, "C3", "D")):
        ax.hlines(rows[mask], low[mask], high[mask], color=colour)
        ax.plot(
            cells["difference_in_sds"].values[mask], rows[mask], marker, color=colour, markersize=4
        )
    ax.axvline(0, **canvas.guide(linestyle="-", linewidth=0.8))
    ax.set(ylim=(len(rows) - 0.4, -0.6), yticks=[])
    ax.set_title(title, fontsize="medium", **canvas.TEXT)
