"""Chains on which a solver's assumptions fail: it is right, or says that it is not."""

import numpy as np
import pytest
from scipy import stats
from support import ar1, judged

import arviz_tavc as azt
from arviz_tavc.estimators.poisson import tabular
from arviz_tavc.estimators.poisson.problem import Settings

CALLS = {
    "lstd": azt.poisson_tavc,
    "method": lambda x: azt.tavc(x, method="poisson"),
    "lstd stream": lambda x: azt.OnlinePoisson().update(x).result(),
    "sa": lambda x: azt.poisson_tavc(x, "sa"),
    "segments": lambda x: azt.poisson_tavc(x, "segments"),
    "sa stream": lambda x: azt.OnlinePoisson("sa").update(x).result(),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_slow_direction_under_noise_among_forty(name):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    draws = rng.normal(size=(4, 2000, 40))
    draws[..., :1] += 0.7 * ar1([0.93], draws=2000, seed=1)
    result, said = judged(CALLS[name], draws @ rotation)
    ratio = rotation[0] @ result["tavc"].values @ rotation[0] / (1 + 0.49 * 1.93 / 0.07)
    if name.startswith("sa"):
        assert "not Markov" in said
    else:
        assert 0.6 < ratio < 1.5  # 3 standard errors, with a memory of 28 in 8,000 draws
        assert not said


@pytest.mark.parametrize("name", CALLS)
def test_rotation(name):
    turn = 0.97 * np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    process = azt.theory.VAR1(turn)
    result, said = judged(CALLS[name], process.simulate(10_000, chains=4, random_seed=0))
    is_right = np.allclose(np.diag(result["tavc"]), np.diag(process.tavc()), rtol=0.5)
    assert is_right or ("times smaller" in said and name.startswith("sa"))
    assert not (is_right and said)


@pytest.mark.parametrize(("states", "chance"), [(5, 0.8), (12, 0.7)])
def test_segments_follow_a_cycle_to_its_end(states, chance):
    identity = np.eye(states)
    chain = azt.theory.FiniteChain((1 - chance) * identity + chance * np.roll(identity, 1, axis=1))
    g = np.sin(2 * np.pi * np.arange(states) / states)
    visits = chain.simulate(50_000, chains=2, random_seed=0)
    result = azt.poisson_tavc(visits, "segments", transform=lambda x: g[x])
    assert result["tavc"].item() == pytest.approx(chain.tavc(g), rel=0.3)  # 3 errors at lag 250


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize("place", [0, -1])
@pytest.mark.parametrize("height", [60, 1e6])
@pytest.mark.parametrize("name", ["lstd", "lstd stream"])
def test_a_spike_at_the_end_of_a_chain_counts(name, place, height):
    draws = ar1([0, 0])
    draws[2, place, 0] = height
    result = CALLS[name](draws)
    assert result["tavc"].values[0, 0] > 0.9 * draws[..., 0].var()


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize("solver", ["lstd", "sa", "segments"])
@pytest.mark.slow
def test_the_degrees_of_freedom_are_those_of_the_spread(solver):
    runs = ar1([0.6] * 300, chains=1, draws=3000).transpose(2, 0, 1)
    results = [azt.poisson_tavc(run, solver) for run in runs]
    assert sum(x.attrs["trust"] != "ok" for x in results) <= 4
    spread = stats.iqr([np.log(x["tavc"].item()) for x in results], scale="normal")
    dof = np.median([x["dof"].item() for x in results])
    # The ratio has an error of 13%. The horizon's formula errs on the safe side.
    assert (0.5 if solver == "segments" else 0.65) < dof * spread**2 / 2 < 1.4


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_lagged_features_cost_the_degrees_of_freedom_that_their_noise_does():
    runs = ar1([0.3] * 300, chains=1, draws=3000).transpose(2, 0, 1)
    results = [azt.poisson_tavc(run, basis="lagged", basis_size=8) for run in runs]
    spread = np.std([np.log(x["tavc"].item()) for x in results])
    assert np.median([x["dof"] for x in results]) * spread**2 / 2 == pytest.approx(1, abs=0.25)


def test_a_table_is_no_more_precise_than_the_linear_solution():
    estimate = tabular.sa_estimate(np.array([[0.5]]), np.array([[7.0]]), 3000, Settings("sa"), {})
    assert estimate.dof == pytest.approx(3000 / (1 + 2 * 7))
