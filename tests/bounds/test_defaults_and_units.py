"""Defaults, units and conditions, each of which a guarantee depends on."""

import math

import numpy as np
import pytest
from support import ar1

from arviz_tavc import bounds
from arviz_tavc.bounds import Convergence, ExponentialTail, RMSEBound, Start


def test_the_defaults_assume_nothing_more():
    assert Start() == Start(density_norm=1, order=math.inf, total_variation=0)
    assert Convergence(rate=0.5).total_variation(3) == 0.125
    assert RMSEBound(tavc=4, c0=0, c1=0, c2=0).rmse(100) == pytest.approx(0.2)
    tail = ExponentialTail.from_drift(lam=0.5, k=2)
    assert tail == ExponentialTail(factor=4, rate=1, threshold=0)
    case = {"n": 50_000, "eps": 1, "rho": 0.5}
    assert tail.probability(**case) == tail.probability(**case, two_sided=False)
    assert tail.probability(**case) < tail.probability(**case, two_sided=True)


def test_a_probability_is_at_most_one():
    assert bounds.hoeffding(1, 0.01, rho=0.9, two_sided=True, start=Start(density_norm=9)) == 1


@pytest.mark.parametrize("mean", [None, 0.3])
def test_hoeffding_in_other_units(mean):
    wanted = bounds.hoeffding(500, 0.1, rho=0.5, mean=mean)
    found = bounds.hoeffding(500, 0.4, rho=0.5, mean=mean and 2 + 4 * mean, limits=(2, 6))
    assert found == pytest.approx(wanted)


def test_a_tail_in_other_units():
    plain, scaled = (ExponentialTail(factor=2, rate=1 / s, threshold=40 * s) for s in (1, 0.1))
    wanted = plain.probability(200_000, 0.8, rho=0)
    assert scaled.probability(200_000, 0.08, rho=0) == pytest.approx(wanted)


def test_the_first_and_last_tours_of_a_drift():
    """Miasojedow's (2011) Theorem 3.11 bounds them from V at the start, and at a regeneration."""
    lam, k, beta = 0.6, 4, 0.5
    surplus = (k - lam - beta) / beta

    def tour(v):
        square = (v + surplus) ** 2 + surplus**2 + (k**2 - lam**2) / beta - 1
        return math.sqrt(square) / (1 - lam)

    bound = RMSEBound.from_drift(lam=lam, k=k, beta=beta, v_start=3, f_norm=1, centred=True)
    assert (bound.c1, bound.c2) == pytest.approx((tour(3), tour(4 / 0.8)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: bounds.rho_from_doeblin(1.01),
        lambda: bounds.hoeffding(9, 0.1, rho=0, limits=(1, 1)),
        lambda: bounds.hoeffding(9, 0.1, rho=0, mean=0),
        lambda: bounds.hoeffding(9, 0.1, rho=0, mean=1),
        lambda: bounds.rho_from_reversible_drift(lam=0, k=1, beta=1),
        lambda: bounds.rho_from_reversible_drift(lam=0.5, k=1, beta=1, overlap=0),
        lambda: bounds.rho_from_double_drift(lam=1, lam_reversed=0.5, k=1, beta=1),
        lambda: bounds.rho_from_double_drift(lam=0.5, lam_reversed=0, k=1, beta=1),
        lambda: RMSEBound.from_drift(lam=0.5, k=2, beta=1, v_start=1, f_norm=1, small_set_mass=1.1),
        lambda: ExponentialTail(factor=0, rate=1),
        lambda: bounds.draws_needed(0.1, rho=0, prob=0.5, start=Start(total_variation=0.5)),
    ],
)
def test_just_beyond_a_condition(call):
    with pytest.raises(ValueError, match="The bound needs"):
        call()


def test_two_steps_need_reversibility():
    with pytest.raises(ValueError, match="reversible=True"):
        bounds.rho_from_doeblin(0.5, steps=2)


def test_an_interval_keeps_what_it_assumed():
    attrs = bounds.interval(ar1([0.5]) > 0, rho=0.5).attrs
    assert (attrs["rho"], attrs["n_chains"], attrs["trust"]) == (0.5, 4, "ok")


@pytest.mark.parametrize("tail", [np.sign, lambda z: z * abs(z)], ids=["light", "heavy"])
def test_the_degrees_of_freedom_of_tours_follow_their_kurtosis(tail):
    """A variance from n terms has a squared relative error of (kurtosis - 1) / n, or 2 / dof."""
    x = tail(np.random.default_rng(0).normal(size=2000))
    kurtosis = np.mean((x - x.mean()) ** 4) / x.var() ** 2
    found = bounds.regenerative_tavc(x, np.ones((1, 2000), bool))["dof"]
    assert found == pytest.approx(min(2 * 2000 / (kurtosis - 1), 1999))
