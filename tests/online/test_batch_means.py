"""The streaming estimate against the batch one, and against exact answers."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg
from support import ar1

import arviz_tavc as azt

SETTINGS = [{}, {"method": "bm"}, {"method": "auto"}, {"batch_size": 70}]
every_setting = pytest.mark.parametrize("settings", SETTINGS, ids=str)
DRAWS = ar1([0.9, 0.5, -0.3], chains=3, draws=9001)


def streamed(draws, **settings):
    return azt.OnlineTAVC(**settings).update(draws).result()


def assert_same_figures(actual, expected, rtol=1e-9):
    for name in ("tavc", "sample_cov", "sample_mean", "multi_ess", "worst_ess", "dof", "rank"):
        assert_allclose(actual[name], expected[name], rtol=rtol, err_msg=name)


@pytest.mark.parametrize("batch_size", [None, 1, 50, 400])
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "lugsail"},
        {"method": "bm"},
        {"method": "bm", "lugsail": "zero"},
        {"method": "lugsail", "lugsail": azt.Combination((1.67, -0.33, -0.34), (1, 2, 4))},
    ],
    ids=str,
)
def test_equals_the_batch_estimate_on_unequal_chains(settings, batch_size):
    chains = [DRAWS[0], DRAWS[1, :5003], DRAWS[2, :3000]]
    result = streamed(chains, batch_size=batch_size, **settings)
    expected = azt.tavc(chains, batch_size=result.attrs["batch_size"], **settings)
    assert_same_figures(result, expected)
    assert set(result.variables) == set(expected.variables)
    assert result.attrs["fallback"] == expected.attrs["fallback"]


def test_auto_is_the_batch_one_while_single_draws_are_kept():
    assert_same_figures(streamed(DRAWS[:, :900], method="auto"), azt.tavc(DRAWS[:, :900]), 1e-6)


@every_setting
def test_neither_cuts_nor_order_of_chains_nor_looks_change_a_bit(settings):
    whole, cut = azt.OnlineTAVC(**settings).update(DRAWS), azt.OnlineTAVC(**settings)
    rng = np.random.default_rng(0)
    for chain in (2, 0, 1):
        for draw in DRAWS[chain, :70]:
            cut.update_one(draw, chain=chain)
        for block in np.split(DRAWS[chain, 70:], np.sort(rng.integers(8900, size=30))):
            cut.update(block, chain=chain)
        cut._quiet_result()
    xr.testing.assert_identical(cut.result(), whole.result())
    xr.testing.assert_identical(cut.history(), whole.history())


@every_setting
def test_any_scale_gives_the_same_ess(settings):
    scale = np.array([1e-250, 1e250, 1.0])
    result, plain = streamed(DRAWS * scale, **settings), streamed(DRAWS, **settings)
    assert_allclose(result["multi_ess"], plain["multi_ess"], rtol=1e-8)
    assert_allclose(result["tavc_sd"] / scale, plain["tavc_sd"], rtol=1e-8)


@every_setting
def test_a_mean_of_1e9_standard_deviations_costs_no_digit(settings):
    far = DRAWS + 1e9
    result, near = streamed(far, **settings), streamed(far - 1e9, **settings)
    for name in ("tavc", "sample_cov"):
        assert_allclose(result[name], near[name], atol=1e-10)
    assert_allclose(result["sample_mean"], far[0, 0] + (far - far[0, 0]).mean((0, 1)), rtol=3e-16)


@every_setting
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_constants_and_a_simplex_are_left_out(settings, dtype):
    simplex = np.exp(DRAWS) / np.exp(DRAWS).sum(axis=-1, keepdims=True)
    simplex = simplex.astype(dtype)
    draws = {"w": simplex, "total": simplex.sum(axis=-1), "c": np.full(DRAWS.shape[:2], 0.1)}
    result, free = streamed(draws, **settings), streamed(simplex[..., :2], **settings)
    assert result["rank"] == 2
    assert (result["tavc"][-2:] == 0).all()
    assert_allclose(result["multi_ess"], free["multi_ess"], rtol=1e-3)


@every_setting
@pytest.mark.parametrize("mixing", ["stuck", "disagree"])
@pytest.mark.parametrize("rotated", [False, True])
def test_bad_chains_are_found(settings, mixing, rotated):
    draws = DRAWS.copy()
    draws[1, :, 1] = 1e-30 * draws[1, :, 1] if mixing == "stuck" else draws[1, :, 1] + 3
    if rotated:
        draws = draws @ np.array([[1, 1, 0], [1, -1, 0], [0, 0, 1]])
    with pytest.warns(azt.TAVCWarning, match=rf"{mixing}.*x\[1\]"):
        result = streamed(draws, **settings)
    assert result.attrs["mixing"] == mixing
    if "batch_size" not in settings:
        assert result["worst_ess"] < 50


@every_setting
def test_alternating_and_constant_streams(settings):
    alternating = np.tile([False, True], (2, 5000))
    assert 20_000 < streamed(alternating, **settings)["multi_ess"] < np.inf
    with pytest.warns(azt.TAVCWarning, match="constant"):
        assert np.isnan(streamed(np.ones((2, 500)), **settings)["multi_ess"])


@every_setting
def test_a_chain_that_has_only_begun_holds_nothing_back(settings):
    online = azt.OnlineTAVC(**settings).update(DRAWS[:1])
    before = online.result()
    after = online.update(DRAWS[1, :3], chain=1).result()
    assert after["n_draws"] == 9004
    assert_allclose(after["multi_ess"], before["multi_ess"], rtol=0.01)


@pytest.mark.parametrize("settings", SETTINGS[:3], ids=str)
def test_many_short_chains(settings):
    result = streamed(ar1([0.0, 0.0], chains=300, draws=4), **settings)
    assert_allclose(result["multi_ess"], 1200, rtol=0.3)


def test_a_batch_that_is_not_yet_full_gives_an_unbounded_region():
    with pytest.warns(azt.TAVCWarning, match="Too few draws"):
        result = streamed(DRAWS[:, :100], batch_size=500)
    assert np.isinf(azt.confidence_region(result)["volume"])


def test_walkers_form_one_chain():
    shared = ar1([0.8, 0.3], chains=1, draws=6000, seed=1)
    walkers = shared + ar1([0.0, 0.0], chains=8, draws=6000)
    result = streamed(walkers, ensemble=True)
    size = result.attrs["batch_size"]
    expected = azt.tavc(walkers, method="lugsail", batch_size=size, ensemble=True)
    assert_same_figures(result, expected)


@pytest.mark.parametrize("method", ["lugsail", "auto"])
def test_the_batch_size_suits_a_slow_chain(method):
    process = azt.theory.VAR1([[0.99, 0.0], [0.3, 0.9]])
    runs = process.simulate(100_000, chains=16, random_seed=1)
    estimates = [np.diag(streamed(run[None], method=method)["tavc"]) for run in runs]
    assert_allclose(np.mean(estimates, axis=0), np.diag(process.tavc()), rtol=0.15)


def test_a_growing_lugsail_keeps_above_half_the_plain_estimate():
    draws = ar1([0.95] + [0.0] * 29, chains=1, draws=8000)
    result = streamed(draws)
    size = result.attrs["batch_size"]
    plain, lugsail = (azt.tavc(draws, method=x, batch_size=size)["tavc"] for x in ("bm", "lugsail"))
    before, after = (linalg.eigvalsh(matrix, plain) for matrix in (lugsail, result["tavc"]))
    assert before[0] < 0.5
    assert_allclose(after, before.clip(min=0.5))
    assert "half the plain" in result.attrs["fallback"]


def test_memory_is_logarithmic():
    online, sizes = azt.OnlineTAVC(), []
    for power in range(15, 22, 2):
        online.update(np.random.default_rng(power).normal(size=2**power - online.n_draws))
        sizes.append(len(pickle.dumps(online)))
    gains = np.diff(sizes)  # for each fourfold growth
    assert gains.max() < 1.5 * gains.min() < 64_000


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"method": "obm"}, ValueError, "'lugsail', 'bm', 'auto'"),
        ({"method": "auto", "batch_size": 5}, ValueError, "does not use batch_size"),
        ({"batch_size": "sqrt"}, ValueError, "integer"),
        ({"batch_size": 5, "ensemble": True}, ValueError, "ensemble"),
        ({"window": "parzen"}, TypeError, "Choose from"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        azt.OnlineTAVC(**settings)
