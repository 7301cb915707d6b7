"""ESS and the region's volume against run length, with their targets."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import JointKeywords, spelled_out
from arviz_tavc._messages import check_positive, check_probability
from arviz_tavc.diagnostics.joint import min_ess
from arviz_tavc.diagnostics.running import running
from arviz_tavc.plots import canvas
from arviz_tavc.results.format import refuse_keywords
from arviz_tavc.results.region import MIN_WORST_ESS, critical_value, log_unit_ball

_NEEDED = {"multi_ess", "worst_ess", "radius", "rank", "dof"}


class RunningKeywords(JointKeywords, total=False):
    at: Sequence[int] | None


@spelled_out(running)
def plot_running(
    data: Any,
    prob: float | None = None,
    eps: float | None = None,
    *,
    ax: Any = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    **kwargs: Unpack[RunningKeywords],
) -> np.ndarray:
    """Draw the ESS and the size of the confidence region against run length, with their targets.

    The size is the volume to the power ``1 / rank``, which stays within float64 for any number of
    parameters. Both scales are logarithmic: a healthy run follows straight lines.

    Parameters
    ----------
    data : draws, a result of :func:`running`, or the ``history()`` of an online estimator
    prob, eps : float, optional
        As in :func:`min_ess`. By default those of the result, or else 0.95 and 0.05.
    ax : two matplotlib Axes, or one to divide, optional
    labeller : ArviZ labeller, optional
        Taken as by the other plots, though this one names no parameter.
    figsize : (width, height), optional
    **kwargs
        Keywords of :func:`running`.

    Returns
    -------
    array of two matplotlib Axes

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> draws = azt.theory.VAR1([[0.9, 0], [0.2, 0.5]]).simulate(1000, chains=4, random_seed=1)
    >>> axes = azt.plot_running(draws, eps=0.1)
    """
    canvas.settings()
    is_record = isinstance(data, xr.Dataset) and set(data.data_vars) >= _NEEDED
    given = data.attrs if is_record else {}
    prob = given.get("prob", 0.95) if prob is None else prob
    eps = given.get("eps", 0.05) if eps is None else eps
    check_probability("prob", prob)
    check_positive("eps", eps)
    if is_record:
        refuse_keywords(kwargs)
    record = data if is_record else running(data, prob, eps, **kwargs)
    if "draw" not in record.dims:
        raise ValueError("This result has one run length only. Pass all of it, over draw.")
    record, axes = record.isel(draw=record["rank"].values > 0), canvas.two_panels(ax, figsize)
    _draw_ess(axes[0], record, prob, eps)
    _draw_size(axes[1], record, prob, eps)
    return axes


def _draw_ess(ax: Any, record: xr.Dataset, prob: float, eps: float) -> None:
    if not np.isfinite(record["worst_ess"]).any():
        canvas.note(ax, "Too few draws, or no parameter varies")
        return
    target = min_ess(int(record["rank"][-1]), prob, eps)
    ax.plot(record["draw"], record["multi_ess"], ".-", color="C0", label="multivariate")
    ax.axhline(target, label=f"target for eps = {eps:g}", **canvas.guide(color="C0", alpha=1))
    ax.plot(record["draw"], record["worst_ess"], ".-", color="C1", label="worst direction")
    ax.axhline(MIN_WORST_ESS, label="least to trust", **canvas.guide(color="C1", alpha=1))
    _finish(ax, "ESS", "Effective sample size")
    canvas.legend_above(ax, columns=2)


def _draw_size(ax: Any, record: xr.Dataset, prob: float, eps: float) -> None:
    record = record.isel(draw=np.isfinite(record["radius"].values * record["multi_ess"].values))
    if not record.sizes["draw"]:
        canvas.note(ax, "No bounded region")
        return
    ranks, radius = record["rank"].values.astype(int), record["radius"].values
    stored, wanted = (
        np.array(
            [critical_value(level, *row) for row in zip(ranks, record["dof"].values, strict=True)]
        )
        for level in (record.attrs.get("prob", prob), prob)
    )
    # The radius is in proportion to the posterior's size, det(sample_cov) ** (1 / (2 rank)).
    ball = np.exp([log_unit_ball(rank) / rank for rank in ranks])
    posterior = radius * np.sqrt(record["multi_ess"].values / stored) / ball
    label, unit = canvas.in_units("Typical width", radius[-1])
    name = f"{canvas.percent(prob)} confidence region"
    ax.plot(record["draw"], radius * np.sqrt(wanted / stored) / unit, ".-", color="C0", label=name)
    target = canvas.guide(color="C0", alpha=1, label=f"target for eps = {eps:g}")
    ax.plot(record["draw"], eps * posterior / unit, **target)
    _finish(ax, label, "Size of the region")
    canvas.legend(ax)


def _finish(ax: Any, label: str, title: str) -> None:
    ax.set(xlabel="Draws a chain", ylabel=label, title=title)
    canvas.log_scale(ax, "x", "y")
