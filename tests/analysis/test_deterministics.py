"""Deterministics are left out of the joint estimates, and true directions never are."""

import numpy as np
import pytest
from scipy import special
from support import ar1, judged, kinds, labelled, streamed, through_netcdf

import arviz_tavc as azt

RNG = np.random.default_rng(0)
DESIGN = np.c_[np.ones(60), RNG.normal(size=(60, 2))]
B = 0.5 + 0.25 * ar1([0.2, 0.7, 0.4])
P = special.expit(B @ DESIGN.T)
Z, TAU = ar1([0.1] * 40, seed=1), np.exp(0.4 * ar1([0.6], seed=2))

FUNCTIONS = {
    "probabilities": ({"b": B}, P),
    "float32": ({"b": B.astype("f4")}, P.astype("f4")),
    "odds ratios": ({"b": B}, np.exp(B)),
    "a line": ({"b": B}, B @ DESIGN.T),
    "a line in 5 decimals": ({"b": B.round(5)}, (B @ DESIGN.T).round(5)),
    "one contrast": ({"b": B}, B[..., 0] - B[..., 1]),
    "a ratio": ({"b": B}, B[..., 0] / (1 + B[..., 1])),
    "a growth curve": ({"b": B}, B[..., :1] - B[..., 1:2] * np.exp(-B[..., 2:] * np.arange(9) / 3)),
    "non-centred effects": ({"tau": TAU, "z": Z}, 3 + TAU * Z),
    "a non-centred walk": ({"tau": TAU, "z": Z}, TAU * Z.cumsum(axis=-1)),
}


@pytest.mark.parametrize("call", [azt.tavc, streamed])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_adding_one_changes_no_joint_figure(name, call):
    free, values = FUNCTIONS[name]
    alone, both = call(free), call(free | {"f": values})
    n_free = alone.sizes["param"]
    for figure in ("multi_ess", "worst_ess", "rank", "dof", "log_det_tavc"):
        assert both[figure].item() == pytest.approx(alone[figure].item(), rel=1e-6)
    assert both["left_out"].values.tolist() == (np.arange(both.sizes["param"]) >= n_free).tolist()
    assert both.attrs["notes"].startswith("f is determined by the others")
    assert not both["worst_loading"][n_free:].any()
    np.testing.assert_allclose(both["tavc"][:n_free, :n_free], alone["tavc"], 1e-6, 1e-9)


def test_the_order_and_the_grouping_of_variables_hardly_matter():
    expected = azt.tavc(B)["multi_ess"].item()
    assert azt.tavc({"p": P, "b": B})["multi_ess"].item() == pytest.approx(expected)
    for data in (np.dstack([B, P]), {"p": P}):
        result = azt.tavc(data)
        assert result["rank"] == 3
        assert result["multi_ess"].item() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    "values",
    [
        np.dstack([Z[..., 0], Z[..., 0] + np.sqrt(2e-4) * Z[..., 1]]),
        ar1([0.2] * 150).cumsum(axis=-1),
        RNG.standard_t(5, (4, 1000, 80)).cumsum(axis=-1),
        np.dstack([TAU, Z[..., :1] + 0.2 * TAU * Z[..., 1:]]),
        np.dstack([Z[..., 0], 2 * Z[..., 0] + (Z[..., 0] ** 2 + Z[..., 1]) / 2]),
    ],
    ids=["correlation of 0.9999", "random walk", "heavy steps", "centred effects", "banana"],
)
def test_ill_conditioned_posteriors_keep_every_dimension(values):
    for data in (values, {"first": values[..., 0], "rest": values[..., 1:]}):
        result = azt.tavc(data)
        assert result["rank"] == values.shape[2]
        assert not result["left_out"].any()


def test_followers_keep_their_own_errors():
    result = azt.tavc({"b": B, "p": P})
    np.testing.assert_allclose(result["tavc_sd"][3:] / np.sqrt(4000), azt.mcse(P)["x"])
    np.testing.assert_allclose(result["sample_cov"], np.cov(np.dstack([B, P]).reshape(4000, -1).T))
    assert np.linalg.eigvalsh(result["tavc_corr"])[0] > -1e-9
    stream = streamed({"b": B, "p": P})
    np.testing.assert_allclose(stream["tavc_sd"], result["tavc_sd"], rtol=1e-6)


def exact_means():
    nodes, weights = special.roots_hermitenorm(40)
    logits = 0.5 * DESIGN.sum(axis=1) + 0.25 * np.linalg.norm(DESIGN, axis=1) * nodes[:, None]
    return {"b": np.full(3, 0.5), "p": weights @ special.expit(logits) / weights.sum()}


@pytest.mark.slow
def test_regions_cover_the_full_point():
    covered = 0
    for seed in range(150):
        b = 0.5 + 0.25 * ar1([0.2, 0.7, 0.4], draws=500, seed=seed)
        region = azt.confidence_region({"b": b, "p": special.expit(b @ DESIGN.T)})
        covered += azt.contains(region, exact_means())
    assert abs(covered / 150 - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 150)


def test_contains_does_not_ignore_followers(tmp_path):
    region = through_netcdf(azt.confidence_region({"b": B, "p": P, "s": B.sum(-1)}), tmp_path)
    center, mcse = region["center"].values, region["mcse"].values
    assert azt.contains(region, center)
    for place, errors, inside in ((10, 2, True), (10, 6, False), (-1, 0.5, False)):
        assert azt.contains(region, center + errors * mcse * np.eye(len(mcse))[place]) == inside


def test_named_methods_keep_their_numbers_and_warn():
    data = {"b": B, "p": P[..., :20]}
    result, said = judged(azt.tavc, data, method="bm", batch_size=10)
    assert "The joint estimates count p, which" in said
    assert result["rank"] > 15
    batches = np.dstack(list(data.values())).reshape(400, 10, -1).mean(axis=1)
    np.testing.assert_allclose(result["tavc"], 10 * np.cov(batches.T), rtol=1e-6, atol=1e-9)
    mild = azt.tavc({"b": B, "odds": np.exp(B)}, method="bm")
    assert kinds(mild) == {"curved": "caution"}
    assert azt.tavc({"b": B, "line": B @ DESIGN.T}, method="bm").attrs["trust"] == "ok"


def test_dask_finds_the_same():
    data = labelled(B, "b").assign(p=(("chain", "draw", "case"), P))
    np.testing.assert_allclose(azt.tavc(data.chunk(draw=300))["tavc"], azt.tavc(data)["tavc"], 1e-6)


def test_fitted_values_do_not_end_a_run_early():
    b = 0.5 + 0.25 * ar1([0.9] * 3, draws=15_000)
    data = {"b": b, "p": special.expit(b @ DESIGN.T)}
    for look in (azt.StoppingRule().check, azt.StoppingRule().update):
        verdict = look(data)
        assert verdict.reason == "volume"
        assert verdict.multi_ess == pytest.approx(60_000 / 19, rel=0.15)
