"""Whether a confidence region holds a point."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.draws.point import as_vector

# How far a point may stray from a linear constraint, in standard errors: typed or stored values
# meet it only up to rounding.
_OFF_SUBSPACE = 0.05


def contains(region: xr.Dataset, point: Any) -> bool:
    """Tell whether a confidence region holds a point.

    Parameters
    ----------
    region : Dataset
        From :func:`confidence_region`.
    point : array, DataArray over ``param``, dict or Dataset
        A value for each parameter: in the region's order, by flat label, or by variable. It must
        meet the constants and linear constraints of the draws. Parameters that the region left
        out for NaN draws are ignored.
    """
    if not (isinstance(region, xr.Dataset) and "critical_value" in region):
        raise TypeError("region must be a Dataset from confidence_region.")
    center, mcse = region["center"].values, region["mcse"].values
    if region["corr"].shape != (region.attrs.get("n_params", center.size),) * 2:
        raise ValueError("This is only a part of a region. Compute it again with var_names.")
    values, known = as_vector(point, region["param"].values), np.isfinite(center)
    if not known.any() or np.isnan(values[known]).any():
        raise ValueError("A NaN in the point, or a region with no finite parameter, has no answer.")
    fixed = region["lower"].values == region["upper"].values
    if not np.allclose(values[fixed], center[fixed], rtol=1e-6, atol=0):
        return False
    free, critical = known & ~fixed, float(region["critical_value"])
    if np.isinf(critical) or not free.any():
        return True
    variances, axes = np.linalg.eigh(region["corr"].values[np.ix_(free, free)])
    null = max(int(free.sum()) - int(region["rank"]), 0)
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = axes.T @ ((values[free] - center[free]) / mcse[free])
        distance = np.sum(offsets[null:] ** 2 / variances[null:].clip(min=np.finfo(float).eps))
    return bool(distance < critical and (abs(offsets[:null]) < _OFF_SUBSPACE).all())
