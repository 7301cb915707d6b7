"""`Monitor`, inside real runs of `pm.sample`."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import arviz_tavc as azt

USUAL = {"tune": 50, "chains": 3, "cores": 1, "random_seed": 1, "quiet": True}
USUAL["compute_convergence_checks"] = False


@pytest.fixture(scope="module")
def sample(smooth):
    with smooth:
        step = pm.Slice()
    return lambda draws, **options: pm.sample(draws, model=smooth, step=step, **USUAL | options)


@pytest.mark.parametrize("cores", [1, 2])
def test_it_sees_exactly_the_posterior(sample, cores):
    monitor = azt.Monitor(azt.OnlineTAVC(), azt.OnlineTAVC(method="auto", var_names="sigma"))
    data = sample(1100, callback=monitor, cores=cores)
    afterwards = azt.OnlineTAVC().update(data)
    xr.testing.assert_identical(monitor.result(), afterwards.result())
    xr.testing.assert_identical(monitor.history(), afterwards.history())
    assert monitor.result()["param"].values.tolist()[:3] == ["mu[a]", "mu[b]", "sigma"]
    second = pickle.loads(pickle.dumps(monitor)).estimators[1].result()
    assert second["multi_ess"] == pytest.approx(azt.tavc(data, var_names="sigma")["multi_ess"])


def test_it_can_be_read_during_the_run(sample):
    monitor, seen = azt.Monitor(), []

    def look(trace, draw):
        monitor(trace=trace, draw=draw)
        seen.append(monitor.estimators[0].n_draws)

    sample(20, callback=look, tune=5, chains=2)
    assert seen == [*[0] * 5, *range(1, 21), *[20] * 5, *range(21, 41)]


def test_it_labels_and_estimates_once_a_block_not_once_a_draw(sample, monkeypatch):
    """This is what keeps its cost to a few microseconds a draw."""
    blocks = []
    monkeypatch.setattr(azt.OnlineTAVC, "update", lambda _, x, **__: blocks.append(x))
    sample(2100, callback=azt.Monitor(), chains=1)
    assert [block["posterior"].sizes["draw"] for block in blocks[1:]] == [1024, 1024]


def test_a_nan_costs_the_estimate_but_not_the_run(sample):
    monitor = azt.Monitor(transform=lambda x: x.where(x["sigma"] < 1.5, np.inf))
    with pytest.warns(azt.TAVCWarning, match="stopped feeding.*infinite"):
        data = sample(1100, callback=monitor, chains=1)
    assert data.posterior.sizes["draw"] == 1100
    with pytest.warns(azt.TAVCWarning, match="stopped"), pytest.raises(ValueError, match="4 draws"):
        monitor.result()


def test_mistakes_show_at_the_first_draw(sample):
    with pytest.raises(KeyError, match="sigma"):
        sample(5, callback=azt.Monitor(var_names="sigma_log__"))
    monitor = azt.Monitor()
    sample(5, callback=monitor)
    with pytest.raises(ValueError, match="another run"):
        sample(5, callback=monitor)
    with pytest.raises(TypeError, match="OnlineTAVC"):
        azt.Monitor("mu")
    with pytest.raises(TypeError, match="not beside"):
        azt.Monitor(azt.OnlineTAVC(), var_names="mu")


def test_it_hears_of_divergences(smooth):
    monitor = azt.Monitor()
    with smooth:
        too_long = pm.NUTS(step_scale=1.6, adapt_step_size=False)
        data = pm.sample(300, step=too_long, callback=monitor, **USUAL)
    count = data.sample_stats["diverging"].values.sum()
    with pytest.warns(azt.TAVCWarning) as caught:
        monitor.result()
    assert str(caught[0].message).startswith(f"{count} of the draws diverged")


def test_one_that_was_never_called_says_so():
    with pytest.raises(ValueError, match=r"never called.*nuts_sampler='pymc'"):
        azt.Monitor().result()
