"""The guaranteed interval and the median of means."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from arviz_tavc import TAVCWarning, bounds, tavc
from arviz_tavc.theory import FiniteChain

BOUND = bounds.RMSEBound.from_doeblin(0.5, variance=2, reversible=True)


def every_count(n):
    """One chain of n indicators, with a column for each number of ones."""
    return (np.arange(n)[:, None] < np.arange(n + 1))[None]


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_exact_coverage_on_the_least_favourable_chain(rho):
    n, means = 200, np.linspace(0.002, 0.998, 250)[:, None]
    result = bounds.interval(every_count(n), rho=rho, prob=0.9)
    ends_in_0, ends_in_1 = np.zeros((2, len(means), n + 1))
    ends_in_0[:, :1], ends_in_1[:, 1:2] = 1 - means, means
    for _ in range(n - 1):
        fresh = (1 - rho) * (ends_in_0 + ends_in_1)
        ends_in_0 = rho * ends_in_0 + fresh * (1 - means)
        ends_in_1 = np.roll(rho * ends_in_1 + fresh * means, 1, axis=1)
    covers = (result["lower"].values <= means) & (means <= result["upper"].values)
    coverage = ((ends_in_0 + ends_in_1) * covers).sum(axis=1)
    assert 0.9 <= coverage.min() < 0.99


def test_the_ends_are_where_the_sharp_bound_meets_the_risk():
    start, limits = bounds.Start(density_norm=2, total_variation=0.005), (-1, 3)
    values = [np.tile([-1.0, 0.5], 300), np.tile([0.0, 1.0], 200)]
    result = bounds.interval(values, rho=0.6, limits=limits, start=start)
    mean, lower, upper = (result[name].item() for name in ("sample_mean", "lower", "upper"))
    risk = pytest.approx((0.05 - 2 * 0.005) / 2**2 / 2)
    assert mean == pytest.approx(0.05)
    assert bounds.hoeffding(1000, mean - lower, rho=0.6, mean=lower, limits=limits) == risk
    assert bounds.hoeffding(1000, upper - mean, rho=0.6, mean=-upper, limits=(-3, 1)) == risk


def test_an_event_that_never_happened():
    result = bounds.interval({"mu": np.ones((2, 50))}, rho=0, transform=lambda x: x < 0)
    assert result["lower"].item() == 0
    assert result["upper"].sel(param="mu").item() == pytest.approx(1 - 0.025 ** (1 / 100))


def test_an_estimated_rho_is_marked_in_the_result(tmp_path):
    states = FiniteChain([[0.9, 0.1], [0.1, 0.9]]).simulate(20_000, chains=2, random_seed=1)
    rho = bounds.estimate_rho(states)
    assert rho == pytest.approx(0.8, abs=0.03)
    assert rho == bounds.estimate_rho(tavc(states))
    with pytest.warns(TAVCWarning, match="no guarantee"):
        guessed = bounds.interval(states, rho=rho)
    with pytest.warns(TAVCWarning, match="no guarantee"):
        median = bounds.median_of_means(
            states, bound=bounds.RMSEBound.from_gap(rho=rho, variance=1)
        )
    proven = bounds.interval(states, rho=0.8)
    assert [x["guaranteed"].item() for x in (guessed, median, proven)] == [False, False, True]
    for number, result in enumerate([guessed, median, proven]):
        result.to_netcdf(path := tmp_path / f"{number}.nc")
        xr.testing.assert_identical(xr.load_dataset(path), result)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("call", "options"), [(bounds.interval, {"rho": 0}), (bounds.median_of_means, {"bound": BOUND})]
)
def test_a_column_that_is_not_finite_costs_only_itself(call, options, bad):
    values = np.random.default_rng(2).random((3, 20, 2))
    clean = call(values, **options)
    values[0, 3, 1] = bad
    with pytest.warns(TAVCWarning, match=r"x\[1\]"):
        result = call(values, **options)
    np.testing.assert_allclose(result["upper"], [clean["upper"][0], np.nan])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, r"within limits=\(0, 1\).*mu"),
        ({"rho": 1}, ValueError, "rho < 1"),
        ({"start": 0.01}, TypeError, "bounds.Start"),
        ({"method": "bm"}, TypeError, "var_names"),
        ({"ensemble": True}, ValueError, "independent chains"),
    ],
)
def test_interval_refuses(options, error, message):
    with pytest.raises(error, match=message):
        bounds.interval({"mu": np.linspace(0, 2, 9)}, **{"rho": 0} | options)


@pytest.mark.parametrize("prob", [0.5, 0.95, 0.99, 1 - 1e-6, 1 - 1e-12])
def test_the_plan_suffices_and_is_the_cheapest(prob):
    def risk(chains, draws):
        return stats.binom.sf((chains - 1) // 2, chains, min(BOUND.rmse(draws) ** 2 / 0.2**2, 1))

    chains, draws = bounds.median_of_means_plan(0.2, bound=BOUND, prob=prob)
    assert risk(chains, draws) <= 1 - prob
    assert all(risk(m, (chains * draws - 1) // m) > 1 - prob for m in range(1, 150))


def test_following_the_plan_gives_the_error_asked_for():
    plan = bounds.median_of_means_plan(0.2, bound=BOUND, prob=0.999)
    values = np.random.default_rng(3).normal(size=plan)
    values[0] = 1e30
    result = bounds.median_of_means(values, bound=BOUND, prob=0.999)
    assert result["estimate"].item() == pytest.approx(np.median(values.mean(axis=1)))
    assert 0.1999 < (result["upper"] - result["estimate"]).item() <= 0.2


def test_an_even_number_of_unequal_chains():
    bound = bounds.RMSEBound.from_gap(rho=0, variance=1)
    result = bounds.median_of_means([np.zeros(4), np.ones(9)], bound=bound, prob=0.81)
    # Both chains must hit, each with probability 0.9, and the shorter has a root MSE of 1/2.
    assert result["upper"].item() == pytest.approx(0.5 + 0.5 / 0.1**0.5)
