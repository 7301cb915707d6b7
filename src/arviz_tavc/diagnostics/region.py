"""Confidence regions for the posterior mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from arviz_tavc._messages import check_probability, listing
from arviz_tavc.diagnostics.joint import as_result
from arviz_tavc.diagnostics.precision import log_unit_ball
from arviz_tavc.diagnostics.result import over_params
from arviz_tavc.diagnostics.spectrum import is_bounded
from arviz_tavc.draws.layout import Layout

# How far a point may stray from a linear constraint, in standard errors: typed or stored values
# meet it only up to rounding.
_OFF_SUBSPACE = 0.05


def critical_value(prob: float, rank: int, dof: float) -> float:
    """The quantile of Hotelling's T²."""
    if not rank:
        return np.nan
    if not is_bounded(dof, rank):
        return np.inf
    if np.isinf(dof):
        return float(special.chdtri(rank, 1 - prob))
    return float(dof * rank / (dof - rank + 1) * special.fdtri(rank, dof - rank + 1, prob))


def confidence_region(data: Any, prob: float = 0.95, **kwargs: Any) -> xr.Dataset:
    """Return an ellipsoid that holds the true posterior mean with confidence `prob`.

    It describes Monte Carlo error, and shrinks as the run grows; it is not a credible region.

    Parameters
    ----------
    data : draws, or a result of :func:`tavc`
    prob : float
        The confidence level.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    Dataset
        The points ``x`` with ``(x - center)' inv(cov) (x - center) < critical_value``. Their
        ``volume``, ``log_volume`` and ``radius`` (``volume ** (1 / rank)``) are measured in the
        subspace that the draws span. ``lower`` and ``upper`` are the ellipsoid's shadows on the
        axes, and hold simultaneously. ``mcse`` and ``corr`` are ``cov`` in a form that holds at
        any scale.

    See Also
    --------
    contains

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    >>> azt.contains(azt.confidence_region(draws), [0, 0, 0])
    True
    """
    check_probability("prob", prob)
    result = as_result(data, kwargs)
    rank, n_draws = int(result["rank"]), int(result["n_draws"])
    critical = critical_value(prob, rank, float(result["dof"]))
    center, mcse = result["sample_mean"].values, result["tavc_sd"].values / np.sqrt(n_draws)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        log_volume = critical  # NaN and inf carry over
        if np.isfinite(critical):
            log_det = float(result["log_det_tavc"])
            log_volume = log_unit_ball(rank) + (rank * np.log(critical / n_draws) + log_det) / 2
        half_width = np.where(result["sample_sd"].values == 0, 0, np.sqrt(critical) * mcse)
        half_width[np.isinf(critical) & (result["sample_sd"].values > 0)] = np.inf
        variables = {
            "center": center,
            "cov": result["tavc"].values / (n_draws * result.attrs.get("dt", 1)),
            "critical_value": critical,
            "volume": np.exp(log_volume),
            "log_volume": log_volume,
            "radius": np.exp(log_volume / max(rank, 1)),
            "lower": center - half_width,
            "upper": center + half_width,
            "rank": rank,
            "mcse": mcse,
            "corr": result["tavc_corr"].values,
        }
    return over_params(variables, result["param"].values, result.attrs | {"prob": prob})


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
    values, known = _as_vector(point, region["param"].values), np.isfinite(center)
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


def _as_vector(point: Any, labels: np.ndarray) -> np.ndarray:
    """Put a point's values in the order of `labels`."""
    if isinstance(point, xr.DataTree):
        point = point.to_dataset()
    if isinstance(point, xr.DataArray) and point.dims == ("param",) and "param" in point.coords:
        point = point.to_series()
    if hasattr(point, "index") and hasattr(point, "to_dict"):  # a pandas Series
        is_labelled = point.index.dtype.kind not in "iu" and list(point.index) != list(labels)
        point = point.to_dict() if is_labelled else point.to_numpy()
    if isinstance(point, Mapping):
        return _from_mapping(point, labels)
    values = np.asarray(point, float).ravel()
    if len(values) != len(labels):
        raise ValueError(
            f"The point has {len(values)} values; the region has {len(labels)} parameters: "
            f"{listing(labels)}."
        )
    return values


def _from_mapping(point: Mapping[Any, Any], labels: np.ndarray) -> np.ndarray:
    labels = labels.astype(str)
    values, given = np.full(len(labels), np.nan), np.zeros(len(labels), bool)
    for name, value in point.items():
        places = np.flatnonzero((labels == str(name)) | np.char.startswith(labels, f"{name}["))
        flat = np.asarray(value, float).ravel()
        if isinstance(value, xr.DataArray) and places.size:
            own = Layout(xr.Dataset({name: value}), ()).labels.tolist()
            if own != labels[places].tolist():
                by_label = dict(zip(own, flat, strict=True))
                places = places[np.isin(labels[places], own)]
                flat = np.array([by_label[label] for label in labels[places]])
        if places.size and len(flat) != len(places):
            raise ValueError(f"{name} has {len(flat)} values; the region has {len(places)}.")
        if places.size:
            values[places], given[places] = flat, True
    if not given.all():
        raise KeyError(f"The point has no value for {listing(labels[~given])}.")
    return values
