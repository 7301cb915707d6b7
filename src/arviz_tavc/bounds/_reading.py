"""What the bounds that take draws share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._keywords import SELECTION_KEYWORDS
from arviz_tavc._messages import check_keywords
from arviz_tavc.checks import check_reading
from arviz_tavc.inputs.draws import Draws, read_draws
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.results.format import FORMAT_VERSION, require_draws


def read_chains(data: Any, keywords: Mapping[str, Any]) -> Draws:
    """Select draws of independent chains, however short."""
    require_draws(data, "this call")
    if keywords.get("ensemble"):
        raise ValueError(
            "This needs independent chains, which walkers are not. Average them into one chain, "
            "with transform=lambda draws: draws.mean('chain')."
        )
    check_keywords(keywords, SELECTION_KEYWORDS)
    return read_draws(data, Selection(**keywords), least_draws=1)


def labelled(
    draws: Draws, columns: Mapping[str, np.ndarray], finite: np.ndarray, **attrs: Any
) -> xr.Dataset:
    """One row a parameter; NaN, with a warning, where its draws are not finite."""
    diagnosis = check_reading(draws, finite)
    diagnosis.warn()
    variables = {name: ("param", np.where(finite, x, np.nan)) for name, x in columns.items()}
    attrs |= {"n_chains": len(draws.source.lengths), "format_version": FORMAT_VERSION}
    attrs |= diagnosis.attrs
    result = xr.Dataset(variables, {"param": draws.layout.labels}, attrs)
    return result.assign(n_draws=draws.source.n_draws)


def is_sound(result: xr.Dataset) -> bool:
    return bool(result.attrs["trust"] != "unreliable")
