import numpy as np
import pytest
import xarray as xr
from scipy import stats

import arviz_tavc as azt
from arviz_tavc.bounds import regenerative_tavc

CHAIN = azt.theory.FiniteChain([[0.6, 0.4, 0.0], [0.1, 0.6, 0.3], [0.3, 0.0, 0.7]])
OBSERVABLES = np.array([[0.0, 1.0], [1.0, -2.0], [3.0, 0.5]])


def by_definition(chains, marks):
    mean = np.concatenate(chains).mean(axis=0)
    sums = [
        tour.sum(axis=0)
        for chain, begins in zip(chains, marks, strict=True)
        for tour in np.split(chain - mean, np.flatnonzero(begins[1:]) + 1)
    ]
    return sum(np.outer(x, x) for x in sums) / sum(map(len, chains)) * len(sums) / (len(sums) - 1)


@pytest.fixture(scope="module")
def idata():
    return azt.samplers.independence(lambda x: -(x**2) / 2, stats.t(3, 1, 2), random_seed=1)


@pytest.mark.parametrize("rate", [0.04, 0.5, 1])
def test_definition_on_unequal_chains_cut_into_blocks(rate, small_blocks):
    rng = np.random.default_rng(1)
    chains = [rng.normal(size=(n, 3)) for n in (700, 5, 5, 431)]
    marks = [rng.random(len(chain)) < rate for chain in chains]
    np.testing.assert_allclose(
        regenerative_tavc(chains, marks)["tavc"], by_definition(chains, marks)
    )


def test_dask_gives_the_same(idata):
    marks, posterior = idata.sample_stats["regeneration"], idata.posterior["x"]
    lazy = regenerative_tavc(posterior.chunk(chain=3, draw=170), marks.chunk(draw=300))
    xr.testing.assert_allclose(lazy, regenerative_tavc(idata))


def test_an_atom_gives_the_exact_matrix():
    states = CHAIN.simulate(50_000, chains=4, random_seed=2)
    result = regenerative_tavc(states, atom=1, transform=lambda x: OBSERVABLES[x])
    exact = CHAIN.tavc(OBSERVABLES)
    variance = (exact**2 + np.outer(np.diag(exact), np.diag(exact))) / result["dof"].item()
    assert np.all(abs(result["tavc"].values - exact) < 4 * np.sqrt(variance))
    assert result.attrs["n_tours"] == (states[:, :-1] == 1).sum() + 4


def test_every_way_to_name_an_atom():
    states = CHAIN.simulate(500, chains=2, random_seed=3)
    values, marks = OBSERVABLES[states], np.roll(states == 2, 1, axis=1)
    named = {"value": values, "state": states}
    for result in (
        regenerative_tavc(values, atom=OBSERVABLES[2]),
        regenerative_tavc(values, atom=lambda x: x[..., 0] == 3),
        regenerative_tavc(named, atom={"state": 2}, var_names="value"),
        regenerative_tavc(xr.DataArray(values.T, dims=("k", "draw", "chain")), atom=OBSERVABLES[2]),
    ):
        np.testing.assert_allclose(result["tavc"], by_definition(values, marks))


@pytest.mark.parametrize(
    ("selection", "cut"),
    [
        ({"coords": {"chain": [3, 1], "draw": slice(100, None)}}, np.s_[[3, 1], 100:]),
        ({"coords": {"chain": 2}}, np.s_[2:3]),
        ({"transform": lambda x: x.isel(draw=slice(None, None, 2))}, np.s_[:, ::2]),
    ],
)
def test_marks_follow_the_selection(idata, selection, cut):
    x, marks = idata.posterior["x"].values, idata.sample_stats["regeneration"].values
    expected = by_definition(x[cut], marks[cut])
    np.testing.assert_allclose(regenerative_tavc(idata, **selection)["tavc"], expected)
    np.testing.assert_allclose(regenerative_tavc(idata, marks, **selection)["tavc"], expected)
    if "coords" in selection:
        np.testing.assert_allclose(regenerative_tavc(x, marks, **selection)["tavc"], expected)


def test_bare_marks_beside_other_sample_dims(idata):
    x, marks = idata.posterior["x"].values, idata.sample_stats["regeneration"].values
    for values, begins, dims in [(x, marks, ["run", "step"]), (x[0], marks[0], ["step"])]:
        result = regenerative_tavc(xr.DataArray(values, dims=dims), begins, sample_dims=dims)
        np.testing.assert_allclose(result["tavc"], regenerative_tavc(values, begins)["tavc"])


def test_marks_of_the_independence_sampler_give_the_exact_tavc():
    target, proposal = np.array([0.05, 0.1, 0.15, 0.7]), stats.binom(3, 0.4)
    offered = proposal.pmf(np.arange(4))
    moves = offered * np.minimum(1, np.outer(offered / target, target / offered))
    exact = azt.theory.FiniteChain(moves + np.diag(1 - moves.sum(axis=1))).tavc(np.arange(4))
    run = azt.samplers.independence(np.log(target).take, proposal, draws=20_000, random_seed=4)
    result = regenerative_tavc(run)
    assert result["tavc"].item() == pytest.approx(exact, rel=0.16)  # 4 sds over repeated runs


def test_regions_cover():
    runs, mean = 250, CHAIN.mean(OBSERVABLES)
    results = (
        regenerative_tavc(states[None], atom=0, transform=lambda x: OBSERVABLES[x])
        for states in CHAIN.simulate(1000, chains=runs, random_seed=5)
    )
    hits = [azt.contains(azt.confidence_region(result, prob=0.9), mean) for result in results]
    assert np.mean(hits) == pytest.approx(0.9, abs=3 * (0.09 / runs) ** 0.5)


def test_the_result_is_like_tavcs(idata, tmp_path):
    result = regenerative_tavc(idata, transform=lambda d: d.assign(y=1e-200 * d["x"], c=0 * d["x"]))
    assert set(result.variables) == set(azt.tavc(idata).variables)
    assert result["rank"] == 1
    plain = regenerative_tavc(idata)
    ess = 4000 * plain["sample_cov"].item() / plain["tavc"].item()
    assert azt.multi_ess(result)["multi_ess"].item() == pytest.approx(ess)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


def test_a_chain_that_gets_stuck_in_its_last_tour_counts(idata):
    x, marks = idata.posterior["x"].values.copy(), idata.sample_stats["regeneration"].values.copy()
    x[0, 800:], marks[0, 800:] = 3, False
    result = regenerative_tavc(x, marks)
    assert result["tavc"] > 10 * regenerative_tavc(idata)["tavc"]
    assert result["dof"] < 5


def test_few_tours_warn(idata):
    with pytest.warns(azt.TAVCWarning, match="only 12 times"):
        regenerative_tavc(idata, np.tile(np.arange(1000) % 250 == 0, (4, 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass marks"),
        ({"marks": np.ones(8), "atom": 0}, "not both"),
        ({"marks": np.ones(7)}, "one value for each draw"),
        ({"marks": np.arange(8)}, "true at each draw"),
        ({"atom": 0.5}, "No chain regenerates"),
        ({"atom": [0, 1]}, "one draw of x"),
    ],
)
def test_bad_marks(options, message):
    with pytest.raises(ValueError, match=message):
        regenerative_tavc(np.arange(8.0), **options)
