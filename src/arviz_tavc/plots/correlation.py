"""The correlations of the Monte Carlo errors."""

from typing import Any, Unpack

import numpy as np

from arviz_tavc._keywords import JointKeywords, shows_keywords
from arviz_tavc.plots import canvas, choices
from arviz_tavc.results.joint import as_result

_MOST_PRINTED = 6


@shows_keywords
def plot_correlation(data: Any, *, ax: Any = None, **kwargs: Unpack[JointKeywords]) -> Any:
    """Draw the TAVC as a correlation matrix: how the errors of the posterior means move together.

    Parameters
    ----------
    data : draws, or a result of :func:`tavc`
        Parameters that are constant or have NaN draws are left out.
    ax : matplotlib Axes, optional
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
    places, ax = choices.varying(result), canvas.one_panel(ax)
    if not places.size:
        canvas.note(ax, "No parameter varies")
        return ax
    matrix, labels = result["tavc_corr"].values[np.ix_(places, places)], result["param"].values
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, origin="upper", aspect="auto")
    ax.figure.colorbar(image, ax=ax, ticks=[-1, -0.5, 0, 0.5, 1])
    canvas.label_ticks(ax.xaxis, labels[places], rotation=45, ha="right", rotation_mode="anchor")
    canvas.label_ticks(ax.yaxis, labels[places])
    ax.grid(False)
    ax.set_title("TAVC correlations")
    if len(places) <= _MOST_PRINTED:
        for (row, column), value in np.ndenumerate(matrix):
            color = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=color)
    return ax
