"""Results at several run lengths, as one Dataset."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from arviz_tavc.checks.verdict import diagnosis_of
from arviz_tavc.diagnostics.joint import confidence_region

_JOINT = ("multi_ess", "worst_ess", "rank", "dof", "n_draws", "volume", "log_volume", "radius")
_MARGINAL = ("mean", "mcse", "ess", "tavc_sd")


def over_draws(results: Mapping[int, xr.Dataset], like: xr.Dataset, prob: float) -> xr.Dataset:
    """Stack the figures of `results`, which are keyed by the length of a chain."""
    rows, n_params = [_figures(result, prob) for result in results.values()], like.sizes["param"]
    variables = {name: ("draw", np.array([row[name] for row in rows])) for name in _JOINT}
    by_param = {
        name: (("draw", "param"), np.reshape([row[name] for row in rows], (-1, n_params)))
        for name in _MARGINAL
    }
    coords = {"draw": np.array(list(results), int), "param": like["param"].values}
    attrs = {"method": like.attrs["method"], "prob": prob, "n_chains": like.attrs["n_chains"]}
    attrs |= diagnosis_of(like).attrs
    return xr.Dataset({**by_param, **variables}, coords, attrs)


def _figures(result: xr.Dataset, prob: float) -> dict[str, np.ndarray]:
    region = confidence_region(result, prob)
    n_draws, sd, tavc_sd = (result[name].values for name in ("n_draws", "sample_sd", "tavc_sd"))
    mcse = np.where(sd > 0, tavc_sd, np.nan) / np.sqrt(n_draws)
    with np.errstate(divide="ignore"):
        ess = (sd / mcse) ** 2
    figures = {name: (result if name in result else region)[name].values for name in _JOINT}
    return figures | {
        "mean": result["sample_mean"].values,
        "mcse": mcse,
        "ess": ess,
        "tavc_sd": tavc_sd,
    }
