"""Whether a run can be believed: the checks, and one verdict from their findings."""

import numpy as np

from arviz_tavc.checks.check_input import CheckInput, ColumnSummary
from arviz_tavc.checks.input import check_constants, check_container
from arviz_tavc.checks.joint import check_deterministics, check_dimensions
from arviz_tavc.checks.mixing import check_mixing, check_unselected
from arviz_tavc.checks.sampler import check_divergences, check_energy, check_tree_depth
from arviz_tavc.checks.tails import check_tails
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.inputs.draws import Draws, side_by_side


def run_checks(selected: CheckInput, unselected: CheckInput | None = None) -> Diagnosis:
    """Run every check, causes before their symptoms.

    A fault of the sampler biases every parameter, so those checks see the whole posterior.
    """
    whole = selected if unselected is None else _joined(selected, unselected)
    findings = (
        *check_container(selected.metadata, selected.labels, selected.columns.finite),
        *check_constants(selected),
        *check_divergences(whole),
        *check_tails(selected),
        *check_mixing(selected),
        *check_energy(whole),
        *check_deterministics(selected),
        *check_dimensions(selected),
        *(() if unselected is None else check_unselected(unselected)),
        *check_tree_depth(whole),
    )
    return Diagnosis(findings)


def check_reading(draws: Draws, finite: np.ndarray) -> Diagnosis:
    """Return the diagnosis of a call that estimates no Monte Carlo error."""
    return Diagnosis(tuple(check_container(draws.metadata, lambda: draws.layout.labels, finite)))


def _joined(first: CheckInput, second: CheckInput) -> CheckInput:
    return first._replace(
        labels=lambda: np.concatenate([first.labels(), second.labels()]),
        columns=ColumnSummary(*map(np.append, first.columns, second.columns)),
        ess=np.append(first.ess, second.ess),
        dof=np.append(first.dof, second.dof),
        draws=side_by_side(first.draws, second.draws),
    )
