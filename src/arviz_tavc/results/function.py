"""The Monte Carlo error of any function of the draws."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from arviz_tavc._keywords import parse_keywords
from arviz_tavc.blocks.parallel import progress_bar
from arviz_tavc.blocks.source import Source
from arviz_tavc.checks import influence
from arviz_tavc.estimators import bootstrap
from arviz_tavc.estimators.base import Options
from arviz_tavc.estimators.quantiles import for_normal_use
from arviz_tavc.inputs import containers
from arviz_tavc.inputs.draws import read_draws
from arviz_tavc.inputs.labels import Layout
from arviz_tavc.inputs.resampling import Form, forms_of
from arviz_tavc.results.columns import estimate_columns, estimate_means, judge_columns
from arviz_tavc.results.format import require_draws
from arviz_tavc.results.marginal import common_attrs
from arviz_tavc.results.unanimous import error_of_unseen, least_ess

Function: TypeAlias = Callable[[Any], Any]


def function_result(data: Any, function: Function, keywords: Mapping[str, Any]) -> xr.Dataset:
    require_draws(data, "mcse")
    selection, options = parse_keywords(keywords)
    if selection.ensemble:
        raise ValueError("The error of a function needs independent chains, which walkers are not.")
    draws = read_draws(data, selection)
    draws.require_memory("The error of a function")
    form, returned = _first_call(function, forms_of(data, selection, draws))
    layout, value = Layout(returned, ()), _flat(returned)

    signs, replicates = bootstrap.design(draws.source.n_draws), []
    with progress_bar(len(signs), selection.progressbar, "Resampling", "call") as bar:
        for row in signs:
            again = _flat(
                _labelled(function(form(bootstrap.half_sample(row, draws.source.n_draws))))
            )
            if again.shape != value.shape:
                raise ValueError("The function must return the same shape for any draws.")
            replicates.append(again)
            bar.update()
    with np.errstate(invalid="ignore"):
        series = bootstrap.influences(signs, np.array(replicates) - value)

    columns = estimate_columns(draws, Options())
    found = estimate_means(Source.of(_by_chain(series, draws.source.lengths)), options, False)
    is_fixed = (np.array(replicates) == value).all(axis=0)
    unanimous = is_fixed & ((value == 0) | (value == 1))
    bound = error_of_unseen(least_ess(columns.ess, draws))
    mcse = np.where(found.finite & ~found.usable, unanimous * bound, found.mcse)
    mcse *= for_normal_use(found.dof)
    diagnosis = influence.judge(judge_columns(columns, draws), layout, series, unanimous)
    diagnosis.warn()
    attrs = {"stat": getattr(function, "__name__", "function"), "n_calls": len(signs) + 1}
    return layout.unflatten(mcse).assign_attrs(attrs | common_attrs(options, found, diagnosis))


def _first_call(function: Function, forms: Sequence[Form]) -> tuple[Form, xr.Dataset]:
    """Find the form that the function was written for."""
    errors = []
    for form in forms:
        try:
            return form, _labelled(function(form(None)))
        except Exception as error:
            errors.append(error)
    errors[0].add_note(f"Given the draws as a Dataset, or as they came, it raised {errors[1]!r}.")
    raise errors[0]


def _labelled(returned: Any) -> xr.Dataset:
    if isinstance(returned, xr.DataTree) or containers.groups_of(returned):
        returned = containers.take_group(returned, None)
    if isinstance(returned, pd.Series | pd.DataFrame):
        returned = xr.DataArray(returned.infer_objects()).rename(getattr(returned, "name", None))
    if not isinstance(returned, Mapping):
        name = getattr(returned, "name", None)
        returned = {"x" if name is None else name: returned}
    dataset = xr.Dataset({name: _variable(name, values) for name, values in returned.items()})
    if kept := {"chain", "draw"} & set(dataset.dims):
        raise ValueError(
            f"The function must sum up all the draws, but its result has the dimension "
            f"{kept.pop()!r}. For the error of the mean of a function, use transform."
        )
    return dataset


def _variable(name: Hashable, values: Any) -> Any:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or not array.size:
        raise TypeError(
            f"The function must return real numbers: one, an array, or a dict or Dataset of them. "
            f"It returned a {type(values).__name__} of dtype {array.dtype}; pick a figure."
        )
    if isinstance(values, xr.DataArray):
        return values.reset_coords(drop=True)
    return [f"{name}_dim_{i}" for i in range(array.ndim)], array


def _flat(dataset: xr.Dataset) -> np.ndarray:
    return np.concatenate([np.ravel(values) for values in dataset.values()], dtype=float)


def _by_chain(series: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Blocks keep their chains where they divide them evenly; else they are read as one chain."""
    is_even = (
        not np.ptp(lengths) and not len(series) % len(lengths) and len(series) >= 8 * len(lengths)
    )
    return series.reshape(len(lengths) if is_even else 1, -1, series.shape[1])
