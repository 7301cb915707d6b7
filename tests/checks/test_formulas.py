"""The statistics behind the checks, against SciPy and exact values."""

import numpy as np
import pytest
from scipy import stats
from support import ar1

from arviz_tavc.analysis import mixing
from arviz_tavc.analysis.column_stats import column_moments
from arviz_tavc.analysis.covariance import sample_covariance
from arviz_tavc.analysis.marginal import summarise_columns
from arviz_tavc.blocks.source import Source
from arviz_tavc.checks import sampler, tails
from arviz_tavc.checks.check_input import CheckInput
from arviz_tavc.checks.verdict import Diagnosis, Finding
from arviz_tavc.diagnostics.function import _judge_function
from arviz_tavc.estimators.split_chains import analyse_variance
from arviz_tavc.inputs.sampler_stats import ChainStats, RunMetadata


def exact_quantiles(law, n=20_000):
    return law.ppf((np.arange(n) + 0.5) / n)[:, None]


@pytest.mark.parametrize("index", [0.25, 0.5, 1])
def test_hill_finds_the_index_of_a_pareto(index):
    found = tails._hill(exact_quantiles(stats.pareto(1 / index)), 400)
    assert found.item() == pytest.approx(index, rel=0.005)


@pytest.mark.parametrize("shape", [-0.5, 0, 0.3])
def test_the_shape_of_a_generalised_pareto(shape):
    found = tails._pareto_shape(exact_quantiles(stats.genpareto(shape, scale=7)))
    assert found.item() == pytest.approx(shape, abs=0.005)


@pytest.mark.parametrize(
    ("tail", "n_searched", "is_heavy"),
    [(1.95, 1, False), (1.8, 1, True), (1.8, 1000, False), (1.6, 1000, True)],
)
def test_the_limit_on_the_tail_index_rises_with_the_search(tail, n_searched, is_heavy):
    """With 189 draws in the tail it is 1 / 1.86 for one parameter, and 1 / 1.66 for a thousand."""
    distances = exact_quantiles(stats.pareto(tail), 4000)
    assert tails._has_no_variance(distances, n_searched).item() == is_heavy


def test_an_event_is_rare_under_one_in_fifty():
    events = 1.0 * (np.arange(1000)[:, None] < [19, 21, 979, 981])
    assert tails._is_rare_event(events).tolist() == [True, False, False, True]


def test_the_analysis_of_variance_is_fishers():
    rng = np.random.default_rng(0)
    means = rng.normal(size=(3, 2, 8, 1)) + rng.normal(size=(3, 2, 1, 1))
    pieces, sizes = means.mean(axis=2), np.full(3, 10)
    fisher = stats.f_oneway(*means.reshape(6, 8)).statistic
    split = analyse_variance(means, sizes, np.array([1e9]))
    assert split.f_ratio.item() == pytest.approx(fisher)
    assert split.share.item() * 1e9 == pytest.approx(pieces.var())
    # Where the batches hold half of the variance within pieces, the noise counts twice.
    variance = pieces.var() + 2 * means.var(axis=2).mean()
    assert analyse_variance(means, sizes, variance[None]).f_ratio == pytest.approx(fisher / 2)


@pytest.mark.parametrize(("step", "is_drift"), [(1.4, False), (1.45, True)])
def test_a_drift_holds_twice_the_variance_that_lies_between_chains(step, is_drift):
    levels = np.add.outer([-1, 1], [-step, step])[..., None, None]
    means = np.broadcast_to(levels, (2, 2, 8, 1))
    assert analyse_variance(means, np.ones(2), np.array([9])).is_drift.item() == is_drift


def test_the_screen_suspects_only_the_column_that_differs():
    values = ar1([0.3] * 3)
    values[0, :, 1] += 0.4
    values[1, :, 2] *= 1.3
    screen = summarise_columns(column_moments(Source.of(values)))
    assert (screen.unevenness > 1).tolist() == [False, True, True]
    farthest = abs(stats.zscore(values.reshape(-1, 3), ddof=1)).max(axis=0)
    np.testing.assert_allclose(screen.max_distance, farthest)


def test_the_time_of_an_indicator():
    """A two-state chain that leaves its states at rates a and b has (2 - a - b) / (a + b)."""
    rng = np.random.default_rng(0)
    stays = np.column_stack([rng.geometric(0.02, 4000), rng.geometric(0.18, 4000)]).ravel()
    path = np.repeat(np.arange(len(stays)) % 2, stays)
    columns = np.stack([path, 0 * path, 0 * path + 1], axis=-1)[None]
    times = sampler._autocorrelation_times(Source.of(columns.astype(float)))
    np.testing.assert_allclose(times, [9, 1, 1], rtol=0.1)


@pytest.mark.parametrize("chains", [2, 4])
def test_chains_disagree_beyond_the_noise_of_each_column(chains):
    values = ar1([0, 0, 0.97], chains, 2000)
    values -= values.mean(axis=1, keepdims=True)
    values += np.resize([1, -1], chains)[:, None, None] * [0.3, 0.05, 0.3]
    assert (mixing.disagreement(column_moments(Source.of(values))) > 0).tolist() == [1, 0, 0]


def test_chains_that_disagree_only_in_a_combination():
    level, gap = ar1([0.3, 0.3]).transpose(2, 0, 1)
    gap[0] += 1
    values = np.dstack([level, level + 0.01 * gap, ar1([0.3], seed=1)])
    moments = sample_covariance(Source.of(values))
    direction = moments.loading(mixing.find_mixing(moments).disagreement)
    np.testing.assert_allclose(abs(direction), [0.5**0.5, 0.5**0.5, 0], atol=0.01)


def test_a_stuck_chain_is_one_draw_repeated():
    values = ar1([0.3, 0.3])
    values[1, :, 1] = 0.1
    moments = sample_covariance(Source.of(values))
    assert mixing.min_times(moments).tolist() == [0, 1000**2 / 4000]
    moments = sample_covariance(Source.of(values @ [[1, 1], [0, 1]]))
    (found,) = mixing.find_mixing(moments).stuck
    assert found.min_time == 250
    assert np.linalg.norm(found.direction) == pytest.approx(1)


def test_divergences_are_picked_once_an_episode_across_blocks(small_blocks):
    places = np.broadcast_to(np.arange(400.0)[:, None] + [0, 0.5], (2, 400, 2))
    chains = [ChainStats((0, 1, 2, 25, 27, 399)), ChainStats((50, 213, 214))]
    run = CheckInput(list, None, None, None, Source.of(places), RunMetadata(chains))
    found = sampler._divergent_draws(run, run.draws)
    assert found[:, 0].tolist() == [0, 25, 27, 399, 50, 213]


def test_each_edge_has_its_own_time():
    fast, slow = ar1([0, 0.9], draws=4000).transpose(2, 0, 1)
    lingers_low = np.where(slow < -1.2, slow - 9, fast)
    columns = np.dstack([lingers_low, -lingers_low])
    near, far = sampler._edge_times(Source.of(columns), np.array([1, -1]))
    assert near[0] == near[1] > 6
    assert far[0] == far[1] < 1.5


@pytest.mark.parametrize(("largest", "feels_tails"), [(4.5, False), (4.7, True)])
def test_a_function_feels_tails_if_a_fortieth_of_the_blocks_has_35_percent(largest, feels_tails):
    series = np.tile([[1e-9, 1e9], [-1e-9, -1e9]], (40, 1))
    series[[3, 50], 0] *= largest  # 39 x 0.35 / 0.65 is 4.58 squared
    heavy = Diagnosis((Finding("heavy_tails", "unreliable", [], ""),))
    assert bool(_judge_function(heavy, None, series, np.zeros(2, bool)).faults) == feels_tails
