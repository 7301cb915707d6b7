"""The public calls as methods: ``dataset.aztavc.summary()``."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import xarray as xr

from arviz_tavc.diagnostics.burn_in import burn_in
from arviz_tavc.diagnostics.compare_runs import compare_runs
from arviz_tavc.diagnostics.joint import confidence_region, contains, multi_ess, tavc
from arviz_tavc.diagnostics.marginal import ess, intervals, mcse
from arviz_tavc.diagnostics.running import running
from arviz_tavc.poisson.tavc import poisson_tavc
from arviz_tavc.tables.report import report
from arviz_tavc.tables.summary import summary


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def method(self: "Accessor", *args: Any, **kwargs: Any) -> Any:
        return function(self._data, *args, **kwargs)

    return method


@xr.register_dataarray_accessor("aztavc")
@xr.register_dataset_accessor("aztavc")
@xr.register_datatree_accessor("aztavc")
class Accessor:
    """Each method is the function of that name, with this object as its first argument."""

    def __init__(self, data: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
        self._data = data

    tavc = _method(tavc)
    poisson_tavc = _method(poisson_tavc)
    multi_ess = _method(multi_ess)
    confidence_region = _method(confidence_region)
    contains = _method(contains)
    ess = _method(ess)
    mcse = _method(mcse)
    intervals = _method(intervals)
    compare_runs = _method(compare_runs)
    report = _method(report)
    summary = _method(summary)
    burn_in = _method(burn_in)
    running = _method(running)
