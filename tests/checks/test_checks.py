"""Each check on evidence made by hand, on both sides of the limits that the manual states."""

import numpy as np
import pytest
from support import ar1

from arviz_tavc.blocks.source import Source
from arviz_tavc.checks import constant, curved, energy, too_few, too_short, tree_depth
from arviz_tavc.checks.evidence import NO_COLUMNS, Close, Evidence, Joint, Screen, heaviest
from arviz_tavc.checks.finding import Finding
from arviz_tavc.checks.record import recorded
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.inputs.sampler_stats import ChainStats, Energy, RunMetadata

LABELS = np.array(["a", "b[0]", "b[1]"])
ALL, NONE, LAST = np.ones(3, bool), np.zeros(3, bool), np.array([2])
JOINT = Joint(4000, 3, 3, 100.0, 500.0, LAST, NO_COLUMNS, 0.0, 900.0)
CLOSE = Close(Source.of(ar1([0] * 3)), Screen(*np.zeros((3, 3))))


def found(check, **fields):
    run = Evidence(lambda: LABELS, ALL, ALL)._replace(**fields)
    return [(x.kind, x.severity, x.parameters, x.passing) for x in check.check(run)]


def test_flags_that_never_change():
    beside = {"usable": np.array([True, True, False]), "unanimous": LAST}
    assert found(constant, **beside) == [("unanimous", "caution", ["b[1]"], True)]
    asked = found(constant, usable=NONE, unanimous=LAST, asks_probability=True)
    assert asked == [("unanimous", "unreliable", ["b[1]"], True)]
    assert found(constant, usable=NONE, unanimous=LAST) == [
        ("constant", "unreliable", LABELS.tolist(), False)
    ]
    assert not found(constant)
    assert not found(constant, usable=NONE, finite=NONE)


@pytest.mark.parametrize(("leverage", "severity"), [(0.25, "caution"), (0.26, "unreliable")])
def test_curved_parameters_count_by_their_leverage(leverage, severity):
    joint = JOINT._replace(curved=LAST, leverage=leverage)
    assert found(curved, joint=joint) == [("curved", severity, ["b[1]"], False)]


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
    fields = {"metadata": RunMetadata([chain]), "ess": np.array([np.nan, least_ess, 900])}
    assert found(energy, **fields) == ([("energy", *wanted)] if wanted else [])
    assert not found(energy, **fields, usable=NONE)


@pytest.mark.parametrize(("count", "span", "is_noted"), [(200, 1, 0), (201, 1, 1), (201, 2, 0)])
def test_tree_depth_counts_from_a_twentieth(count, span, is_noted):
    fields = {
        "metadata": RunMetadata([ChainStats(at_max_depth=count)]),
        "close": CLOSE._replace(span=span),
    }
    assert len(found(tree_depth, **fields)) == is_noted


def test_too_few_degrees_of_freedom():
    unbounded, wanted = JOINT._replace(dof=2.0), [("too_few", "unreliable", [], True)]
    assert not found(too_few, joint=JOINT._replace(dof=2.01))
    assert found(too_few, joint=unbounded) == wanted
    for cause in ("stuck", "disagreeing"):
        assert not found(too_few, joint=unbounded, **{cause: LAST})
        assert found(too_few, joint=unbounded._replace(worst_ess=np.nan), **{cause: LAST}) == wanted
    crowded = JOINT._replace(multi_ess=np.nan)
    assert found(too_few, joint=crowded) == [("crowded", "caution", [], True)]


def test_too_short_is_an_ess_under_50_that_nothing_else_explains():
    assert not found(too_short, ess=np.full(3, 50.0), joint=JOINT._replace(worst_ess=50))
    slow = [("slow", "unreliable", ["b[1]"], True)]
    assert found(too_short, joint=JOINT._replace(worst_ess=49)) == slow
    assert not found(too_short, joint=JOINT._replace(worst_ess=49), stuck=np.array([0]))
    assert found(too_short, ess=np.array([1.0, 50, 49]), stuck=np.array([0])) == slow
    assert found(too_short, ess=np.array([49.0, 50, 9]))[0][2] == ["b[1]", "a"]


def test_the_heaviest_are_at_most_four_and_a_third_of_the_first():
    assert heaviest(np.array([0.1, -0.75, np.nan, 0.25, 0.24, 0.5])).tolist() == [1, 5, 3]
    assert heaviest(np.linspace(0.1, 0.2, 6)).tolist() == [5, 4, 3, 2]


def test_variables_take_turns_in_a_listing():
    labels = np.array(["a[0]", "a[1]", "a[2]", "b[0]", "b[1]", "b[2]", "a[3]", "b[3]"])
    run = Evidence(lambda: labels, ALL, ALL)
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


def test_a_second_look_adds_only_new_faults():
    mild, grave = fault("divergences", severity="caution"), fault("divergences")
    assert Diagnosis((mild,)).joined(Diagnosis((grave,))).findings == (grave,)
    assert Diagnosis((grave,)).joined(Diagnosis((grave, mild))).findings == (grave,)
    assert not Diagnosis().joined(Diagnosis((mild,))).findings
    assert Diagnosis().joined(Diagnosis((fault("slow"),))).mixing == "slow"
    assert Diagnosis((fault("stuck"),)).joined(Diagnosis((fault("slow"),))).findings == (
        fault("stuck"),
    )


def test_the_warnings_of_release_0_1_tell_what_more_draws_can_mend():
    assert recorded({"warnings": "NaN or infinite draws in a."}).is_lasting
    assert not recorded({"warnings": "The run is too short to estimate its own error."}).is_lasting
