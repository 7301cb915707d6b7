"""Each term of a guarantee, against a plain transcription: dropping one would make it unsound."""

import math

import numpy as np
import pytest
from scipy import optimize

from arviz_tavc import TAVCWarning, bounds
from arviz_tavc.bounds import Convergence, Estimated, ExponentialTail, RMSEBound, Start
from arviz_tavc.theory import FiniteChain


def clipped_risk(n, eps, rho, factor, rate, threshold, sides):
    def log_risk(cut):
        outside = factor * math.exp(-rate * cut)
        margin = max(eps - outside / rate, 0)
        off = math.exp(-2 * n * (1 - rho) / (1 + rho) * (margin / (2 * cut)) ** 2)
        return math.log(n * outside + sides * off)

    cuts = np.linspace(max(threshold, 0.01), 100, 20_000)
    best = min(cuts, key=log_risk)
    near = (max(best - 0.01, threshold), best + 0.01)
    return math.exp(optimize.minimize_scalar(log_risk, bounds=near).fun)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize(
    "case",
    [
        (20_000, 0.8, 0.3, 2, 1.5, 0),
        (50_000, 3, 0.6, 40, 0.5, 0),
        (200_000, 0.4, 0, 1, 2, 30),
        (2, 4, 0, 3, 1, 0),  # so few draws that the shift of the clipped mean shows
        (1, 3, 0, 1, 1, 0),
    ],
)
def test_the_exponential_tail(case, sides):
    n, eps, rho, factor, rate, threshold = case
    tail = ExponentialTail(factor=factor, rate=rate, threshold=threshold)
    bound = tail.probability(n, eps, rho=rho, two_sided=sides == 2)
    # Its grid of cuts begins a little above a threshold.
    assert 0.9999 < bound / min(clipped_risk(*case, sides), 1) < (1.1 if threshold else 1.002)


def test_the_draws_that_a_tail_needs():
    tail, start = ExponentialTail(factor=2, rate=1.5), Start(total_variation=0.01)
    n = tail.draws_needed(0.5, rho=0.3, prob=0.9, chains=3, start=start)
    risks = [clipped_risk(3 * x, 0.5, 0.3, 2, 1.5, 0, sides=2) for x in (0.995 * n, n)]
    assert risks[0] > 0.1 - 0.03 > risks[1]


def test_convergence_is_attained_by_two_states():
    P = np.array([[0.9, 0.1], [0.3, 0.7]])  # from state 1, its mass is 0.25 + 0.75 * 0.6**n
    excess = [np.linalg.matrix_power(P, n)[1, 1] - 0.25 for n in range(12)]
    bound = Convergence(rate=0.6, factor=0.75)
    assert [bound.total_variation(n) for n in range(12)] == pytest.approx(excess)
    assert bound.bias(8, tune=3, limits=(2, 7)) == pytest.approx(5 * np.mean(excess[4:]))
    assert [bound.tune_needed(x * excess[6]) for x in (0.99, 1.01)] == [7, 6]
    far = Convergence(rate=0.6, factor=50)
    assert (far.total_variation(2), far.bias(1, limits=(0, 3))) == (1, 3)


def test_a_start_in_a_rare_state_pays_its_density():
    # One draw of the state's indicator, which has mass 0.01, is off by 0.99.
    stationary, started = (
        RMSEBound.from_gap(rho=0, variance=0.0099, density_norm=x) for x in (1, 100)
    )
    assert stationary.rmse(1) < 0.99 <= started.rmse(1) < 1
    plain, started = (RMSEBound.from_doeblin(0.5, variance=1, density_norm=x) for x in (1, 9))
    assert started.rmse(50) == pytest.approx(3 * plain.rmse(50))


@pytest.mark.parametrize(("order", "power"), [(math.inf, 1), (3, 2 / 3)])
def test_a_start_costs_what_hoelder_says(order, power):
    start = Start(density_norm=4, order=order, total_variation=0.001)
    stationary = math.exp(-2 * 3000 * 0.05**2 / 3)
    bound = bounds.hoeffding(3000, 0.05, rho=0.5, start=start)
    assert bound == pytest.approx(0.001 + 4 * stationary**power)
    risk = ((0.05 - 2 * 0.001) / 4**2) ** (1 / power)
    exact = math.ceil(math.log(2 / risk) * 3 / (2 * 0.05**2) / 2)
    assert bounds.draws_needed(0.05, rho=0.5, chains=2, start=start) == exact


def test_estimated_limits_are_no_guarantee():
    limits = (Estimated(0), Estimated(1))
    with pytest.warns(TAVCWarning, match="no guarantee"):
        result = bounds.interval(np.tile([0, 1], (2, 50)), rho=0.5, limits=limits)
    assert not result["guaranteed"]
    for call in (
        lambda: bounds.hoeffding(10, 0.1, rho=0.5, limits=limits),
        lambda: bounds.draws_needed(0.1, rho=0.5, limits=limits),
        lambda: Convergence(rate=0.5).bias(10, limits=limits),
    ):
        with pytest.warns(TAVCWarning, match="no guarantee"):
            call()


def test_doeblin_after_several_steps_is_attained():
    P = np.array([[0.9, 0.1], [0.3, 0.7]])
    beta = np.linalg.matrix_power(P, 4).min(axis=0).sum()
    assert bounds.rho_from_doeblin(beta, steps=4, reversible=True) == pytest.approx(0.6)
    with pytest.raises(ValueError, match="reversible=True"):
        bounds.rho_from_doeblin(beta, steps=4)


def test_a_negative_eigenvalue_costs_nothing_if_the_chain_is_reversible():
    walk = FiniteChain([[0, 1, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 1, 0]])
    rho = walk.operator_norm(one_sided=True)
    assert (walk.operator_norm(), rho) == (1, pytest.approx(math.cos(math.pi / 3)))
    law = np.outer(np.arange(41) == 0, walk.stationary)  # of the visits to states 0 and 1 so far
    for _ in range(40):
        law[:, :2] = np.roll(law[:, :2], 1, axis=0)
        law = law @ walk.P
    for visits in (24, 30, 36):
        assert law[visits:].sum() <= bounds.hoeffding(40, visits / 40 - 0.5, rho=rho, mean=0.5)
    assert FiniteChain([[0.1, 0.9], [0.9, 0.1]]).operator_norm(one_sided=True) == pytest.approx(0)
    with pytest.raises(ValueError, match="reversible"):
        FiniteChain(np.roll(np.eye(3), 1, axis=1)).operator_norm(one_sided=True)


@pytest.mark.parametrize(("p", "hold"), [(2 / 3, 2 / 3), (0.8, 0.1), (0.6, 0.02)])
def test_one_drift_gives_the_rate_of_a_reflected_walk(p, hold):
    """It steps down with chance p, and stays at 0 with chance `hold`."""
    P = np.diag([p] * 79, -1) + np.diag([1 - hold] + [1 - p] * 78, 1)
    P[0, 0], P[-1, -1] = hold, 1 - p
    lam, k = 2 * math.sqrt(p * (1 - p)), hold + (1 - hold) * math.sqrt(p / (1 - p))
    rho = bounds.rho_from_reversible_drift(lam=lam, k=k, beta=1, overlap=hold)
    assert FiniteChain(P).operator_norm() <= rho < 1
    if hold == p:
        assert rho == pytest.approx(lam)
    else:
        power = 1 - math.log(k) / math.log(lam)
        assert 1 + 2 * hold / rho == pytest.approx(rho**-power)


def test_one_drift_bounds_random_reversible_chains():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(1500):
        weights = rng.gamma(0.5, size=(4, 4)) * np.outer(*[rng.gamma(1, size=4) + 0.05] * 2)
        weights += weights.T
        P, V = weights / weights.sum(axis=1)[:, None], np.append([1, 1], 1 + rng.gamma(2, size=2))
        lam, floor = (P @ V / V)[2:].max(), P[:2].min(axis=0)
        if lam < 1:
            drift = {"lam": lam, "k": max((P @ V)[:2].max(), 1), "beta": floor.sum()}
            drift |= {"overlap": floor[:2].sum() / floor.sum()}
            drift |= {"positive": np.linalg.eigvals(P).real.min() >= 0}
            gap = 1 - bounds.rho_from_reversible_drift(**drift)
            ratios.append(gap / FiniteChain(P).spectral_gap())
    assert 0.5 < max(ratios) <= 1


@pytest.mark.parametrize("overlap", [1, 0.4])
def test_one_drift_to_a_set_that_is_no_atom(overlap):
    lam, k, beta = 0.7, 3, 0.3
    retry = 1 + math.log((k - beta) / (1 - beta)) / math.log(1 / lam)
    entry = 1 + (overlap < 1) * math.log(k / beta) / math.log(1 / lam)
    drift = {"lam": lam, "k": k, "beta": beta, "overlap": overlap}
    radius = 1 / bounds.rho_from_reversible_drift(**drift, positive=True)
    assert (1 - beta) * radius**retry == pytest.approx(1)
    r = 1 / bounds.rho_from_reversible_drift(**drift)
    assert 1 < r < radius
    assert beta * r**entry / (1 - (1 - beta) * r**retry) == pytest.approx(
        1 + 2 * beta * overlap * r
    )


@pytest.mark.parametrize(
    ("call", "sound", "unsound"),
    [
        (ExponentialTail, {"factor": 0.5, "rate": 0.5}, {"factor": 0, "rate": 0, "threshold": -1}),
        (ExponentialTail.from_drift, {"lam": 0, "k": 1}, {"lam": 1, "k": 0.99}),
        (Convergence, {"rate": 0, "factor": 0.5}, {"rate": 1, "factor": 0}),
        (
            bounds.rho_from_reversible_drift,
            {"lam": 0.5, "k": 1, "beta": 1},
            {"lam": 1, "k": 0.99, "beta": 0, "overlap": 1.01},
        ),
    ],
)
def test_the_edges_of_the_conditions(call, sound, unsound):
    call(**sound)
    for name, value in unsound.items():
        with pytest.raises(ValueError, match="The bound needs"):
            call(**sound | {name: value})


def test_one_draw_outside_the_limits_is_refused():
    with pytest.raises(ValueError, match="within limits"):
        bounds.interval(np.append(np.zeros(99), 1.01), rho=0.5)


def test_the_bias_is_by_default_from_the_first_step():
    assert Convergence(rate=0.5).bias(2) == pytest.approx((0.5 + 0.25) / 2)


def test_the_edges_of_a_start():
    assert Start(order=1.01, total_variation=1).order == 1.01
    for unsound in ({"order": 1}, {"density_norm": 0.99}, {"total_variation": 1.01}):
        with pytest.raises(ValueError, match="The bound needs"):
            Start(**unsound)
