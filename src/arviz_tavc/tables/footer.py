"""The lines beneath a table: first whether to believe the run, then how precise it is."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from arviz_tavc.health.verdict import Health
from arviz_tavc.results.columns import Columns

FIGURES_BEGIN = ("Worst direction:", "Multivariate ESS:")


def verdict_lines(health: Health, columns: Columns, labels: np.ndarray, prob: float) -> list[str]:
    cautions = [f"Caution: {message}" for message in health.cautions]
    if health.faults:
        opening = "Unreliable. The error bars may be far off"
        opening += ", and more draws will not mend that." if health.is_lasting else "."
        return [opening, *(f"- {message}" for message in health.warnings), *cautions]
    opening = "Likely reliable." if cautions else "Reliable."
    return [f"{opening} {_precision(columns, labels, prob)}", *cautions]


def _precision(columns: Columns, labels: np.ndarray, prob: float) -> str:
    in_sds = special.stdtrit(columns.dof, (1 + prob) / 2) / np.sqrt(columns.ess)
    worst = int(np.nan_to_num(in_sds).argmax())
    # Rounded up, to one significant digit from 0.03 to 0.1 and likewise in each decade.
    decimals = int(np.ceil(-np.log10(in_sds[worst] / 3)))
    bound = f"±{np.ceil(in_sds[worst] * 10**decimals) / 10**decimals:g} of its sd ({100 * prob:g}%)"
    if columns.usable.sum() == 1:
        return f"The mean of {labels[worst]} is good to {bound}."
    return f"Each mean is good to {bound}; the least precise is {labels[worst]}."


def joint_lines(figures: Mapping[str, Any], health: Health, has_target: bool) -> Iterator[str]:
    if not np.isfinite(figures["worst_ess"]):
        yield "Multivariate ESS: not available"
        return
    yield f"Worst direction: ESS {count(figures['worst_ess'])}, mostly {figures['worst_params']}"
    yield (
        f"Multivariate ESS: {count(figures['multi_ess'])} from {figures['n_draws']:,} draws "
        f"in {figures['rank']} dimension{'s' * (figures['rank'] != 1)}"
    )
    if figures["notes"]:
        yield figures["notes"]
    if has_target:
        target = f"eps = {figures['eps']:g} at {100 * figures['prob']:g}%"
        yield f"Draws still needed for {target}: {_still_needed(figures, health)}"


def _still_needed(figures: Mapping[str, Any], health: Health) -> str:
    extra = figures["extra_draws"]
    if health.is_lasting:
        return "no number will do until the run is mended"
    if health.faults or np.isnan(extra):
        return "unknown until the run is reliable"
    if not extra:
        return "none"
    return f"about {extra:,.0f} ({np.ceil(extra / figures['n_chains']):,.0f} more a chain)"


def count(ess: float) -> str:
    if np.isnan(ess):
        return "not available"
    return f"{ess:,.0f}" if ess >= 10 else f"{ess:.1f}"
