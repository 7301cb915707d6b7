"""The lines beneath a table: first whether to believe the run, then how precise it is."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from arviz_tavc.analysis.statistics import Estimates
from arviz_tavc.checks.verdict import Diagnosis

DIGITS_BEGIN = "Draws needed for"
FIGURES_BEGIN = ("Worst direction:", "Multivariate ESS:", DIGITS_BEGIN)


def verdict_lines(diagnosis: Diagnosis, promise: str) -> list[str]:
    """`promise` is what holds of a reliable run."""
    cautions = [f"Caution: {message}" for message in diagnosis.cautions]
    if diagnosis.faults:
        opening = "Unreliable. The error bars may be far off"
        opening += ", and more draws will not mend that." if diagnosis.is_lasting else "."
        return [opening, *(f"- {message}" for message in diagnosis.warnings), *cautions]
    opening = "Likely reliable." if cautions else "Reliable."
    return [f"{opening} {promise}", *cautions, *diagnosis.notes]


def precision_of_each(found: Estimates, labels: np.ndarray, prob: float, stat: str) -> str:
    in_sds = np.nan_to_num(special.stdtrit(found.dof[0], (1 + prob) / 2) / np.sqrt(found.ess[0]))
    worst, widest = labels[in_sds.argmax()], in_sds.max()
    # A median needs no sd. The share of the draws below it has one of 50 percentiles.
    bound = (
        f"{_rounded_up(widest)} of its sd"
        if stat == "mean"
        else f"{_rounded_up(50 * widest)} percentiles"
    )
    if np.isfinite(found.ess).sum() == 1:
        return f"The {stat} of {worst} is good to ±{bound} ({100 * prob:g}%)."
    return f"Each {stat} is good to ±{bound} ({100 * prob:g}%); the least precise is {worst}."


def _rounded_up(value: float) -> str:
    """To one significant digit, or two if the first is under 3."""
    scale = 10 ** np.ceil(-np.log10(value / 3)) if value else 1
    return f"{np.ceil(value * scale) / scale:g}"


def joint_lines(
    figures: Mapping[str, Any], diagnosis: Diagnosis, has_target: bool
) -> Iterator[str]:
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
        yield f"Draws still needed for {target}: {_still_needed(figures, diagnosis)}"


def _still_needed(figures: Mapping[str, Any], diagnosis: Diagnosis) -> str:
    extra = figures["extra_draws"]
    if diagnosis.is_lasting:
        return "more draws will not help; fix the problems above first"
    if diagnosis.faults or np.isnan(extra):
        return "unknown until the run is reliable"
    if not extra:
        return "none"
    return f"about {extra:,.0f} ({np.ceil(extra / figures['n_chains']):,.0f} more per chain)"


def count(ess: float) -> str:
    if np.isnan(ess):
        return "not available"
    return f"{ess:,.0f}" if ess >= 10 else f"{ess:.1f}"
