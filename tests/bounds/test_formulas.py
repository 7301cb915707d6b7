"""Equalities, inverses and refusals of the bounds that take constants alone."""

import math
from decimal import Decimal, localcontext
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from arviz_tavc import TAVCWarning, bounds
from arviz_tavc.bounds import Convergence, Estimated, ExponentialTail, RMSEBound, Start
from arviz_tavc.theory import FiniteChain

DRIFT = {"lam": 0.5, "k": 2.0, "beta": 0.25, "v_start": 1.0, "f_norm": 1.0}
DOUBLE_DRIFT = {"lam": 0.5, "lam_reversed": 0.5, "k": 1.0, "beta": 0.5}
LAPLACE = ExponentialTail(factor=1, rate=1)


def two_states(mean, rho):
    return FiniteChain(rho * np.eye(2) + (1 - rho) * np.array([1 - mean, mean]))


@pytest.mark.parametrize("beta", [0.01, 0.4, 1.0])
def test_example_3_30_attains_the_variance_bounds(beta):
    chain = two_states(0.5, 1 - beta)
    exact = pytest.approx(chain.tavc([0, 1]), rel=1e-12)
    assert RMSEBound.from_doeblin(beta, variance=0.25, reversible=True).tavc == exact
    assert RMSEBound.from_gap(rho=1 - chain.spectral_gap(), variance=0.25).tavc == exact
    assert bounds.rho_from_doeblin(beta, reversible=True) == pytest.approx(chain.operator_norm())


def test_equations_3_28_and_3_32():
    beta, n = 0.3, 50
    printed = math.sqrt((2 - beta) / (beta * n)) * (1 + 1 / (beta * n))
    printed += 2 * math.sqrt(2 - beta) / (beta * n)
    bound = RMSEBound.from_doeblin(beta, variance=4, reversible=True)
    assert bound.rmse(n) == pytest.approx(2 * printed)
    assert RMSEBound.from_doeblin(0.75, variance=1).tavc == pytest.approx(5)


def test_drift_is_exact_for_independent_signs():
    bound = RMSEBound.from_drift(lam=0, k=1, beta=1, v_start=1, f_norm=1, centred=True)
    assert bound == RMSEBound(tavc=1, c0=1, c1=1, c2=1)


def test_drift_constants_by_hand():
    bound = RMSEBound.from_drift(**DRIFT)  # π(V) <= 3, π(V²) <= 5, and the norm grows by 4
    assert bound.c0 == pytest.approx(3 + 1.375 / 0.125)
    assert bound.tavc == pytest.approx(16 * (3 * 5 + 20 * 3))
    assert bound.c1**2 == pytest.approx(16 * (1 + 10 + 14 + 50) / 0.25)


def test_example_5_6_has_a_gap_but_no_rho():
    chain = FiniteChain([[0.5, 0.5, 0], [0, 0, 1], [1, 0, 0]])
    with pytest.raises(ValueError, match="rho < 1"):
        bounds.hoeffding(100, 0.1, rho=chain.operator_norm())
    rate, root = 1 - chain.spectral_gap(), np.sqrt(chain.stationary)
    assert rate == pytest.approx(0.5**0.5)
    step = root[:, None] * (chain.P - chain.stationary) / root
    factor = max(np.linalg.norm(np.linalg.matrix_power(step / rate, n), 2) for n in range(200))
    bound = RMSEBound.from_gap(rho=rate, variance=0.25, factor=factor)
    assert bound.tavc == pytest.approx(0.25 * factor * (1 + rate) / (1 - rate))
    assert chain.tavc([1, 0, 0]) < bound.tavc


@pytest.mark.parametrize("rho", [0, 0.3, 0.95])
@pytest.mark.parametrize(("mean", "eps"), [(0.5, 0.1), (0.02, 0.3), (0.9, 0.05)])
def test_the_sharp_rate_is_that_of_two_states(rho, mean, eps):
    rate = two_states(mean, rho).rate_function([0, 1], mean + eps)
    assert bounds.hoeffding(7, eps, rho=rho, mean=mean, log=True) == pytest.approx(-7 * rate)


def test_independent_draws_give_hoeffdings_own_bounds():
    divergence = special.rel_entr([0.3, 0.7], [0.2, 0.8]).sum()
    assert bounds.hoeffding(50, 0.1, rho=0, mean=0.2) == pytest.approx(math.exp(-50 * divergence))
    assert bounds.hoeffding(50, 0.1, rho=0, two_sided=True) == pytest.approx(2 / math.e)
    assert bounds.hoeffding(5, 0.1, rho=0, mean=0.9) == pytest.approx(0.9**5)
    assert bounds.hoeffding(5, 0.2, rho=0, mean=0.9) == 0
    assert bounds.hoeffding(10**12, 0.1, rho=0, log=True) == pytest.approx(-2e10)


@pytest.mark.parametrize("rho", [0, 0.5, 1 - 1e-9])
@pytest.mark.parametrize("mean", [1e-30, 1e-6, 0.3, 1 - 1e-4])
@pytest.mark.parametrize("eps", [1e-12, 1e-7, 5e-5])
def test_rounding_never_strengthens_the_bound(rho, mean, eps):
    found = -bounds.hoeffding(1, eps, rho=rho, mean=mean, log=True)
    with localcontext(prec=100):
        r, p = Decimal(rho), Decimal(mean)
        q, x = 1 - p, p + Decimal(eps)
        root = (1 + 4 * r * x * (1 - x) / (p * q * (1 - r) ** 2)).sqrt()
        exact = x * ((1 - 2 * (1 - x) / (1 + root)) / (p + q * r)).ln()
        exact += (1 - x) * ((1 - 2 * x / (1 + root)) / (q + p * r)).ln()
    assert found <= float(exact) * (1 + 1e-9)
    assert found >= float(exact) - 1e-13 * (1 - rho)


def test_limits_are_a_change_of_units():
    plain = bounds.hoeffding(900, 0.05, rho=0.5, mean=0.2, two_sided=True)
    moved = bounds.hoeffding(900, 0.5, rho=0.5, mean=-1, limits=(-3, 7), two_sided=True)
    assert moved == pytest.approx(plain)


def test_corollary_4_21():
    bound = bounds.hoeffding(3000, 0.1, rho=0.5, start=Start(density_norm=3, order=2))
    assert bound == pytest.approx(3 * math.exp(-10))


@pytest.mark.parametrize("options", [{}, {"mean": 0.1}, {"limits": (-1, 4)}])
@pytest.mark.parametrize("start", [Start(), Start(density_norm=9, order=3, total_variation=0.004)])
@pytest.mark.parametrize("two_sided", [True, False])
def test_draws_needed_is_the_least_that_suffices(options, start, two_sided):
    options = {"rho": 0.7, "start": start, "two_sided": two_sided, **options}
    n = bounds.draws_needed(0.02, prob=0.99, **options)
    assert bounds.hoeffding(n, 0.02, **options) <= 0.01 < bounds.hoeffding(n - 1, 0.02, **options)


def test_every_chain_pays_for_its_start():
    each, joint = (
        Start(density_norm=2, total_variation=0.01),
        Start(density_norm=8, total_variation=0.03),
    )
    total = bounds.draws_needed(0.02, rho=0.7, start=joint)
    assert bounds.draws_needed(0.02, rho=0.7, start=each, chains=3) == math.ceil(total / 3)


def test_the_other_inverses():
    bound = RMSEBound.from_drift(**DRIFT)
    n = bound.draws_needed(0.1, prob=None)
    assert bound.rmse(n) <= 0.1 < bound.rmse(n - 1)
    assert RMSEBound.from_gap(rho=0, variance=1).draws_needed(0.25, prob=0.75) == 64
    n = LAPLACE.draws_needed(0.1, rho=0.5)
    risk = partial(LAPLACE.probability, eps=0.1, rho=0.5, two_sided=True)
    assert risk(n) <= 0.05 < risk(n - 1)
    assert Convergence(rate=0.5, factor=4).tune_needed(0.125) == 5
    assert Convergence(rate=0.5, factor=0.1).tune_needed(0.125) == 0


@pytest.mark.parametrize(("n", "eps"), [(10**3, 3.0), (10**5, 0.3), (10**9, 0.01)])
def test_exponential_tail_lies_between_the_truth_and_corollary_4_30(n, eps):
    cut = np.roots([1, -2 * math.log(n), 0, -4 * n * eps**2]).real.max()
    found = LAPLACE.probability(n, eps, rho=0, log=True)
    truth = stats.gamma(n).logpdf(n * (1 + eps)) + math.log1p(1 / eps)  # above the exact tail
    assert truth < found <= math.log(2) - 2 * n * eps**2 / cut**2
    scaled = ExponentialTail(factor=1, rate=1e-200).probability(n, eps * 1e200, rho=0, log=True)
    assert scaled == pytest.approx(found)


def test_a_tail_is_trusted_only_beyond_its_threshold():
    found = ExponentialTail(factor=1, rate=1, threshold=100).probability(10**5, 1, rho=0, log=True)
    assert found == pytest.approx(-2 * 10**5 / 200**2, rel=0.01)


def test_convergence_is_attained_by_leaving_a_rare_state():
    chain, convergence = two_states(1e-12, 0.8), Convergence.from_doeblin(0.2)
    stays = [np.linalg.matrix_power(chain.P, n)[1, 1] for n in range(10)]
    assert convergence.total_variation(9) == pytest.approx(stays[9])
    assert convergence.bias(6, tune=3) == pytest.approx(np.mean(stays[4:]))


@pytest.mark.parametrize(
    ("back", "rate", "level", "forward", "peak"),
    [(1.5, 0.875, 17.5, 0.55, 11), (0.5, 0.5, 3, 2 / 3, 4)],
)
def test_proposition_5_22_by_hand(back, rate, level, forward, peak):
    least = 0.5**2 / 4 * (1 - forward) / (peak - forward)
    alpha = 1 + math.log((level - least) / (1 - least)) / math.log(1 / rate)
    rho = bounds.rho_from_double_drift(**DOUBLE_DRIFT | {"lam_reversed": back})
    assert 1 - rho == pytest.approx(1 - min(1 / rate, (1 - least) ** (-1 / alpha)) ** -0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: bounds.hoeffding(100, 0.1, rho=x),
        lambda x: bounds.draws_needed(0.1, rho=bounds.rho_from_doeblin(x)),
        lambda x: bounds.hoeffding(
            9, 0.1, rho=bounds.rho_from_double_drift(**DOUBLE_DRIFT | {"lam": x})
        ),
        lambda x: RMSEBound.from_gap(rho=x, variance=1).rmse(10),
        lambda x: RMSEBound.from_doeblin(0.5, variance=x).draws_needed(0.1),
        lambda x: RMSEBound.from_drift(**DRIFT | {"beta": x}).rmse(10),
        lambda x: ExponentialTail.from_drift(lam=x, k=1).probability(10, 1, rho=0),
        lambda x: Convergence.from_doeblin(x).bias(10),
    ],
)
def test_an_estimated_constant_voids_the_guarantee(call):
    with pytest.warns(TAVCWarning, match="no guarantee"):
        estimated = call(Estimated(0.5))
    assert estimated == call(0.5)


@pytest.mark.parametrize(
    ("call", "condition"),
    [
        (partial(bounds.hoeffding, 10, 0.1, rho=1), "0 <= rho < 1"),
        (partial(bounds.hoeffding, 10, 0.1, rho=np.nan), "0 <= rho < 1"),
        (partial(bounds.hoeffding, 10, 0.1, rho="auto"), "0 <= rho < 1"),
        (partial(bounds.hoeffding, 10, -0.1, rho=0), "eps"),
        (partial(bounds.hoeffding, 0, 0.1, rho=0), "n must"),
        (partial(bounds.hoeffding, 10, 0.1, rho=0, mean=2), "mean strictly inside"),
        (partial(bounds.hoeffding, 10, 0.1, rho=0, limits=(0, np.inf)), "finite limits"),
        (partial(bounds.hoeffding, 10, 0.1, rho=0, limits=3), "pair"),
        (partial(bounds.draws_needed, 0.1, rho=0, start=Start(total_variation=0.1)), "warm-up"),
        (partial(bounds.draws_needed, 1e-200, rho=0), "No number of draws"),
        (partial(Start, density_norm=0.5), "density_norm >= 1"),
        (partial(Start, order=1), "order > 1"),
        (partial(RMSEBound, tavc=-1, c0=1, c1=1, c2=1), ">= 0"),
        (partial(RMSEBound.from_gap, rho=0.5, variance=1, factor=0.5), "factor >= 1"),
        (partial(RMSEBound.from_doeblin, 0, variance=1), "0 < beta <= 1"),
        (partial(RMSEBound.from_drift, **DRIFT | {"lam": 1}), "lam < 1"),
        (partial(RMSEBound.from_drift, **DRIFT | {"k": 0.9}), "k >= 1"),
        (partial(RMSEBound.from_drift, **DRIFT, small_set_mass=0.3), "0.333333 <= small_set_mass"),
        (
            partial(bounds.rho_from_double_drift, **DOUBLE_DRIFT | {"lam_reversed": 2}),
            "reversed < 1",
        ),
        (partial(ExponentialTail, factor=1, rate=0), "rate > 0"),
        (partial(ExponentialTail.from_drift, lam=0.5, k=0.1), "k >= 1"),
        (partial(Convergence, rate=1), "rate < 1"),
    ],
)
def test_a_broken_condition_is_named(call, condition):
    with pytest.raises(ValueError, match=condition):
        call()
