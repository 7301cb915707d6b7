"""The verdict that a result has recorded."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from arviz_tavc.health.finding import Finding
from arviz_tavc.health.verdict import Health

_KIND_BY_OPENING = {
    "NaN or infinite": "not_finite",
    "Every parameter is constant": "constant",
    "A chain is stuck": "stuck",
    "The chains disagree": "disagree",
    "The run is too short": "slow",
    "Too few draws": "too_few",
}


def recorded(attrs: Mapping[str, Any]) -> Health:
    return Health(tuple(map(_from_warning, attrs["warnings"].splitlines())))


def health_of(result: xr.Dataset) -> Health:
    return recorded(result.attrs)


def with_findings(result: xr.Dataset, *findings: Finding) -> xr.Dataset:
    return result.assign_attrs(health_of(result).plus(*findings).attrs)


def _from_warning(message: str) -> Finding:
    kinds = (kind for opening, kind in _KIND_BY_OPENING.items() if message.startswith(opening))
    return Finding(next(kinds, "other"), "unreliable", [], message)
