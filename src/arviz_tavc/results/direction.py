"""The combination of parameters in which two sets of means differ most."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_tavc.checks.record import diagnosis_of
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import Draws, only
from arviz_tavc.results.joint import estimate_jointly

_MOST_DIMENSIONS = 300  # beyond this a joint test has little power left
_MOST_PARAMS = 1000


class Direction(NamedTuple):
    loading: np.ndarray  # on the compared parameters, at unit variance
    p_value: float = np.nan  # of Hotelling's test, where both runs support one


def joint_direction(
    runs: Sequence[Draws], columns: Sequence[np.ndarray], difference: np.ndarray, options: Options
) -> Direction | None:
    """Test the `difference` of the means. With one run, the other means are exact."""
    kept, dofs, ranks = np.arange(len(difference)), [], set()
    errors: list[np.ndarray] = []
    if len(kept) > _MOST_PARAMS:
        return None
    for run, own in zip(runs, columns, strict=True):
        result = estimate_jointly(
            only(run, np.isin(np.arange(run.layout.n_params), own[kept])), options
        )
        places = np.argsort(np.argsort(own[kept]))
        result = result.isel(param=places, param_bis=places)
        counts = (result["sample_sd"].values > 0) & ~result["left_out"].values
        if diagnosis_of(result).faults or (errors and not counts.all()):
            return None
        if not errors:
            sd = result["sample_sd"].values[counts]
        kept, result = kept[counts], result.isel(param=counts, param_bis=counts)
        in_sds = result["tavc_sd"].values / sd / math.sqrt(result["n_draws"])
        errors.append(result["tavc_corr"].values * np.outer(in_sds, in_sds))
        dofs.append(float(result["dof"]))
        ranks.add(int(result["rank"]))
    rank, dof = max(ranks), min(dofs)
    if len(ranks) > 1 or not 1 < rank <= _MOST_DIMENSIONS:
        return None
    variances, axes = (x[..., -rank:] for x in np.linalg.eigh(sum(errors)))
    weights = axes @ (axes.T @ (difference[kept] / sd) / variances)
    t_squared, loading = weights @ (difference[kept] / sd), np.zeros(len(difference))
    loading[kept] = weights
    f_ratio = t_squared * (dof - rank + 1) / (dof * rank)
    return Direction(loading, float(special.fdtrc(rank, dof - rank + 1, f_ratio)))
