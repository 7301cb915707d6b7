"""The `intervals` Dataset."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from arviz_tavc._messages import check_probability
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.results.marginal import checked_quantiles, common_attrs
from arviz_tavc.results.statistic import MEAN
from arviz_tavc.results.statistics import estimate_statistics, judge_statistics
from arviz_tavc.results.unanimous import least_ess, unseen_bounds


def intervals_of(
    draws: Draws,
    options: Options,
    prob: float,
    quantiles: float | Sequence[float],
    simultaneous: bool,
) -> tuple[xr.Dataset, np.ndarray]:
    """Issue its warnings, and return it with each parameter's least ESS."""
    check_probability("prob", prob)
    statistics = list(dict.fromkeys([MEAN, *checked_quantiles("Each of quantiles", quantiles)]))
    found = estimate_statistics(draws, options, statistics, jointly=True)
    diagnosis = judge_statistics(found, draws, statistics, asked=True)
    diagnosis.warn()
    risk = found.largest.risk_of_each(prob) if simultaneous else 1 - prob
    bounds = np.stack([found.interval(row, risk) for row in range(len(statistics))], axis=1)
    columns = found.columns
    bounds = np.where(columns.usable, bounds, found.value)
    if columns.unanimous.any():
        ess = least_ess(columns.ess, draws)
        own_risk = risk / columns.unanimous.sum() if simultaneous else risk
        bounds[:, 0, columns.unanimous] = unseen_bounds(
            columns.mean[columns.unanimous], ess, own_risk
        )
    variables = {
        "estimate": found.value,
        "mcse": found.mcse,
        "lower": bounds[0],
        "upper": bounds[1],
    }
    result = xr.Dataset(
        {name: (("stat", "param"), values) for name, values in variables.items()},
        {"stat": [statistic.label for statistic in statistics], "param": draws.layout.labels},
        {"prob": prob, "simultaneous": int(simultaneous), "prob_of_each": 1 - risk}
        | common_attrs(options, columns, diagnosis),
    )
    return result, columns.ess
