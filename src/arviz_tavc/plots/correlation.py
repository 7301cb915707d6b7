"""The correlations of the Monte Carlo errors."""

from itertools import pairwise
from typing import Any, Unpack

import numpy as np

from arviz_tavc._keywords import JointKeywords, shows_keywords
from arviz_tavc.diagnostics.joint import as_result
from arviz_tavc.inputs.labels import variable_of
from arviz_tavc.plots import canvas, choices

_MOST_PRINTED, _MOST_NAMED = 6, 20
_SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


@shows_keywords
def plot_correlation(
    data: Any,
    *,
    ax: Any = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    **kwargs: Unpack[JointKeywords],
) -> Any:
    """Draw the TAVC as a correlation matrix: how the errors of the posterior means move together.

    Parameters
    ----------
    data : draws, or a result of :func:`tavc`
        Parameters that are constant or have NaN draws are left out. Of more than twenty, each
        variable's block is named.
    ax : matplotlib Axes, optional
    labeller : ArviZ labeller, optional
    figsize : (width, height), optional
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> draws = azt.theory.VAR1([[0.9, 0], [0.2, 0.5]]).simulate(1000, chains=4, random_seed=1)
    >>> ax = azt.plot_correlation(draws)
    """
    canvas.settings()
    result = as_result(data, kwargs)
    places, ax = choices.varying(result), canvas.one_panel(ax, figsize)
    if not places.size:
        canvas.note(ax, "No parameter varies")
        return ax
    matrix = result["tavc_corr"].values[np.ix_(places, places)]
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, origin="upper", aspect="auto")
    ax.figure.colorbar(image, ax=ax, ticks=[-1, -0.5, 0, 0.5, 1])
    labels = choices.labels(result, labeller, data, kwargs)[places]
    variables = np.array([*map(variable_of, result["param"].values[places].tolist())])
    if len(places) > _MOST_NAMED and (variables != variables[0]).any():
        _name_blocks(ax, variables, labeller)
    else:
        canvas.label_ticks(ax.xaxis, labels, **_SLANTED)
        canvas.label_ticks(ax.yaxis, labels)
    ax.grid(False)
    ax.set_title(canvas.with_verdict("Correlations of the Monte Carlo errors", result))
    if len(places) <= _MOST_PRINTED:
        for (row, column), value in np.ndenumerate(matrix):
            color = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=color)
    return ax


def _name_blocks(ax: Any, variables: np.ndarray, labeller: Any) -> None:
    """Rule off each variable. Those too narrow for a name of their own share one."""
    edges = np.flatnonzero(np.r_[True, variables[1:] != variables[:-1], True])
    groups: list[list[int]] = []
    room = len(variables) / _MOST_NAMED
    for start, stop in pairwise(edges.tolist()):
        if groups and stop - groups[-1][0] <= room:
            groups[-1].append(start)
        else:
            groups.append([start])
    bounds = np.array([*(group[0] for group in groups), len(variables)]) - 0.5
    as_text = str if labeller is None else labeller.var_name_to_str
    names = [canvas.short(", ".join(map(as_text, variables[own].tolist()))) for own in groups]
    for axis, style in ((ax.xaxis, _SLANTED), (ax.yaxis, {})):
        axis.set_ticks((bounds[1:] + bounds[:-1]) / 2, names, **canvas.TEXT, **style)
    for edge in bounds[1:-1]:
        for rule in (ax.axhline, ax.axvline):
            rule(edge, color="black", linewidth=0.5)
