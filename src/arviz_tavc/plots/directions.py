"""ESS by direction, and what the worst direction is made of."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import JointKeywords, shows_keywords
from arviz_tavc.diagnostics.joint import as_result
from arviz_tavc.plots import canvas, choices

_MOST_LOADINGS = 10


@shows_keywords
def plot_directions(
    data: Any,
    *,
    ax: Any = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    **kwargs: Unpack[JointKeywords],
) -> np.ndarray:
    """Draw the ESS along each principal direction, beside the worst direction's loadings.

    The directions are the linear combinations that are uncorrelated both in the posterior and in
    their Monte Carlo error. The least ESS is ``worst_ess``, and their geometric mean is
    ``multi_ess``. The loadings are weights on parameters of unit variance; the ten largest show.

    Parameters
    ----------
    data : draws, or a result of :func:`tavc`
    ax : two matplotlib Axes, or one to divide, optional
    labeller : ArviZ labeller, optional
    figsize : (width, height), optional
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    array of two matplotlib Axes

    See Also
    --------
    multi_ess

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> draws = azt.theory.VAR1([[0.9, 0], [0.2, 0.5]]).simulate(1000, chains=4, random_seed=1)
    >>> axes = azt.plot_directions(draws)
    """
    canvas.settings()
    result = as_result(data, kwargs)
    axes = canvas.two_panels(ax, figsize)
    if np.isnan(result["worst_ess"]):
        for panel in axes:
            canvas.note(panel, "Too few draws" if result["rank"] else "No parameter varies")
    else:
        _draw_ess(axes[0], result)
        _draw_loadings(axes[1], result, choices.labels(result, labeller, data, kwargs))
    return axes


def _ess_by_direction(result: xr.Dataset) -> np.ndarray:
    """Rising from the worst, which stands alone where the result does not tell the others."""
    places, n_draws = choices.joint(result), int(result["n_draws"])
    correlation = result["sample_corr"].values[np.ix_(places, places)]
    if np.isnan(result["multi_ess"]):
        return np.array([float(result["worst_ess"])])
    variances, axes = (x[..., -int(result["rank"]) :] for x in np.linalg.eigh(correlation))
    inflation = result["tavc_sd"].values[places] / result["sample_sd"].values[places]
    whiten = inflation[:, None] * axes / np.sqrt(variances.clip(min=np.finfo(float).eps))
    tavc = whiten.T @ result["tavc_corr"].values[np.ix_(places, places)] @ whiten
    return n_draws / np.linalg.eigvalsh(tavc)[::-1].clip(min=1 / n_draws)


def _draw_ess(ax: Any, result: xr.Dataset) -> None:
    ess, rank = _ess_by_direction(result), int(result["rank"])
    marker = "o" if rank <= 40 else None
    ax.plot(np.arange(1, len(ess) + 1), ess, marker=marker, color="C0", label="by direction")
    ax.plot(1, ess[0], "o", color="C1", markersize=9, label=f"worst: {_count(ess[0])}")
    if np.isfinite(multi := float(result["multi_ess"])):
        ax.axhline(multi, label=f"multivariate: {_count(multi)}", **canvas.guide())
    n_draws = int(result["n_draws"])
    ax.axhline(n_draws, label=f"draws: {n_draws:,}", **canvas.guide(linestyle=":"))
    ax.set(xlabel="Combination, slowest first", ylabel="ESS", title="ESS of each combination")
    ax.set_xlim(0.5 - 0.02 * rank, 0.5 + 1.02 * rank)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    canvas.log_scale(ax, "y")
    canvas.legend(ax)


def _count(ess: float) -> str:
    return f"{ess:,.0f}" if ess >= 10 else f"{ess:.2g}"


def _draw_loadings(ax: Any, result: xr.Dataset, labels: np.ndarray) -> None:
    places = choices.slowest_first(result)
    shown = places[:_MOST_LOADINGS]
    ax.barh(np.arange(len(shown)), result["worst_loading"].values[shown], height=0.7, color="C1")
    ax.axvline(0, **canvas.guide(linestyle="-", linewidth=0.8))
    canvas.label_ticks(ax.yaxis, labels[shown])
    rest = f" ({len(shown)} largest of {len(places):,})" if len(shown) < len(places) else ""
    ax.set(xlabel=f"Weight{rest}", title="What mixes most slowly", ylim=(len(shown) - 0.4, -0.6))
