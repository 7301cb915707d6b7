"""Whether a confidence region holds a point."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.inputs.labels import as_vector

# How far a point may stray from a linear constraint, in standard errors: typed or stored values
# meet it only up to rounding.
_OFF_SUBSPACE = 0.05
_LINEAR = 1e-8  # the share of its variance that a linear function of the others leaves


def contains(region: xr.Dataset, point: Any) -> bool:
    """Tell whether a confidence region holds a point.

    Parameters
    ----------
    region : Dataset
        From :func:`confidence_region`.
    point : array, DataArray over ``param``, dict or Dataset
        A value for each parameter: in the region's order, by flat label, or by variable. It must
        meet the constants and linear constraints of the draws. A parameter that follows from
        the others must lie between its ``lower`` and ``upper``; one with NaN draws is ignored.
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
    in_bounds = (region["lower"].values <= values) & (values <= region["upper"].values)
    unanimous = ~fixed & (mcse == 0) & np.isfinite(region["upper"].values)
    if not in_bounds[unanimous].all():
        return False
    free, critical = known & ~fixed & ~unanimous, float(region["critical_value"])
    if np.isinf(critical) or not free.any():
        return True
    left_out = region["left_out"].values if "left_out" in region else np.zeros_like(free)
    joint, corr = free & ~left_out, region["corr"].values
    variances, axes = np.linalg.eigh(corr[np.ix_(joint, joint)])
    null = max(int(joint.sum()) - int(region["rank"]), 0)
    whiten = axes[:, null:] / np.sqrt(variances[null:].clip(min=np.finfo(float).eps))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        offsets = (values - center) / mcse
        white = offsets[joint] @ whiten
        loadings = corr[np.ix_(left_out, joint)] @ whiten
        is_linear = (loadings**2).sum(axis=1) > 1 - _LINEAR
        off_fit = (offsets[left_out] - loadings @ white)[is_linear]
        off_constraints = np.concatenate([offsets[joint] @ axes[:, :null], off_fit])
        is_inside = white @ white < critical and (abs(off_constraints) < _OFF_SUBSPACE).all()
    return bool(is_inside and in_bounds[left_out].all())
