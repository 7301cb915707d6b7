"""Each check on input made by hand, on both sides of the limits that the manual states."""

import numpy as np
import pytest
from support import ar1

from arviz_tavc.analysis.column_stats import column_moments
from arviz_tavc.analysis.marginal import summarise_columns
from arviz_tavc.blocks.source import Source
from arviz_tavc.checks.check_input import NO_COLUMNS, CheckInput, JointSummary, heaviest
from arviz_tavc.checks.input import check_constants
from arviz_tavc.checks.joint import check_deterministics, check_dimensions
from arviz_tavc.checks.mixing import check_mixing
from arviz_tavc.checks.sampler import check_energy, check_tree_depth
from arviz_tavc.checks.thresholds import rank_diagnostics
from arviz_tavc.checks.verdict import Diagnosis, Finding, recorded
from arviz_tavc.inputs.sampler_stats import ChainStats, Energy, RunMetadata

LABELS = np.array(["a", "b[0]", "b[1]"])
NONE, FIRST, LAST = np.zeros(3, bool), np.array([0]), np.array([2])
JOINT = JointSummary(900.0, 500.0, np.array([0, 0, 1.0]), rank=3, dof=100.0, n_columns=3)
SOUND_CHAIN = ChainStats(energy=Energy(0, 0, 100, 0, squares=1, squared_jumps=1))
DRAWS = Source.of(ar1([0] * 3))
RUN = CheckInput(
    lambda: LABELS, summarise_columns(column_moments(DRAWS)), np.full(3, 4000.0), DRAWS
)


def found(check, **fields):
    """Run a check on sound draws, with these fields of the input or of its columns replaced."""
    own = {name: fields.pop(name) for name in RUN.columns._fields if name in fields}
    run = RUN._replace(columns=RUN.columns._replace(**own), **fields)
    return [(x.kind, x.severity, x.parameters, x.passing) for x in check(run)]


def energy_check(run):
    return check_energy(run, rank_diagnostics(run, NO_COLUMNS))


def test_flags_that_never_change():
    flag = np.array([False, False, True])
    beside = {"usable": ~flag, "constant_indicator": flag}
    assert found(check_constants, **beside) == [("unanimous", "caution", ["b[1]"], True)]
    bools = Source.of(np.zeros((4, 9, 3), bool))
    asked = found(check_constants, usable=NONE, constant_indicator=flag, draws=bools)
    assert asked == [("unanimous", "unreliable", ["b[1]"], True)]
    assert found(check_constants, usable=NONE, constant_indicator=flag) == [
        ("constant", "unreliable", LABELS.tolist(), False)
    ]
    assert not found(check_constants)
    assert not found(check_constants, usable=NONE, finite=NONE)


@pytest.mark.parametrize(("leverage", "severity"), [(0.25, "caution"), (0.26, "unreliable")])
def test_curved_parameters_count_by_their_leverage(leverage, severity):
    joint = JOINT._replace(nonlinear=LAST, leverage=leverage)
    assert found(check_deterministics, joint=joint) == [("curved", severity, ["b[1]"], False)]


@pytest.mark.parametrize(
    ("bfmi", "n", "least_ess", "divergent", "wanted"),
    [
        (0.3, 100, 399, (), None),
        (0.29, 99, 399, (), None),
        (0.29, 100, 399, (), ("unreliable", ["b[0]"], True)),
        (0.29, 100, 400, (), ("caution", ["b[0]"], True)),
        (0.29, 100, 399, (5,), ("unreliable", ["b[0]"], False)),
    ],
)
def test_energy(bfmi, n, least_ess, divergent, wanted):
    chain = ChainStats(divergent, energy=Energy(0, 0, n, 0, squares=1, squared_jumps=bfmi))
    fields = {
        "metadata": RunMetadata([SOUND_CHAIN, chain, SOUND_CHAIN]),
        "ess": np.array([np.nan, least_ess, 900]),
    }
    assert found(energy_check, **fields) == ([("energy", *wanted)] if wanted else [])
    assert not found(energy_check, **fields | {"ess": np.full(3, np.nan)})


@pytest.mark.parametrize(("count", "span", "is_noted"), [(200, 1, 0), (201, 1, 1), (201, 2, 0)])
def test_tree_depth_counts_from_a_twentieth(count, span, is_noted):
    fields = {
        "metadata": RunMetadata([ChainStats(at_max_depth=count)]),
        "span": span,
    }
    assert len(found(check_tree_depth, **fields)) == is_noted


def test_too_few_degrees_of_freedom():
    unbounded, wanted = JOINT._replace(dof=2.0), [("too_few", "unreliable", [], True)]
    assert not found(check_dimensions, joint=JOINT._replace(dof=2.01))
    assert found(check_dimensions, joint=unbounded) == wanted
    for cause in ("stuck", "disagreeing"):
        assert not found(check_dimensions, joint=unbounded._replace(**{cause: LAST}))
        assert (
            found(check_dimensions, joint=unbounded._replace(worst_ess=np.nan, **{cause: LAST}))
            == wanted
        )
    crowded = JOINT._replace(multi_ess=np.nan)
    assert found(check_dimensions, joint=crowded) == [("crowded", "caution", [], True)]


def test_too_short_is_an_ess_under_50_that_nothing_else_explains():
    assert not found(check_mixing, ess=np.full(3, 50.0), joint=JOINT._replace(worst_ess=50))
    slow, stuck = ("slow", "unreliable", ["b[1]"], True), ("stuck", "unreliable", ["a"], True)
    assert found(check_mixing, joint=JOINT._replace(worst_ess=49)) == [slow]
    assert found(check_mixing, joint=JOINT._replace(worst_ess=49, stuck=FIRST)) == [stuck]
    first = np.array([True, False, False])
    assert found(check_mixing, ess=np.array([1.0, 50, 49]), stuck=first) == [stuck, slow]
    assert found(check_mixing, ess=np.array([49.0, 50, 9]))[0][2] == ["b[1]", "a"]


def test_the_heaviest_are_at_most_four_and_a_third_of_the_first():
    assert heaviest(np.array([0.1, -0.75, np.nan, 0.25, 0.24, 0.5])).tolist() == [1, 5, 3]
    assert heaviest(np.linspace(0.1, 0.2, 6)).tolist() == [5, 4, 3, 2]


def test_variables_take_turns_in_a_listing():
    labels = np.array(["a[0]", "a[1]", "a[2]", "b[0]", "b[1]", "b[2]", "a[3]", "b[3]"])
    run = RUN._replace(labels=lambda: labels)
    assert run.listing(np.arange(6)).startswith("a[0], b[0], a[1], b[1], a[2]")


def fault(kind, passing=True, severity="unreliable"):
    return Finding(kind, severity, [], f"{kind}.", passing)


def test_more_draws_are_advised_last_and_only_where_they_help():
    assert Diagnosis((fault("slow"), fault("too_few"))).warnings == [
        "slow.",
        "too_few. Run longer.",
    ]
    assert Diagnosis((fault("stuck"),)).warnings == ["stuck. Running longer may help."]
    assert Diagnosis((fault("slow"), fault("copies", False))).warnings == ["slow.", "copies."]


def test_a_note_warns_and_leaves_the_verdict_alone():
    diagnosis = Diagnosis((fault("far_quantile", severity="note"),))
    assert (diagnosis.trust, diagnosis.warnings) == ("ok", ["far_quantile."])


def test_the_warnings_of_release_0_1_tell_what_more_draws_can_mend():
    assert recorded({"warnings": "NaN or infinite draws in a."}).is_lasting
    assert not recorded({"warnings": "The run is too short to estimate its own error."}).is_lasting
