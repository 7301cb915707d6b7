import warnings

import numpy as np
import pytest
from scipy import linalg, signal
from support import ar1, labelled, stan_table

import arviz_tavc as azt
from arviz_tavc.blocks.source import Source
from arviz_tavc.estimators import auto
from arviz_tavc.estimators.auto import models
from arviz_tavc.estimators.auto.periodogram import periodogram
from arviz_tavc.estimators.base import Basis, Options

quiet = pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")


def time_of(rho):
    return (1 + np.asarray(rho)) / (1 - np.asarray(rho))


def two_scales(fast, slow, share, chains, draws, seed=0):
    """Return draws, and their autocorrelation times."""
    share = np.asarray(share)
    values = np.sqrt(1 - share) * ar1(fast, chains, draws, seed)
    values += np.sqrt(share) * ar1(slow, chains, draws, seed + 1000)
    return values, (1 - share) * time_of(fast) + share * time_of(slow)


def matrix(values):
    return azt.tavc(labelled(values))["tavc"].values


def times(values):
    return np.isfinite(values[..., 0]).sum() / azt.ess(labelled(values))["x"].values


def rotation(size):
    return np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]


@pytest.fixture
def ragged():
    values = two_scales([0.1, 0.6, -0.4], [0.95] * 3, [0.3, 0, 0.1], 5, 1500)[0] @ rotation(3)
    for chain, length in enumerate([1500, 1203, 1203, 777, 1499]):
        values[chain, length:] = np.nan
    return values


@pytest.fixture(params=["whole chains", "segments", "averages"])
def any_length(request, monkeypatch):
    """Send short chains down the paths of long ones."""
    if request.param != "whole chains":
        monkeypatch.setattr(auto, "_MAX_SEGMENT", 200)
    if request.param == "averages":
        monkeypatch.setattr(auto, "_MIN_AVERAGES", 1000)


def test_each_model_is_its_least_squares_regression():
    size, n_orders = 512, 5
    power = abs(np.fft.rfft(ar1([0.7], 1, size)[0], axis=0)) ** 2 / size
    fits = models.fit(power, size, n_orders)
    acov = np.fft.irfft(power[:, 0])
    past = 3 * size  # the longest tail has died out by then
    gram = linalg.toeplitz(np.resize(acov / acov[0], past + 1))
    for order in range(n_orders):
        for index, decay in enumerate(fits.decays[:-1]):
            regressors = np.eye(past + 1)[1 : order + 2]
            regressors[-1, order + 1 :] = decay ** np.arange(past - order)
            inner, cross = regressors @ gram @ regressors.T, regressors @ gram[0]
            slopes, masses = np.linalg.solve(inner, cross), regressors.sum(axis=1)
            time = (1 - slopes @ cross) / (1 - slopes @ masses) ** 2
            assert fits.innovation[order, index, 0] == pytest.approx(1 - slopes @ cross)
            assert fits.time[order, index, 0] == pytest.approx(time)
            memory = time * masses @ np.linalg.solve(inner, masses)
            assert fits.memory[order, index, 0] == pytest.approx(memory)


def test_one_tail_holds_an_arma_exactly():
    gain = abs(signal.freqz([1, -0.875], [1, -0.97], 2049, include_nyquist=True)[1]) ** 2
    fits = models.fit(gain[:, None], 4096, 2)
    (index,) = np.flatnonzero(fits.decays == 0.875)
    assert fits.variance * fits.time[0, index] == pytest.approx((0.125 / 0.03) ** 2)


def test_periodogram_matches_a_direct_sum():
    values, lengths, rho = ar1([0.8], 3, 300), np.array([300, 170, 9]), 0.75
    found = periodogram(Source.of(values, lengths), np.array([rho]), max_segment=160)
    assert found.size == 150
    expected = 0
    for chain, length in zip(values[..., 0], lengths, strict=True):
        for x in np.split(chain[:length], range(150, length, 150)):
            residuals = np.r_[np.sqrt(1 - rho**2) * x[0], x[1:] - rho * x[:-1]]
            expected += abs(np.fft.rfft(residuals, 150) / np.fft.rfft([1, -rho], 150)) ** 2
    np.testing.assert_allclose(found.power[:, 0], expected / lengths.sum())


@pytest.mark.usefixtures("small_blocks")
def test_averaged_view_holds_each_whole_batch_once():
    values = np.arange(2 * 103.0).reshape(2, 103, 1)
    view = Source.of(values).averaged(8)
    pairs = view.total(lambda b: (b.values[:, 1:] * b.values[:, :-1]).sum(), overlap=1)
    means = values[:, :96].reshape(2, 12, 8).mean(axis=2)
    assert pairs == (means[:, 1:] * means[:, :-1]).sum()


class TestPrepared:
    @pytest.fixture(autouse=True)
    def short_runs_count_as_long(self, monkeypatch):
        monkeypatch.setattr(auto, "_MIN_AVERAGES", 500)

    @pytest.mark.usefixtures("small_blocks")
    @pytest.mark.parametrize("lazy", [False, True])
    def test_same_results_without_reading_the_draws_again(self, lazy, monkeypatch):
        values, lengths = ar1([0.5, 0.9, 0.98], 2, 2200), np.array([2200, 2101])
        source = Source.of(values, lengths)
        if lazy:
            array = pytest.importorskip("dask.array").from_array(values, chunks=(1, 701, 2))
            source = pytest.importorskip("arviz_tavc.blocks.dask_source").DaskSource
            source = source.of(array, lengths)

        def estimates(chains):
            basis = Basis(np.eye(3), np.eye(3), np.ones(3))
            some = chains.select(np.array([0, 2]))
            return auto.joint(chains, basis, Options()).value, auto.marginal(some, Options()).value

        expected, ready = estimates(source), auto._with_averages(source)
        monkeypatch.setattr(source, "total", None)
        for found, wanted in zip(estimates(ready), expected, strict=True):
            np.testing.assert_allclose(found, wanted, 1e-9)

    @pytest.mark.parametrize(("draws", "dtype"), [(400, float), (1000, float), (4000, np.float32)])
    def test_large_averages_are_not_kept(self, draws, dtype):
        source = Source.of(ar1([0.5], 2, draws).astype(dtype))
        assert auto._with_averages(source) is source


@pytest.mark.usefixtures("any_length")
class TestInvariance:
    def test_affine_maps(self, ragged):
        mixing = np.random.default_rng(1).normal(size=(3, 3)) * [1e-3, 1, 1e4]
        before, after = azt.tavc(labelled(ragged)), azt.tavc(labelled(ragged @ mixing + 5))
        np.testing.assert_allclose(after["tavc"], mixing.T @ before["tavc"].values @ mixing, 1e-8)
        assert after["dof"].item() == pytest.approx(before["dof"].item(), rel=1e-8)

    def test_order_of_chains(self, ragged):
        np.testing.assert_allclose(matrix(ragged[[3, 1, 4, 0, 2]]), matrix(ragged), 1e-9)
        np.testing.assert_allclose(times(ragged[[3, 1, 4, 0, 2]]), times(ragged), 1e-9)

    def test_block_edges(self, ragged, request):
        whole = matrix(ragged), times(ragged)
        request.getfixturevalue("small_blocks")
        np.testing.assert_allclose(matrix(ragged), whole[0], 1e-9)
        np.testing.assert_allclose(times(ragged), whole[1], 1e-9)

    def test_dask_chunks(self, ragged):
        pytest.importorskip("dask")
        lazy = labelled(ragged).chunk(chain=2, draw=(301, 3, 696, 500), k=2)
        np.testing.assert_allclose(azt.tavc(lazy)["tavc"], matrix(ragged), 1e-9)

    def test_other_columns(self, ragged):
        np.testing.assert_allclose(times(ragged[..., 1:2]), times(ragged)[1:2], 1e-9)


@pytest.mark.parametrize(
    ("fast", "slow", "share", "chains", "draws", "bias", "spread"),
    [
        pytest.param(0.0, 0.0, 0, 4, 1000, 0.02, 0.055, id="independent"),
        pytest.param(0.9, 0.0, 0, 4, 1000, 0.05, 0.17, id="AR(1)"),
        pytest.param(-0.9, 0.0, 0, 4, 1000, 0.05, 0.17, id="antithetic"),
        pytest.param(0.0, 0.95, 0.1, 4, 2000, 0.1, 0.28, id="slow under fast"),
        pytest.param(0.2, 0.9, 0.2, 100, 80, 0.1, 0.2, id="slow under fast in short chains"),
    ],
)
def test_scalar_times_are_near_the_exact_ones(fast, slow, share, chains, draws, bias, spread):
    values, exact = two_scales([fast] * 200, [slow] * 200, share, chains, draws)
    errors = np.log(times(values) / exact)
    assert abs(errors.mean()) < bias
    assert errors.std() < spread


def test_long_run_is_accurate():
    values, exact = two_scales([0, 0.5, -0.5], [0.98] * 3, [0, 0.1, 0], 1, 500_000)
    np.testing.assert_allclose(np.diag(matrix(values)), exact, rtol=0.1)
    np.testing.assert_allclose(times(values), exact, rtol=0.1)


def test_non_reversible_chain_gets_its_whole_matrix():
    transition = 0.6 * np.eye(3) + 0.6 * np.eye(3, k=1)
    values = np.random.default_rng(0).normal(size=(20, 2000, 3))
    for step in range(1, 2000):
        values[:, step] += values[:, step - 1] @ transition.T
    root = np.linalg.inv(np.eye(3) - transition)
    np.testing.assert_allclose(linalg.eigvalsh(matrix(values), root @ root.T), 1, rtol=0.2)


def test_slow_direction_that_lag_one_does_not_show():
    values, exact = two_scales([0.3] * 5 + [0.13], [0.98] * 6, [0] * 5 + [0.2], 4, 8000)
    result = azt.tavc(labelled(values @ rotation(6)))
    assert result["worst_ess"].item() == pytest.approx(32_000 / exact[-1], rel=0.35)
    assert abs(result["worst_direction"].values @ rotation(6)[-1]) > 0.95


def test_noise_does_not_spread_the_times_of_many_parameters():
    """Noise spreads the lag-1 eigenvalues by about 0.19 each way: up to a time of 5.5."""
    result = azt.tavc(labelled(ar1([0.5] * 100)))
    assert result["multi_ess"].item() == pytest.approx(4000 / 3, rel=0.05)
    assert result["worst_ess"].item() > 0.7 * 4000 / 3


@quiet
@pytest.mark.parametrize(
    ("rho", "draws", "runs"),
    [([0.5, 0.8, 0.9, 0.95], 250, 300), (np.linspace(0, 0.8, 40), 250, 150)],
    ids=["short run", "many parameters"],
)
@pytest.mark.slow
def test_regions_cover(rho, draws, runs):
    """The mean of Gaussian draws is all but independent of the rest, so draw it many times."""
    rng, covered = np.random.default_rng(0), []
    for seed in range(runs):
        region = azt.confidence_region(labelled(ar1(rho, 4, draws, seed)))
        errors = rng.normal(size=(200, len(rho))) * np.sqrt(time_of(rho) / (4 * draws))
        distances = (errors.T * np.linalg.solve(region["cov"].values, errors.T)).sum(axis=0)
        covered.append(np.mean(distances < region["critical_value"].item()))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


@quiet
@pytest.mark.parametrize(
    ("chains", "draws", "offset"), [(4, 1000, 0.25), (2, 1000, 3), (200, 50, 0.3)]
)
def test_offsets_between_chains_raise_the_estimate(chains, draws, offset):
    shifts = offset * np.resize([-1, 1], chains)[:, None, None] * rotation(4)[0]
    values = np.random.default_rng(0).normal(size=(chains, draws, 4)) + shifts
    between = draws * (values.mean(axis=1) @ rotation(4)[0]).var(ddof=1)
    assert between < np.linalg.eigvalsh(matrix(values))[-1] < 4 * between


@quiet
@pytest.mark.parametrize("period", [[0, 1], [0, 1, 0, -1], [0, 0, 1]])
@pytest.mark.parametrize("draws", [12, 1200, 240_000])
def test_periodic_chains_get_a_finite_ess_above_the_draws(period, draws):
    values = np.resize(np.array(period, float), (2, draws, 1))
    for ess in (azt.tavc(labelled(values))["multi_ess"], azt.ess(labelled(values))["x"]):
        assert values.size < ess.item() < 1.01 * values.size**2


def test_any_small_shape_gives_a_positive_definite_matrix():
    rng = np.random.default_rng(0)
    for _ in range(150):
        chains, draws, size = rng.integers(1, 5), rng.integers(4, 30), rng.integers(1, 12)
        values = rng.normal(size=(chains, draws, size))
        values = [values, values.cumsum(axis=1), values.round()][rng.integers(3)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", azt.TAVCWarning)
            result = azt.tavc(labelled(values))
        assert np.linalg.eigvalsh(result["tavc"].values)[-result["rank"].item()] > 0
        assert 0 < result["dof"].item() < chains * draws


@quiet
@pytest.mark.external
def test_chains_in_different_modes_are_worth_a_draw_each(shared):
    tables = [stan_table(shared / "data" / f"mix_output.{chain}.csv") for chain in (1, 2)]
    values = np.stack([table.filter(regex="[^_]$").to_numpy() for table in tables])
    assert 0.9 < azt.tavc(labelled(values))["worst_ess"].item() < 2.1


@quiet
@pytest.mark.parametrize(
    "weights", [np.ones(5), np.ones(13), np.ones(28), np.convolve(np.ones(7), np.ones(7))]
)
def test_an_autocorrelation_that_ends_abruptly(weights):
    noise = np.random.default_rng(0).normal(size=(4, 700, 150))
    draws = signal.lfilter(weights, [1], noise, axis=1)[:, 100:]
    errors = np.log(2400 * azt.mcse(draws)["x"].values ** 2 / weights.sum() ** 2)
    # As good as the sum over the right lags, whose relative variance is 2 / N for each of them.
    assert np.median(abs(errors)) / 0.675 < 1.3 * np.sqrt(2 * (2 * len(weights) - 1) / 2400)
