"""What the bounds that take draws share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import check_keywords, warn
from arviz_tavc.diagnostics import findings
from arviz_tavc.diagnostics.keywords import SELECTION_KEYWORDS
from arviz_tavc.diagnostics.result import FORMAT_VERSION, is_result
from arviz_tavc.draws.reader import Draws, read_draws
from arviz_tavc.draws.selection import Selection


def read_chains(data: Any, keywords: Mapping[str, Any]) -> Draws:
    """Select draws of independent chains, however short."""
    if is_result(data):
        raise TypeError("This is a tavc result; the draws are needed.")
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
    if not finite.all():
        warn(findings.not_finite(draws.layout.labels[~finite]))
    variables = {name: ("param", np.where(finite, x, np.nan)) for name, x in columns.items()}
    attrs |= {"n_chains": len(draws.source.lengths), "format_version": FORMAT_VERSION}
    result = xr.Dataset(variables, {"param": draws.layout.labels}, attrs)
    return result.assign(n_draws=draws.source.n_draws)
