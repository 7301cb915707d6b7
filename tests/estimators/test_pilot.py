import numpy as np
import pytest
from numpy.testing import assert_allclose

import arviz_tavc as azt
from arviz_tavc.blocks import source
from arviz_tavc.estimators.pilot import extended, pilot_fit
from arviz_tavc.theory import AR


def pilot_of(draws, lengths=None):
    return pilot_fit(source.Source.of(np.atleast_3d(draws), lengths))


def test_lag_moments_and_continuation_are_those_of_the_fitted_process():
    draws = AR((0.3, 0.4)).simulate(2000, chains=2, random_seed=1)
    pilot = pilot_of(draws - draws.mean())
    exact = AR.fit(draws).autocovariance(500)
    assert_allclose(extended(pilot, pilot.autocovariance, 500)[:, 0], exact)
    assert_allclose(pilot.lag_moment(1), 2 * np.arange(500) @ exact)


def test_independent_draws_get_small_batches():
    draws = np.random.default_rng(2).normal(size=(40, 4, 1000))
    assert np.median([azt.tavc(x, method="bm").attrs["batch_size"] for x in draws]) == 1


@pytest.mark.parametrize("keywords", [{}, {"lugsail": "zero"}], ids=str)
def test_a_faint_slow_part_of_a_long_run_is_found(keywords):
    fast, slow = AR(0.3), AR(0.998, sigma=0.006)  # 1% of the variance, 80% of the TAVC
    draws = fast.simulate(10**6, random_seed=3) + slow.simulate(10**6, random_seed=4)
    estimate = azt.tavc(draws, method="bm", **keywords)["tavc"].item()
    assert_allclose(estimate, fast.tavc() + slow.tavc(), rtol=0.3)


def test_a_long_run_of_unequal_chains_does_not_depend_on_block_edges(monkeypatch):
    columns = [AR(phi).simulate(30_000, chains=3, random_seed=5) for phi in (0.5, 0.995)]
    draws, lengths = np.stack(columns, axis=-1), np.array([30_000, 50, 20_011])
    whole = pilot_of(draws, lengths)
    monkeypatch.setattr(source, "BLOCK_VALUES", 700)
    for field, expected in zip(pilot_of(draws, lengths), whole, strict=True):
        assert_allclose(field, expected)
    assert_allclose(whole.lag_moment(1) / whole.tavc, [4 / 3, 199.5], rtol=0.5)


def test_a_run_that_starts_by_sitting_at_its_mean():
    signs = np.repeat(np.random.default_rng(6).permutation([-1.0, 1.0] * 200), 100)
    draws = np.concatenate([np.zeros(20_000), signs])
    with pytest.warns(azt.TAVCWarning, match="Drop the first 20,000"):
        result = azt.tavc(draws, method="bm")
    assert_allclose(result["tavc"], 100 * 2 / 3, rtol=0.4)
