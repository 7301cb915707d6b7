"""Divergences, E-BFMI and tree depth, from `sample_stats`."""

import pickle

import arviz as az
import numpy as np
import pytest
from support import ar1, judged, kinds, through_netcdf, with_stats

import arviz_tavc as azt

VALUES = ar1([0.2, 0.2, 0.9])
POSTERIOR = {"beta": VALUES[..., :2], "tau": np.exp(VALUES[..., 2] / 2)}
FAST = {"beta": VALUES[..., :2]}
LUCK = np.random.default_rng(0).random((4, 1000))
NECK = (VALUES[..., 2] < -1.5) & (LUCK < 0.04)  # about ten draws


def test_a_few_at_a_slow_edge_are_a_funnel(judge):
    said = judge(with_stats(POSTERIOR, diverging=NECK))[1]
    assert said.startswith(f"{NECK.sum()} of the draws diverged, mostly where tau is small:")
    assert "longer" not in said


def with_a_neck(sign=1):
    """A fast parameter that lingers at one edge, and ten divergences there."""
    fast, slow = ar1([0.1, 0.85]).transpose(2, 0, 1)
    in_neck = slow < -1.28
    tau = np.where(in_neck, slow - 3, fast)
    diverging = np.zeros((4, 1000), bool)
    diverging.flat[np.flatnonzero(in_neck)[::40]] = True
    return with_stats({"tau": sign * tau}, diverging=diverging)


@pytest.mark.parametrize(("sign", "side"), [(1, "small"), (-1, "large")])
def test_one_slow_edge_is_a_funnel(judge, sign, side):
    assert f"mostly where tau is {side}:" in judge(with_a_neck(sign))[1]


def test_an_edge_that_is_as_slow_as_the_other_is_a_caution(judge):
    level = ar1([0.75])[..., 0]  # It has an autocorrelation time of 7, and either tail one of 4.
    result, _ = judge(with_stats({"level": level}, diverging=(level < -1.5) & (LUCK < 0.04)))
    assert kinds(result) == {"divergences": "caution"}


def test_divergences_are_located_across_blocks(small_blocks):
    assert "mostly where tau is small:" in judged(azt.mcse, with_a_neck())[1]


def test_as_many_at_a_fast_edge_are_a_caution(judge):
    result, _ = judge(with_stats(FAST, diverging=(VALUES[..., 1] > 1.5) & (LUCK < 0.05)))
    assert kinds(result) == {"divergences": "caution"}
    assert "where beta[1] is large" in result.attrs["findings"]


@pytest.mark.parametrize(("rate", "trust"), [(0, "ok"), (0.003, "caution"), (0.02, "unreliable")])
def test_scattered_ones_count_by_their_rate(judge, rate, trust):
    result, _ = judge(with_stats(FAST, diverging=rate > LUCK))
    assert result.attrs["trust"] == trust
    assert "where" not in result.attrs["findings"]


def test_only_the_selected_chains_and_draws_count():
    diverging = np.zeros((4, 1000), bool)
    diverging[3, :100] = True
    data = with_stats(FAST, diverging=diverging)
    assert "100 of the draws" in judged(azt.mcse, data, var_names="beta")[1]
    assert "40 of the draws" in judged(azt.mcse, data, coords={"draw": slice(60, None)})[1]
    assert "100 of the draws" in judged(azt.mcse, data, coords={"chain": 3}, var_names="beta")[1]
    for keywords in (
        {"coords": {"chain": [2, 0]}},
        {"transform": lambda x: x.sel(draw=slice(100, None))},
    ):
        assert azt.mcse(data, **keywords).attrs["trust"] == "ok"
    data["prior"] = data["posterior"].to_dataset()
    assert azt.mcse(data, group="prior").attrs["trust"] == "ok"


def test_eight_schools_in_both_forms():
    assert "where tau is small" in judged(azt.tavc, az.load_arviz_data("centered_eight"))[1]
    assert not judged(azt.tavc, az.load_arviz_data("non_centered_eight"))[1]


@pytest.mark.parametrize(("draws", "severity"), [(1000, "unreliable"), (4000, "caution")])
def test_slow_energy_matters_while_the_ess_is_low(judge, draws, severity):
    values = ar1([0.2, 0.9], draws=draws)
    result, _ = judge(with_stats({"x": values}, energy=1e6 + values[..., 1]))
    assert kinds(result) == {"energy": severity}
    bfmi = np.min(az.bfmi(values[..., 1]))  # 2 (1 - rho)
    assert (
        f"E-BFMI {bfmi:.2f} in the worst chain, under 0.3), and x[1] is" in result.attrs["findings"]
    )


@pytest.mark.parametrize(
    "stats",
    [
        {"reached_max_treedepth": LUCK < 0.5, "tree_depth": np.full((4, 1000), 7)},
        {"maxdepth_reached": LUCK < 0.5},
        {"tree_depth": 9 + (LUCK < 0.5)},
    ],
)
def test_tree_depth_is_a_caution(judge, stats):
    result, _ = judge(with_stats(FAST, **stats))
    assert kinds(result) == {"tree_depth": "caution"}
    assert f"{(LUCK < 0.5).sum():,} of the draws" in result.attrs["findings"]


def test_a_stream_keeps_the_record_over_blocks_and_saving(tmp_path):
    data = with_stats(POSTERIOR, diverging=NECK, energy=VALUES[..., 2])
    whole = judged(azt.OnlineTAVC().update(data).result)[1]
    early = azt.OnlineTAVC().update(data.isel(draw=slice(333)))
    saved = azt.OnlineTAVC.from_dataset(through_netcdf(early.to_dataset(), tmp_path))
    for stream in (saved, pickle.loads(pickle.dumps(early))):
        assert judged(stream.update(data.isel(draw=slice(333, None))).result)[1] == whole
    assert "diverged" in whole
    assert "E-BFMI" in whole


@pytest.mark.parametrize(("count", "trust"), [(700, "caution"), (900, "unreliable")])
def test_a_stream_of_means_counts_the_rate_in_draws(count, trust):
    diverging = np.zeros((4, 20_000), bool)
    diverging.flat[np.random.default_rng(0).permutation(80_000)[:count]] = True
    stream = azt.OnlineTAVC().update(
        with_stats({"x": ar1([0.2], draws=20_000)}, diverging=diverging)
    )
    assert judged(stream.result)[0].attrs["trust"] == trust
