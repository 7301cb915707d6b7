"""Telling a finished result from draws, and whether this release can read it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.checks.record import diagnosis_of

FORMAT_VERSION = 1


def is_result(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and {"tavc", "dof", "param_bis"} <= set(data.variables)


def as_of_today(result: xr.Dataset) -> xr.Dataset:
    """Check a `tavc` result, and add what the release that saved it did not record."""
    if result.attrs.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise ValueError("This result was saved by a later arviz_tavc. Upgrade to read it.")
    n_params = result.attrs.get("n_params", result.sizes.get("param"))
    if result["tavc"].shape != (n_params, n_params):
        raise ValueError(
            "This is only a part of a tavc result, and its joint figures are those of the whole. "
            "Call tavc again with var_names or coords."
        )
    for mask in ("left_out", "unanimous"):
        if mask not in result:
            result = result.assign({mask: ("param", np.zeros(result.sizes["param"], bool))})
    return (
        result if "trust" in result.attrs else result.assign_attrs(trust=diagnosis_of(result).trust)
    )


def require_draws(data: Any, caller: str) -> None:
    if is_result(data):
        raise TypeError(f"This is a tavc result already; {caller} needs the draws.")


def refuse_keywords(keywords: Mapping[str, Any]) -> None:
    if keywords:
        raise ValueError(
            f"{', '.join(keywords)} cannot change a finished result. Pass the draws instead."
        )
