import numpy as np
import pytest
import xarray as xr
from awkward import HEALTHY
from scipy import stats
from support import ar1, labelled

import arviz_tavc as azt


def started_at(start, rho=0.9, chains=4, draws=2000, seed=0):
    """AR(1) is linear, so a far start adds a decaying offset to a stationary chain."""
    return ar1([rho], chains, draws, seed)[..., 0] + np.c_[start] * rho ** np.arange(draws)


@pytest.mark.parametrize(
    ("start", "rho", "chains"),
    [(50, 0.9, 4), (50, 0.9, 1), (1e6, 0.95, 4), (1e30, 0.8, 2), (20, 0.98, 4), (50, -0.9, 4)],
)
def test_chains_started_far_out(start, rho, chains):
    lengths = [azt.burn_in(started_at(start, rho, chains, seed=seed)) for seed in range(15)]
    # The offset sinks to k standard deviations of the averaged trace at these draws.
    five, tenth = np.log(start * np.sqrt(chains) / np.array([5, 0.1])) / -np.log(abs(rho))
    assert five < np.median(lengths) < tenth
    assert min(lengths) > 0.7 * five


def test_dropping_the_warm_up_restores_coverage():
    hits = np.zeros(2)
    for seed in range(60):
        draws = started_at(100, seed=seed)
        mcse = np.sqrt(19 / draws.size)  # exact, for stationary chains
        hits += abs(np.array([draws.mean(), draws[:, azt.burn_in(draws) :].mean()])) < 2 * mcse
    assert hits[0] == 0
    assert hits[1] >= 52  # three standard errors below 0.95 * 60


def test_starts_on_opposite_sides_do_not_cancel():
    assert 22 < azt.burn_in(started_at([50, -50, 50, -50])) < 66


def test_the_slowest_parameter_decides():
    draws = {"noise": ar1([0.5] * 20, draws=2000, seed=1), "far": started_at(1e4)}
    assert 75 < azt.burn_in(draws) < 120
    assert azt.burn_in(draws, var_names="noise") == 0


def test_a_small_lasting_shift_is_found():
    draws = ar1([0.0], draws=2000)[..., 0] + 0.3 * (np.arange(2000) < 600)
    assert abs(azt.burn_in(draws) - 600) <= 128


@pytest.mark.parametrize("rho", [[0.0], [0.9], [0.5] * 20])
def test_stationary_chains_need_none(rho):
    assert sum(azt.burn_in(ar1(rho, seed=seed)) > 0 for seed in range(30)) <= 3


def test_a_drift_that_never_ends():
    draws = {"fine": ar1([0.0])[..., 0], "drift": ar1([0.0], seed=1)[..., 0] + np.arange(1000) / 99}
    with pytest.warns(azt.TAVCWarning) as caught:
        assert azt.burn_in(draws) == 500
    assert "trace of drift has not settled" in str(caught[0].message)


def test_a_chain_that_ends_within_the_warm_up():
    chains = list(started_at(1e4))
    assert 75 < azt.burn_in([chains[0][:30], chains[1][:700], *chains[2:]]) < 120


@pytest.mark.parametrize("change", [lambda x: x * 1e-250, lambda x: x * -1e250, lambda x: x + 1e9])
def test_units_do_not_matter(change):
    draws = started_at(50)
    assert azt.burn_in(change(draws)) == azt.burn_in(draws) > 0


def test_nan_in_the_warm_up_is_reported_once():
    lost = started_at(1e9)
    lost[0, 1] = np.nan
    with pytest.warns(azt.TAVCWarning, match="NaN.*lost") as caught:
        assert azt.burn_in({"x": started_at(50), "lost": lost}) == azt.burn_in(started_at(50))
    assert len(caught) == 1


def test_blocks_files_and_dask_agree(tmp_path, small_blocks):
    data = labelled(np.stack([started_at(50, draws=600), started_at(0, draws=600, seed=1)], -1))
    data.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "draws.nc", engine="h5netcdf") as lazy:
        assert azt.burn_in(lazy) == azt.burn_in(data.chunk(draw=277)) == data.aztavc.burn_in()
    assert 22 < azt.burn_in(data) < 66


def test_more_parameters_than_a_joint_call_takes():
    draws = np.random.default_rng(0).normal(size=(4, 100, 5001))
    draws[:, :10, -1] += 30
    assert azt.burn_in(draws) == 10


def test_refusals():
    with pytest.raises(TypeError, match=r"'method'.*var_names"):
        azt.burn_in(HEALTHY, method="bm")
    with pytest.raises(TypeError, match="needs the draws"):
        azt.burn_in(azt.tavc(HEALTHY))
    with pytest.raises(ValueError, match="at least 4 draws"):
        azt.burn_in(HEALTHY[:, :3])


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize("law", [stats.lognorm(1.5), stats.cauchy])
def test_heavy_tails_are_no_far_start(law):
    runs = [law.ppf(stats.norm.cdf(ar1([0, 0.6], seed=seed))) for seed in range(40)]
    assert sum(azt.burn_in(run) > 0 for run in runs) <= 3  # 1% expected; 4 has a chance of 0.001
    runs[0][:, :50] = law.ppf(0.999)
    assert 50 <= azt.burn_in(runs[0]) <= 60
