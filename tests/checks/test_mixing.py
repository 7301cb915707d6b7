"""Warnings about mixing come when they should, and stay away when they should."""

import warnings

import numpy as np
import pytest
from support import ar1

import arviz_tavc as azt


def mixing(values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", azt.TAVCWarning)
        return azt.tavc(values, method="bm", batch_size=4).attrs["mixing"]


@pytest.mark.parametrize(
    ("rho", "chains", "draws"),
    [([0.97], 2, 1000), ([0.5, 0.98], 4, 1000), ([0.9] * 30, 4, 500), ([0.9, 0], 64, 100)],
)
def test_slow_chains_from_one_target_do_not_disagree(rho, chains, draws):
    assert {mixing(ar1(rho, chains, draws, seed)) for seed in range(25)} == {"ok"}


def test_a_small_lasting_offset_is_disagreement():
    values = ar1([0.2, 0.2, 0.2])
    values[0, :, 1] += 0.7
    assert mixing(values) == "disagree"


def test_many_short_chains_that_never_left_their_start():
    values = ar1([0.2, 0.999], chains=200, draws=20)
    with pytest.warns(azt.TAVCWarning, match=r"disagree, most in x\[1\]"):
        azt.ess(values)


def test_rare_events_and_heavy_tails_are_not_stuck_chains():
    rng = np.random.default_rng(0)
    assert mixing(rng.random((4, 1000, 50)) < 0.002) == "ok"
    assert mixing(np.exp(8 * rng.normal(size=(4, 1000, 5)))) == "ok"


def test_one_slow_chain_is_too_short():
    with pytest.warns(azt.TAVCWarning, match=r"too short.*x\[1\]"):
        azt.tavc(ar1([0, 0.995], chains=1))


@pytest.mark.parametrize("chains", [2, 4])
def test_an_offset_that_only_a_combination_shows(chains):
    level, gap = ar1([0.3, 0.3], chains).transpose(2, 0, 1)
    gap[0] += 1
    assert mixing(np.dstack([level, level + 0.01 * gap])) == "disagree"
