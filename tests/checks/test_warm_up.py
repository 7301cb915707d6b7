"""Leftover warm-up is found, named as the cause, and measured as `burn_in` measures it."""

import re

import numpy as np
import pytest
from scipy import stats
from support import ar1, judged, kinds, streamed, with_stats

import arviz_tavc as azt

NOISE = ar1([0.3])[..., 0]
SHORT = ar1([0.8], 500, 40)
DECAY = np.exp(-np.arange(1000) / 40)


def one_late(draws, by=-60):
    values = NOISE.copy()
    values[2, :draws] += by
    return values


STARTS = {
    "all chains, near": NOISE + 1.5 * DECAY,
    "all chains, far": NOISE + 1e4 * DECAY**4,
    "opposite sides": NOISE + 8 * DECAY * np.array([[1], [-1], [1], [-1]]),
    "one chain, briefly": one_late(5),
    "one chain, for long": one_late(250),
    "a lone chain": NOISE[:1] + 10 * DECAY,
    "many short chains": ar1([0.6], 200, 30) + 0.6 ** np.arange(30)[:, None],
    "many short chains, from the mode": SHORT - SHORT[:, :1] * 0.8 ** np.arange(40)[:, None],
}


@pytest.mark.parametrize("name", STARTS)
def test_it_is_the_one_finding_and_says_what_burn_in_says(name):
    result, said = judged(azt.tavc, STARTS[name])
    assert kinds(result) == {"warm_up": "unreliable"}
    length = int(re.search(r"Drop the first (\d+)", said)[1])
    assert length == azt.burn_in(STARTS[name])
    assert azt.tavc(STARTS[name][:, length:]).attrs["trust"] != "unreliable"


def test_a_late_chain_is_named_with_its_length(judge):
    said = judge(one_late(120))[1]
    assert said.startswith("Chain 2 starts away")
    assert 120 <= int(re.search(r"Drop the first (\d+)", said)[1]) <= 123


def test_it_counts_in_a_variable_that_was_not_selected():
    run = {"a": ar1([0], seed=1)[..., 0], "late": STARTS["all chains, far"]}
    assert (
        "later draws of late. This looks like leftover warm-up"
        in judged(azt.mcse, run, var_names="a")[1]
    )


def test_a_long_stream_finds_it_in_its_means():
    values = ar1([0.3], draws=20_000)[..., 0] + 3 * (np.arange(20_000) < 800)
    length = int(re.search(r"Drop the first (\d+)", judged(streamed, values)[1])[1])
    assert 800 <= length <= 840  # The stream keeps means of 8 draws.


def test_divergences_within_it_are_no_funnel():
    run = with_stats({"x": STARTS["all chains, far"]}, diverging=np.tile(DECAY > 0.5, (4, 1)))
    assert kinds(judged(azt.mcse, run)[0]) == {"warm_up": "unreliable"}


@pytest.mark.parametrize(("energy_shift", "kind"), [(-5, "slow_tail"), (5, "warm_up")])
def test_a_start_at_a_low_energy_is_a_neck(energy_shift, kind):
    energy = ar1([0.3], seed=1)[..., 0]
    energy[2, :60] += energy_shift
    run = with_stats({"tau": np.exp(one_late(60, by=-8) / 4)}, energy=energy)
    assert kinds(judged(azt.mcse, run)[0]) == {kind: "unreliable"}


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize("shape", [(4, 1000), (1, 2000), (128, 20)])
def test_settled_chains_have_none(shape):
    """At the stated rate of 0.005, two alarms in 25 runs have a chance of 0.007."""
    alarms = 0
    for seed in range(25):
        values = ar1([0, 0.5, 0.9, 0.5], *shape, seed)
        values[..., 1] = stats.t(3).ppf(stats.norm.cdf(values[..., 1]))
        values[..., 3] = values[..., 3] > 2.5
        alarms += "warm_up" in kinds(azt.mcse(values))
    assert alarms <= 1


def test_the_chain_is_named_by_its_label():
    said = judged(azt.mcse, with_stats({"x": one_late(50)}), coords={"chain": [1, 2]})[1]
    assert said.startswith("Chain 2 starts")


def test_a_chain_that_ends_just_after_halfway_does_not_hide_it():
    chains = list(NOISE + 10 * (np.arange(1000) < 40))
    assert 40 <= azt.burn_in([*chains[:3], chains[3][:504]]) <= 45


def test_walkers_that_start_in_a_small_ball():
    walkers = 0.5 * ar1([0.5], 1) + ar1([0.5], 16, seed=1)
    assert azt.burn_in(walkers, ensemble=True) == 0
    assert 30 < azt.burn_in(walkers * (1 - DECAY[:, None]), ensemble=True) < 200
