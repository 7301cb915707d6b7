"""An estimate and its mean squared error against batch size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import MarginalKeywords, shows_keywords
from arviz_tavc._messages import check_count
from arviz_tavc.analysis.column_stats import column_stats, ensemble_mean, standardise
from arviz_tavc.analysis.marginal import series_errors
from arviz_tavc.analysis.pipeline import analyse
from arviz_tavc.blocks.source import Source
from arviz_tavc.estimators.autoregressive import fit_chains
from arviz_tavc.estimators.base import Options
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.inputs.draws import Draws, only, read_draws
from arviz_tavc.plots import canvas, choices
from arviz_tavc.plots.choices import Methods
from arviz_tavc.results.format import require_draws
from arviz_tavc.theory import AR, FiniteSample

_METHODS = ("bm", "obm", "lugsail")
_POINTS = 24


@shows_keywords
def plot_batch_size(
    data: Any,
    param: str | int | None = None,
    *,
    methods: Methods | None = None,
    batch_sizes: Sequence[int] | None = None,
    ax: Any = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    **kwargs: Unpack[MarginalKeywords],
) -> np.ndarray:
    """Draw one parameter's estimate, and its mean squared error, against batch size.

    The estimate is the TAVC over the posterior variance: the autocorrelation time. Its expectation
    and relative MSE are exact for a Gaussian autoregression fitted to the draws, in chains of their
    mean length. A dot marks the least MSE.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws. A result of :func:`tavc` holds one batch size only.
    param : flat label or position, optional
        By default the parameter with the least ESS.
    methods : sequence of str, or dict, optional
        Batch or window methods by name, or their keywords by legend label. By default ``"bm"``,
        ``"obm"`` and ``"lugsail"``, or the one that ``method`` names.
    batch_sizes : sequence of int, optional
        By default they rise geometrically to well beyond the best, or a quarter of a chain.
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
    arviz_tavc.theory.FiniteSample

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> axes = azt.plot_batch_size(azt.theory.AR(0.9).simulate(1000, chains=4, random_seed=1))
    """
    canvas.settings()
    require_draws(data, "plot_batch_size")
    if methods is None:
        methods = {kwargs["method"]: {}} if "method" in kwargs else _METHODS
    selection, options = choices.parse_methods(methods, kwargs)
    for own in options.values():
        _check_sweepable(own)
    draws = _one_parameter(read_draws(data, selection), param)
    if draws is None:
        axes = canvas.two_panels(ax, figsize)
        for panel in axes:
            canvas.note(panel, "No parameter varies")
        return axes
    sample = _fitted_sample(draws.source)
    sizes = None if batch_sizes is None else _checked(batch_sizes)
    curves = {
        name: _curve(draws, sample, own, sizes or _default_sizes(draws.source, sample, own))
        for name, own in options.items()
    }
    axes = canvas.two_panels(ax, figsize)
    labels = draws.layout.labels
    if labeller is not None:
        labels = choices.relabelled(labels, labeller, data, kwargs)
    _draw(axes, curves, canvas.short(labels[0]))
    return axes


def _check_sweepable(options: Options) -> None:
    if options.batch_size is not None:
        raise ValueError("This plot varies batch_size itself. Give batch_sizes, a list, instead.")
    if options.loss is not None or options.lugsail == "optimal":
        raise ValueError("This plot needs fixed weights: leave out loss and lugsail='optimal'.")
    estimator_for(replace(options, batch_size=1))


def _one_parameter(draws: Draws, param: str | int | None) -> Draws | None:
    labels = draws.layout.labels
    if param is not None:
        draws = only(draws, np.arange(len(labels)) == choices.position(labels, param))
    analysis = analyse(draws, Options())
    columns, ess = analysis.columns, analysis.errors.ess
    if param is not None:
        choices.check_varies(draws.layout.labels[0], columns.usable[0])
    analysis.diagnosis.warn()
    if not columns.usable.any():
        return None
    draws = only(draws, np.arange(len(ess)) == np.nanargmin(ess))
    if not draws.ensemble:
        return draws
    series = ensemble_mean(draws.source, column_stats(draws.source))
    return replace(draws, source=series, ensemble=False) if column_stats(series).usable[0] else None


def _fitted_sample(source: Source) -> FiniteSample:
    """Chains like these from an autoregression of unit variance, whose TAVC is a time."""
    fit = fit_chains(standardise(source, column_stats(source)))
    phi = np.trim_zeros(fit.coefficients[:, 0], "b").tolist() or [0]
    process = AR(phi, sigma=AR(phi).autocovariance(1)[0] ** -0.5)
    return FiniteSample(process, draws=round(source.lengths.mean()), chains=len(source.lengths))


def _checked(batch_sizes: Sequence[int]) -> list[int]:
    sizes = np.ravel(batch_sizes).tolist()
    for size in sizes or [batch_sizes]:
        check_count("Each of batch_sizes", size)
    return sorted(set(sizes))


def _default_sizes(source: Source, sample: FiniteSample, options: Options) -> list[int]:
    least = 1 + (options.spacing or 0)
    beyond_best = 10 * np.cbrt(source.n_draws * max(sample.tavc, 1) ** 2)
    most = max(min(source.lengths.min() // 4, beyond_best), least + 1)
    return np.unique(np.geomspace(least, most, _POINTS).round().astype(int)).tolist()


def _curve(draws: Draws, sample: FiniteSample, options: Options, sizes: list[int]) -> xr.Dataset:
    ess = [
        series_errors(draws.source, replace(options, batch_size=size), draws.ensemble).ess[0]
        for size in sizes
    ]
    keywords = {name: value for name, value in vars(options).items() if value is not None}
    curve = sample.mse_curve(sizes, **keywords)
    return curve.assign(estimate=("batch_size", draws.source.n_draws / np.array(ess)))


def _draw(axes: np.ndarray, curves: dict[str, xr.Dataset], label: str) -> None:
    left, right = axes
    for i, (name, curve) in enumerate(curves.items()):
        sizes, color, truth = curve["batch_size"].values, f"C{i}", float(curve["tavc"])
        left.plot(sizes, curve["estimate"], ".-", color=color, label=name)
        left.plot(sizes, curve["expectation"], **canvas.guide(color=color, linestyle=":", alpha=1))
        error = curve["mse"].values / truth**2
        best = int(error.argmin())
        least = f"{name}: least at {sizes[best]:,}"
        right.plot(sizes, error, "o-", markevery=[best], color=color, label=least)
    left.plot([], [], label="expected under the fit", **canvas.guide(linestyle=":"))
    left.axhline(truth, label="fitted autoregression", **canvas.guide())
    left.set(xlabel="Batch size", ylabel="Draws per effective draw")
    left.set_title(f"Estimate for {label}", **canvas.TEXT)
    right.set(xlabel="Batch size", ylabel="Relative squared error", title="Its error under the fit")
    canvas.log_scale(left, "x")
    canvas.log_scale(right, "x", "y")
    canvas.legend(left)
    canvas.legend_above(right, columns=1)
