"""A run has one verdict and each parameter one ESS, whichever call asks and whatever it selects."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from support import ar1, judged, kinds, with_stats

import arviz_tavc as azt
from arviz_tavc.inputs.containers import take_group
from arviz_tavc.inputs.draws import read_draws
from arviz_tavc.inputs.selection import Selection

CALLS = (azt.summary, azt.report, azt.tavc, azt.multi_ess, azt.confidence_region, azt.intervals)
A, B = ar1([0, 0]).transpose(2, 0, 1)
GAP = 0.02 * B + np.array([[-0.04], [0.04], [0.04], [-0.04]])
SLOW = ar1([0.995], seed=3)[..., 0]
RUNS = {
    "sound": ({"a": A, "b": B}, "ok"),
    "apart along a combination": ({"a": A + GAP, "b": A - GAP}, "unreliable"),
    "heavy tails": ({"a": A, "ratio": A / B}, "unreliable"),
    "a flag that never changes": ({"a": A, "flag": A > 9}, "caution"),
    "many parameters": ({"x": ar1([0] * 360, draws=400), "slow": SLOW[:, :400]}, "unreliable"),
}


def part(run, draws):
    groups = {
        name: take_group(run, name).isel(draw=draws) for name in ("posterior", "sample_stats")
    }
    return xr.DataTree.from_dict(groups)


@pytest.mark.parametrize("name", RUNS)
def test_all_calls_have_the_same_findings(name):
    draws, trust = RUNS[name]
    attrs = [judged(call, draws)[0].attrs for call in CALLS]
    assert {x["trust"] for x in attrs} == {trust}
    assert len({x["findings"] for x in attrs}) == 1


@pytest.mark.parametrize("seed", range(10))
def test_no_row_of_a_table_is_worse_than_the_worst_direction(seed):
    draws = ar1([0.7] * 3, seed=seed)
    table, ess = azt.summary(draws, round_to="none"), azt.ess(draws)["x"].values
    np.testing.assert_allclose(table["ess_tavc"], ess, rtol=1e-9)
    np.testing.assert_allclose(azt.report(draws).mcse["mean"], table["mcse_tavc"], rtol=1e-9)
    assert table.attrs["worst_ess"] == azt.tavc(draws)["worst_ess"] <= table["ess_tavc"].min()


def test_a_lone_parameter_has_one_ess():
    draws = ar1([0.6])
    result, ess = azt.tavc(draws), azt.ess(draws)["x"].item()
    assert [result["multi_ess"], result["worst_ess"]] == pytest.approx([ess, ess])


@pytest.mark.parametrize(
    "keywords",
    [
        {"var_names": "mu"},
        {"var_names": "~tau"},
        {"var_names": "theta", "coords": {"school": "Choate", "chain": [0, 1, 3]}},
        {"transform": lambda draws: draws["mu"] > 4},
        {"group": "log_likelihood"},
    ],
    ids=["one", "all but one", "coords", "transform", "group"],
)
@pytest.mark.parametrize("call", [azt.tavc, azt.mcse])
def test_a_selection_does_not_hide_a_funnel(call, keywords):
    assert "where tau is small" in judged(call, az.load_arviz_data("centered_eight"), **keywords)[1]


@pytest.mark.parametrize("names", [["mu"], ["mu", "theta"]])
def test_a_selection_does_not_let_a_rule_pass_a_funnel(names):
    run, rule = az.load_arviz_data("centered_eight"), azt.StoppingRule(0.5, var_names=names)
    assert rule.check(run).reason == "unreliable"
    rule.update(part(run, slice(100)))
    assert rule.update(part(run, slice(100, None))).reason == "unreliable"


def test_a_streamed_rule_passes_over_unselected_variables_that_it_cannot_read():
    for other in (np.full_like(A, np.nan), A.astype(str)):
        assert azt.StoppingRule(0.5, var_names="a").update({"a": A, "other": other})


def test_an_unselected_variable_is_named_if_it_mixes_badly_but_not_for_its_tails():
    run = with_stats({"a": A, "ratio": ar1([0], seed=5)[..., 0] / B, "slow": SLOW})
    result = azt.tavc(run, var_names="a")
    assert kinds(result) == {"unselected": "caution"}
    assert "slow" in result.attrs["findings"]
    assert "ratio" not in result.attrs["findings"]
    assert azt.tavc({"a": A, "ratio": A / B}, var_names="a").attrs["trust"] == "ok"


def test_the_rest_is_read_within_a_budget_and_the_smallest_first():
    huge = np.broadcast_to(0.0, (4, 1000, 10**4))
    run = {"huge": huge, "pair": ar1([0, 0]), "a": A, "b": B, "text": A.astype(str)}
    rest = read_draws(run, Selection(var_names="a")).unselected
    assert rest.source.n_params == 500
    assert rest.labels()[:4].tolist() == ["b", "pair[0]", "pair[1]", "huge[0]"]
    assert read_draws({"a": A}, Selection(var_names="a")).unselected is None


def test_many_linear_functions_in_one_variable_count_as_their_rank():
    free = ar1([0.5] * 5)
    result = azt.multi_ess(free @ np.random.default_rng(0).normal(size=(5, 400)))
    assert result["multi_ess"].item() == pytest.approx(
        azt.multi_ess(free)["multi_ess"].item(), rel=0.02
    )
