"""No bound is violated on random finite chains, where every probability and error is exact."""

from dataclasses import replace

import numpy as np
import pytest

from arviz_tavc import bounds
from arviz_tavc.theory import FiniteChain

N_CHAINS = 2000
ROUNDING = 1 + 1e-9


def random_chain(rng, reversible):
    """Dense or nearly sparse, quick or lazy; if not reversible, often turning in a circle."""
    size = rng.integers(2, 7)
    weights = rng.gamma(rng.choice([0.2, 1, 5]), size=(size, size)) + 1e-3
    if reversible:
        weights = weights + weights.T
    else:
        weights += rng.choice([0, 10]) * np.roll(np.eye(size), 1, axis=1)
    weights += rng.choice([0, 0, 3, 30]) * np.eye(size)
    return FiniteChain(weights / weights.sum(axis=1, keepdims=True))


@pytest.fixture(scope="module", params=[True, False], ids=["reversible", "not_reversible"])
def reversible(request):
    return request.param


@pytest.fixture(scope="module")
def chains(reversible):
    rng = np.random.default_rng(int(reversible))
    return [random_chain(rng, reversible) for _ in range(N_CHAINS)]


def exact_rmse(chain, values, n):
    """From each state, by the recursion for the first two moments of a sum."""
    centred, first, second = values - chain.mean(values), *np.zeros((2, len(values)))
    for _ in range(n):
        ahead = chain.P @ first
        first, second = centred + ahead, centred**2 + 2 * centred * ahead + chain.P @ second
    return np.sqrt(second) / n


def law_of_sum(chain, values, n):
    """From each state (rows), the law of the sum of n values in 0, 1, 2."""
    law = np.zeros((len(values), 2 * n + 3))
    law[:, 0] = 1
    shifted = (np.arange(len(values))[:, None], np.arange(2 * n + 3) - values[:, None])
    for _ in range(n):
        law = (chain.P @ law)[shifted]
    return law


def doeblin(P):
    return min(P.min(axis=0).sum(), 1)


def random_drift(chain, rng):
    """A function V, a small set and the best constants of the drift of V squared."""
    while True:
        v = 1 + rng.exponential(rng.choice([0.01, 1, 10]), len(chain.P))
        v /= v.min()
        ahead = np.sqrt(chain.P @ v**2)
        small = (ahead >= 0.999 * v) | (rng.random(len(v)) < 0.3)
        if small.any():
            lam = (ahead / v)[~small].max(initial=rng.choice([0, 0.9]))
            return v, small, lam, max(ahead[small].max(), 1)


def exact_constants(chain, values, small, first, n):
    """Theorem 3.3's own constants, from the kernel that has not yet regenerated."""
    surviving = chain.P - np.outer(small, chain.P[small].min(axis=0))
    visits, centred = np.linalg.inv(np.eye(len(values)) - surviving), values - chain.mean(values)
    tour = np.sqrt(np.maximum(visits @ (2 * centred * (visits @ centred) - centred**2), 0))
    c0 = chain.stationary @ visits.sum(axis=1)
    c2 = np.sqrt(np.linalg.matrix_power(chain.P, n)[first] @ tour**2)
    return bounds.RMSEBound(tavc=chain.tavc(values), c0=c0, c1=tour[first], c2=c2)


@pytest.mark.slow
def test_rmse_from_regeneration_and_drift(chains):
    rng = np.random.default_rng(2)
    for chain in chains:
        v, small, lam, k = random_drift(chain, rng)
        values, first, n = v * rng.uniform(-1, 1, len(v)), rng.integers(len(v)), rng.integers(1, 80)
        exact = exact_constants(chain, values, small, first, n)
        assert exact_rmse(chain, values, n)[first] <= exact.rmse(n) * ROUNDING

        drift = {"lam": lam, "k": k, "beta": doeblin(chain.P[small]), "v_start": v[first]}
        loose = bounds.RMSEBound.from_drift(**drift, f_norm=max(abs(values) / v))
        tight = bounds.RMSEBound.from_drift(
            **drift,
            f_norm=max(abs(values - chain.mean(values)) / v),
            centred=True,
            small_set_mass=min(chain.stationary[small].sum(), 1),
        )
        for name in ("tavc", "c0", "c1", "c2"):
            assert getattr(exact, name) <= getattr(tight, name) * ROUNDING
            assert getattr(tight, name) <= getattr(loose, name) * ROUNDING


@pytest.mark.slow
def test_rmse_from_doeblin_and_from_the_gap(chains, reversible):
    rng = np.random.default_rng(3)
    for chain in chains:
        values, n = rng.normal(size=len(chain.P)), rng.integers(1, 80)
        variance, errors = chain.autocovariance(values, 1)[0], exact_rmse(chain, values, n)
        start = rng.dirichlet(np.ones(len(values)))
        for bound in (
            bounds.RMSEBound.from_gap(rho=chain.operator_norm(), variance=variance),
            bounds.RMSEBound.from_doeblin(
                doeblin(chain.P), variance=variance, reversible=reversible
            ),
        ):
            assert chain.tavc(values) <= bound.tavc * ROUNDING
            assert chain.stationary @ errors**2 <= bound.rmse(n) ** 2 * ROUNDING
            moved = replace(bound, density_norm=max(start / chain.stationary))
            assert start @ errors**2 <= moved.rmse(n) ** 2 * ROUNDING


@pytest.mark.slow
def test_tail_probabilities(chains):
    rng, ratios = np.random.default_rng(4), []
    for chain in chains:
        size, n, rho = len(chain.P), rng.integers(1, 100), chain.operator_norm()
        values = rng.permutation([0, 2, *rng.integers(3, size=size - 2)])
        law, mean = law_of_sum(chain, values, n), chain.mean(values)
        errors = np.arange(law.shape[1]) / n - mean
        # An error that can occur exactly is where the tail is greatest beside the bound.
        eps = rng.choice(errors[:-2][errors[:-2] > 1e-9])
        upper, both = law @ (errors >= eps), law @ (abs(errors) >= eps)
        known = {"rho": rho, "mean": mean, "limits": (0, 2)}
        sharp = bounds.hoeffding(n, eps, **known)
        ratios.append(chain.stationary @ upper / sharp)
        assert sharp <= bounds.hoeffding(n, eps, rho=rho, limits=(0, 2)) * ROUNDING

        first, order = rng.dirichlet(np.ones(size)), rng.choice([1.5, 2, 10])
        density = first / chain.stationary
        for start in (
            bounds.Start(density_norm=density.max()),
            bounds.Start(density_norm=chain.mean(density**order) ** (1 / order), order=order),
            bounds.Start(total_variation=abs(first - chain.stationary).sum() / 2),
        ):
            bound = bounds.hoeffding(n, eps, **known, two_sided=True, start=start)
            assert first @ both <= bound * ROUNDING
    assert 0.9 < max(ratios) <= ROUNDING


def test_exponential_tails(chains):
    """Values of 0, 1 and 2 have any tail with P(f > t) below it at t = 1 and t = 2."""
    rng, informative = np.random.default_rng(5), 0
    for chain in chains[:200]:
        values, n = rng.integers(3, size=len(chain.P)), 300
        rate, eps = rng.uniform(3, 30), rng.uniform(0.3, 1.5)
        factor = max(1e-9, *(chain.mean(values >= t) * np.exp(rate * t) for t in (1, 2)))
        law = chain.stationary @ law_of_sum(chain, values, n)
        exact = law @ (abs(np.arange(len(law)) / n - chain.mean(values)) >= eps)
        tail = bounds.ExponentialTail(factor=factor, rate=rate)
        bound = tail.probability(n, eps, rho=chain.operator_norm(), two_sided=True)
        assert exact <= bound * ROUNDING
        informative += bound < 0.5
    assert informative > 40


def test_sources_of_rho(chains, reversible):
    rng = np.random.default_rng(6)
    for chain in chains:
        rho, beta = chain.operator_norm(), doeblin(chain.P)
        assert rho <= bounds.rho_from_doeblin(beta, reversible=reversible) + 1e-12
        assert bounds.rho_from_doeblin(beta) <= np.sqrt(1 - beta**2 / 4)

        v, lam = 1 + rng.exponential(5, len(chain.P)), rng.uniform(0.05, 0.95)
        back = rng.uniform(0.05, 0.99 / lam)
        reversal = chain.P.T * chain.stationary / chain.stationary[:, None]
        k = max(*(chain.P @ v - lam * v), *(reversal @ v - back * v))
        assert rho <= bounds.rho_from_double_drift(
            lam=lam,
            lam_reversed=back,
            k=k,
            beta=lambda r, P=chain.P, v=v: doeblin(P[v <= r]),
        )
        assert chain.mean(v) <= bounds.ExponentialTail.from_drift(lam=lam, k=k).factor


def test_total_variation_and_bias(chains):
    rng = np.random.default_rng(7)
    for chain in chains:
        convergence = bounds.Convergence.from_doeblin(doeblin(chain.P))
        tune, n, values = rng.integers(5), rng.integers(1, 6), rng.uniform(-1, 2, len(chain.P))
        laws = [np.linalg.matrix_power(chain.P, tune + i) - chain.stationary for i in range(n + 1)]
        assert abs(laws[0]).sum(axis=1).max() / 2 <= convergence.total_variation(tune) + 1e-12
        bias = abs(np.mean(laws[1:], axis=0) @ values).max()
        assert bias <= convergence.bias(n, tune=tune, limits=(-1, 2)) + 1e-12
