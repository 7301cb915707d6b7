"""The verdict that a result has recorded."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from arviz_tavc.checks.finding import Finding
from arviz_tavc.checks.verdict import Diagnosis

# Results of release 0.1 hold their warnings only.
_KIND_BY_OPENING = {
    "NaN or infinite": "not_finite",
    "Every parameter is constant": "constant",
    "A chain is stuck": "stuck",
    "The chains disagree": "disagree",
    "The run is too short": "slow",
    "Too few draws": "too_few",
}


def recorded(attrs: Mapping[str, Any]) -> Diagnosis:
    if "findings" in attrs:
        return Diagnosis(tuple(Finding(**fields) for fields in json.loads(attrs["findings"])))
    return Diagnosis(tuple(map(_from_warning, attrs.get("warnings", "").splitlines())))


def diagnosis_of(result: xr.Dataset) -> Diagnosis:
    return recorded(result.attrs)


def with_findings(result: xr.Dataset, *findings: Finding) -> xr.Dataset:
    return result.assign_attrs(diagnosis_of(result).plus(*findings).attrs)


def _from_warning(message: str) -> Finding:
    kinds = (kind for opening, kind in _KIND_BY_OPENING.items() if message.startswith(opening))
    kind = next(kinds, "other")
    return Finding(kind, "unreliable", [], message, passing=kind not in ("not_finite", "constant"))
