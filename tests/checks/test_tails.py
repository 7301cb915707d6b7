import numpy as np
import pytest
from support import ar1, judged, kinds

import arviz_tavc as azt

SHAPE = (4, 1000, 5)
FINITE = {
    "t with 4": lambda rng: rng.standard_t(4, SHAPE),
    "lognormal": lambda rng: rng.lognormal(size=SHAPE),
    "gamma with a spike at 0": lambda rng: rng.gamma(0.1, size=SHAPE),
    "spike and slab": lambda rng: (
        rng.normal(size=SHAPE) * np.where(rng.random(SHAPE) < 0.05, 1, 0.01)
    ),
    "rare counts": lambda rng: rng.poisson(0.003, SHAPE),
    "small probabilities": lambda rng: 1 / (1 + np.exp(rng.normal(9, 2.5, SHAPE))),
}
INFINITE = {
    "Cauchy": lambda rng: rng.standard_cauchy(SHAPE[:2]),
    "t with 1.3": lambda rng: rng.standard_t(1.3, SHAPE[:2]),
    "inverse gamma": lambda rng: 1 / rng.gamma(1.5, size=SHAPE[:2]),
}


def alarms(draw):
    runs = (judged(azt.mcse, draw(np.random.default_rng(seed)))[1] for seed in range(40))
    return sum(map(bool, runs))


@pytest.mark.parametrize("name", FINITE)
def test_a_finite_variance_is_seldom_doubted(name):
    assert alarms(FINITE[name]) <= 2


@pytest.mark.parametrize("name", INFINITE)
def test_an_infinite_variance_is_nearly_always_seen(name):
    assert alarms(INFINITE[name]) >= 38


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_ratio_is_named_at_any_scale(judge, scale):
    x = ar1([0.3] * 3)
    said = judge({"a": x[..., 0], "ratio": scale * x[..., 1] / x[..., 2]})[1]
    assert "The tails of ratio are" in said
    assert "median" in said
    assert "longer" not in said


def test_it_concerns_means_and_sds_only():
    cauchy = INFINITE["Cauchy"](np.random.default_rng(0))
    assert judged(azt.mcse, cauchy, "sd")[1]
    assert not judged(azt.mcse, cauchy, "median")[1]
    assert not judged(azt.ess, cauchy, "quantile", prob=0.9)[1]


def test_one_wild_draw(judge):
    values = ar1([0.3, 0.3])
    values[2, 700, 1] = -500
    assert "One draw carries most of the variance of x[1]" in judge(values)[1]


def test_a_rare_event_is_a_caution(judge):
    event = np.zeros((4, 1000), bool)
    event[1, 77] = True
    assert kinds(judge({"a": ar1([0.3]), "event": event})[0]) == {"rare": "caution"}


def test_many_of_one_variable_do_not_crowd_out_another():
    rng = np.random.default_rng(0)
    many = np.dstack([rng.standard_cauchy((4, 1000, 30)) ** 3, rng.normal(size=(4, 1000))])
    said = judged(azt.mcse, {"many": many, "lone": rng.standard_t(1.2, (4, 1000))})[1]
    assert "lone" in said


@pytest.mark.parametrize("wild", [1e33, -1e33, 1e200])
def test_a_draw_beside_which_all_others_round_to_one_is_no_rare_event(judge, wild):
    values = np.exp(ar1([0.3, 0.3]))
    values[1, 500, 1] = wild
    result, said = judge(values)
    assert result.attrs["trust"] == "unreliable"
    assert "x[1]" in said
    assert "median" in said


@pytest.mark.parametrize(("count", "wanted"), [(9, {"rare": "caution"}), (11, {})])
def test_an_event_is_rough_under_ten(count, wanted):
    event = np.zeros((4, 1000), bool)
    event.flat[17 : 17 + 350 * count : 350] = True
    assert kinds(azt.mcse(event)) == wanted


def test_a_probability_with_a_long_tail_is_a_caution():
    small = np.random.default_rng(0).lognormal(-12, 3, (4, 1000))
    assert kinds(azt.mcse(0.9 * small / small.max())) == {"rare": "caution"}


@pytest.mark.parametrize("shift", [-1000, 1000])
def test_tails_are_measured_from_the_median(shift):
    values = INFINITE["t with 1.3"](np.random.default_rng(0))
    assert "heavy_tails" in kinds(judged(azt.mcse, values + shift)[0])
