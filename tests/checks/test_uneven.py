import numpy as np
import pytest
from support import ar1, judged, kinds

import arviz_tavc as azt


def one_odd(change, rho=0.3, chains=4, draws=1000):
    values = ar1([rho] * 3, chains, draws)
    values[..., 1] = change(values[..., 1])
    return values


@pytest.mark.parametrize("factor", [0.1, 0.6, 1.7])
def test_one_chain_has_another_spread(judge, factor):
    result, said = judge(one_odd(lambda x: x * [[1], [1], [1], [factor]]))
    assert "disagree on the spread of x[1]:" in said
    assert result.attrs["mixing"] == "disagree"


def test_one_chain_never_reaches_the_tails(judge):
    def capped(x):
        return np.vstack([x[:3], np.where(abs(x[3:]) > 1.6, 1.4 * np.tanh(x[3:]), x[3:])])

    assert "disagree on the tails of x[1]:" in judge(one_odd(capped, rho=0, draws=4000))[1]


@pytest.mark.parametrize("chains", [1, 4])
def test_a_drift_that_all_chains_share(judge, chains):
    said = judge(one_odd(lambda x: x + np.linspace(0, 1.2, 2000), chains=chains, draws=2000))[1]
    assert "x[1]" in said
    assert "drift" in said


def test_a_wild_value_does_not_hide_a_chain_that_is_apart():
    values = one_odd(lambda x: x + np.array([[0], [0], [0], [1]]))
    values[0, 500, 1] = 1e6
    assert "disagree on the location of x[1]" in judged(azt.mcse, values)[1]
    assert judged(azt.mcse, values, "median")[1]


def test_a_stream_of_means_sees_spread_but_not_speed():
    narrow = ar1([0.3], draws=20_000) * np.array([1, 1, 1, 0.5])[:, None, None]
    slower = np.concatenate([ar1([0], 3, 20_000), ar1([0.8], 1, 20_000, seed=1)])
    found = [judged(azt.OnlineTAVC().update(values).result)[1] for values in (narrow, slower)]
    assert "spread" in found[0]
    assert not found[1]


@pytest.mark.parametrize(
    ("rho", "chains", "draws", "transform"),
    [
        ([0.9] * 200, 4, 1000, None),
        ([0.8] * 50, 2, 1000, np.exp),
        ([0.9] * 20, 1, 3000, None),
        ([0.7] * 20, 32, 200, np.square),
        ([0.9] * 50, 4, 1000, lambda x: x > 1),
    ],
)
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_sound_chains_are_seldom_blamed(rho, chains, draws, transform):
    runs = (azt.ess(ar1(rho, chains, draws, seed), transform=transform) for seed in range(30))
    assert sum(bool({"uneven", "drift"} & set(kinds(run))) for run in runs) <= 1


def test_the_most_uneven_is_named_first_and_only_the_uneven():
    values = ar1([0.3] * 4)
    values[3] *= [0.5, 1, 0.1, 1]
    assert "spread of x[2], x[0]:" in judged(azt.mcse, values)[1]
