"""The estimated solution of the Poisson equation."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np

from arviz_tavc._keywords import SelectionKeywords, spelled_out
from arviz_tavc.diagnostics.joint import as_result
from arviz_tavc.plots import canvas, choices
from arviz_tavc.poisson.tavc import poisson_tavc
from arviz_tavc.results.format import is_result

_MAX_MARKED_STATES = 20  # more markers would hide the curve


class PoissonKeywords(SelectionKeywords, total=False):
    solver: str
    dt: float | None
    state_names: str | Sequence[str] | None
    basis: str | Callable[[np.ndarray], Any] | None
    basis_size: int | None
    mesh: Any
    step_exponent: float | None
    horizon: int | None
    max_params: int


@spelled_out(poisson_tavc)
def plot_poisson(
    data: Any,
    param: str | int | None = None,
    *,
    against: str | int | None = None,
    ax: Any = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    **kwargs: Unpack[PoissonKeywords],
) -> Any:
    """Draw the Poisson solution: how far a start at each state moves the sum of all later draws.

    A state of one parameter gives a curve. A larger one gives a point for each stored state, and
    their scatter shows how much the other parameters matter.

    Parameters
    ----------
    data : draws, or a result of :func:`poisson_tavc` or :class:`OnlinePoisson`
    param : flat label or position, optional
        The observable. By default the one with most weight in the worst direction.
    against : flat label or position, optional
        The part of the state on the horizontal axis. By default the one that the solution is
        most correlated with.
    ax : matplotlib Axes, optional
    labeller : ArviZ labeller, optional
    figsize : (width, height), optional
    **kwargs
        Keywords of :func:`poisson_tavc`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = azt.theory.AR(0.8).simulate(5000, chains=4, random_seed=1)
    >>> ax = azt.plot_poisson(draws, transform=np.square)
    """
    canvas.settings()
    result = as_result(data, kwargs) if is_result(data) else poisson_tavc(data, **kwargs)
    if "poisson_solution" not in result:
        raise ValueError("This result holds no Poisson solution. Pass that of poisson_tavc.")
    labels, state_labels = result["param"].values, result["state_param"].values
    places = choices.slowest_first(result)
    if param is not None:
        places = np.array([choices.position(labels, param)])
        choices.check_varies(labels[places[0]], places[0] in choices.varying(result))
    column = None if against is None else choices.position(state_labels, against)
    ax = canvas.one_panel(ax, figsize)
    if not places.size:
        return canvas.note(ax)
    solution = result["poisson_solution"].values[:, places[0]]
    states = result["state_values"].values
    column = _most_correlated(states, solution) if column is None else column
    labels, state_labels = (
        choices.relabelled(flat, labeller, data, kwargs) for flat in (labels, state_labels)
    )
    x_label, x_unit = canvas.in_units(canvas.short(state_labels[column]), _size(states[:, column]))
    y_label, y_unit = canvas.in_units("Effect on the sum of later draws", _size(solution))
    shape = "o" if len(state_labels) > 1 else "o-" if len(states) <= _MAX_MARKED_STATES else "-"
    ax.plot(states[:, column] / x_unit, solution / y_unit, shape, markersize=4)
    ax.axhline(0, **canvas.guide(linewidth=0.8))
    ax.set_xlabel(f"Start at {x_label}", **canvas.TEXT)
    ax.set_ylabel(y_label)
    ax.set_title(f"Poisson solution for {canvas.short(labels[places[0]])}", **canvas.TEXT)
    return ax


def _size(values: np.ndarray) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))


def _most_correlated(states: np.ndarray, solution: np.ndarray) -> int:
    with np.errstate(invalid="ignore", divide="ignore"):
        both = np.c_[states, solution]
        both = (both - both.mean(axis=0)) / np.ptp(both, axis=0)
        strength = abs(both[:, -1] @ both[:, :-1]) / np.linalg.norm(both[:, :-1], axis=0)
    return int(np.nan_to_num(strength, nan=-1).argmax())
