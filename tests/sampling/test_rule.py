"""The stopping rule, on samplers whose answers are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ar1

import arviz_tavc as azt

DRAWS = ar1([0.8, 0.5, 0.0], draws=12_000)


def stop_of(rule, draws, block=100):
    for start in range(0, draws.shape[1], block):
        if verdict := rule.update(draws[:, start : start + block]):
            break
    return verdict


def test_the_volume_rule_stops_where_theory_says():
    rule = azt.StoppingRule()
    verdict = stop_of(rule, DRAWS)
    assert (verdict.reason, verdict.next_draws) == ("precise", 0)
    assert verdict.multi_ess == rule.result()["multi_ess"] >= azt.min_ess(3)
    assert_allclose(verdict.target_ess, azt.min_ess(3))
    assert_allclose(verdict.n_draws, azt.min_ess(3) * (9 * 3 * 1) ** (1 / 3), rtol=0.15)


@pytest.mark.parametrize(
    ("half_width", "tavc"),
    [(0.04, 9), ({"x": [1, 0.04, 1]}, 3), ({"x[1]": 0.04}, 3), ({"x[0]": 1, "x": 0.04}, 3)],
)
def test_the_width_rule_stops_where_theory_says(half_width, tavc):
    verdict = stop_of(azt.StoppingRule(half_width=half_width), DRAWS)
    assert_allclose(verdict.n_draws, tavc * (1.96 / 0.04) ** 2, rtol=0.25)


def test_both_rules_must_be_met():
    assert azt.StoppingRule(0.5, half_width=0.001).check(DRAWS).reason == "half_width"
    assert azt.StoppingRule(0.001, half_width=0.5).check(DRAWS).reason == "volume"
    assert azt.StoppingRule(0.5, half_width=0.5).check(DRAWS).reason == "precise"


def test_following_next_draws_takes_few_rounds_and_wastes_little():
    rule, n_draws, rounds = azt.StoppingRule(), 200, 1
    while not (verdict := rule.check(DRAWS[:, :n_draws])):
        n_draws, rounds = n_draws + verdict.next_draws, rounds + 1
    assert rounds <= 5
    assert 1 <= azt.multi_ess(DRAWS[:, :n_draws])["multi_ess"] / azt.min_ess(3) < 1.2


def test_check_takes_a_result_and_agrees_with_multi_ess():
    result = azt.tavc(DRAWS[:, :1000])
    verdict = azt.StoppingRule().check(result)
    assert verdict == azt.StoppingRule().check(DRAWS[:, :1000])
    assert verdict.draws_needed == azt.multi_ess(result)["draws_needed"]


def test_one_slow_direction_keeps_it_running():
    draws = ar1([0.99] + [0.0] * 19, draws=2000)
    verdict = azt.StoppingRule(0.1).check(draws)
    assert verdict.multi_ess > azt.min_ess(20, eps=0.1)
    assert verdict.reason == "worst_ess"
    longer = ar1([0.99] + [0.0] * 19, draws=4000)  # an ESS of 80, at which a run is reliable
    assert not azt.StoppingRule(0.1).check(longer)
    assert azt.StoppingRule(0.1, min_worst_ess=50).check(longer)


@pytest.mark.parametrize("shift", [None, 0.6])
def test_it_never_stops_on_stuck_or_disagreeing_chains(shift):
    draws = DRAWS[:, :3000].copy()
    draws[0, :, 2] = 0 if shift is None else draws[0, :, 2] + shift
    rule = azt.StoppingRule(half_width=100, min_worst_ess=0.01, min_draws=2000)
    assert stop_of(rule, draws).reason == rule.check(draws).reason == "mixing"


@pytest.mark.parametrize("settings", [{"eps": 0.2}, {"half_width": 0.2}])
def test_constants_do_not_keep_it_running(settings):
    padded = np.concatenate([DRAWS, np.ones_like(DRAWS), 2 * DRAWS[..., 2:]], axis=-1)
    assert stop_of(azt.StoppingRule(**settings), padded).n_draws <= 2000
    verdict = stop_of(azt.StoppingRule(**settings), np.ones((4, 5000, 2)))
    assert (verdict.reason, verdict.n_draws) == ("constant", 800)


def test_every_chain_needs_min_draws():
    rule = azt.StoppingRule(0.5, min_draws=300)
    assert rule.update(DRAWS[:, :0]).next_draws == 300
    assert rule.update(DRAWS[0, :10], chain="late").reason == "min_draws"
    verdict = rule.update(DRAWS[1], chain="early")
    assert (verdict.reason, verdict.next_draws) == ("min_draws", 290)
    assert rule.update(DRAWS[0, 10:300], chain="late")
    assert rule.check(DRAWS[:, :299]).reason == "min_draws"


def test_too_many_parameters_for_the_draws():
    draws = np.random.default_rng(0).normal(size=(1, 30, 50))
    verdict = azt.StoppingRule(min_draws=4).check(draws)
    assert not verdict
    assert verdict.next_draws >= 30


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")  # the first look is very early
@pytest.mark.slow
def test_coverage_at_the_stopping_time():
    runs, covered = ar1([0.7, 0.2], chains=200, draws=4000, seed=1), 0
    for run in runs:
        rule, n_draws = azt.StoppingRule(0.2), 400
        while not (verdict := rule.check(result := azt.tavc(run[None, :n_draws]))):
            n_draws += verdict.next_draws
        covered += azt.contains(azt.confidence_region(result), [0, 0])
    assert abs(covered / 200 - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"eps": 0}, ValueError, "eps"),
        ({"prob": 95}, ValueError, "prob"),
        ({"half_width": -1}, ValueError, "half_width"),
        ({"half_width": {}}, ValueError, "no variable"),
        ({"half_width": {"x": [1, np.nan, 1]}}, ValueError, "positive"),
        ({"half_width": {"x": [1, 1]}}, ValueError, "2 values"),
        ({"half_width": {"y": 1}}, KeyError, r"x\[0\]"),
        ({"min_draws": 2}, ValueError, "min_draws"),
        ({"draws": 2}, TypeError, "Choose from"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        azt.StoppingRule(**settings).check(DRAWS[:, :300])


def test_digits_end_even_for_a_mean_of_zero():
    draws, rule = 3 * ar1([0.2], draws=100_000), azt.StoppingRule(digits=2)
    early = rule.check(draws[:, :500])
    assert early.reason == "digits"
    assert early.draws_needed == pytest.approx(
        azt.report(draws[:, :500], digits=2).attrs["draws_needed"], abs=1
    )
    assert rule.check(draws).reason == "precise"
    with pytest.raises(ValueError, match="pass all to check"):
        rule.update(draws)
