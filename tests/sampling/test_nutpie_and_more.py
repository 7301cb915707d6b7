"""`sample_until` with nutpie, and `sample_more`. They share a model, which is slow to compile."""

import json
import signal
from unittest import mock

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytest
import xarray as xr
from pytensor.raise_op import Assert

import arviz_tavc as azt
from arviz_tavc.inputs.containers import groups_of, take_group
from arviz_tavc.sampling import nutpie_engine, rounds

QUIET = {"random_seed": 1, "quiet": True, "cores": 1}
COMPILE = nutpie.compile_pymc_model
SEEN = np.array([[0.3, 120], [-0.5, 80], [1.4, 310]])


def build(prior_sd=1, seen=SEEN, factor=2, groups="ab"):
    with pm.Model(coords={"group": list(groups)}) as model:
        mu = pm.Normal("mu", 0, [prior_sd, 100], dims="group")
        pm.Deterministic("twice", factor * pm.LogNormal("sigma", 0, 0.3))
        pm.Normal("y", mu, [1, 100], observed=seen)
    return model


EXACT = {"mu": SEEN.sum(axis=0) / 4, "sigma": np.exp(0.045)}


@pytest.fixture(scope="module")
def model():
    """nutpie compiles it once for each choice of variables."""
    built, compiled = build(), {}

    def cached(model, var_names=None, **options):
        key = model, frozenset(var_names or ("mu", "sigma", "twice"))
        if key not in compiled:
            compiled[key] = COMPILE(model, var_names=var_names, **options)
        return compiled[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nutpie, "compile_pymc_model", cached)
        yield built


@pytest.fixture(scope="module")
def until(model):
    return lambda *args, **options: azt.sample_until(
        *args, model=model, nuts_sampler="nutpie", **QUIET | options
    )


@pytest.fixture(scope="module")
def first(model):
    with model:
        data = pm.sample(
            300,
            tune=300,
            chains=2,
            nuts_sampler="pymc",
            target_accept=0.97,
            compute_convergence_checks=False,
            **QUIET,
        )
        pm.compute_log_likelihood(data, progressbar=False)
        pm.sample_posterior_predictive(
            data, extend_inferencedata=True, progressbar=False, random_seed=1
        )
    return data


def test_nutpie_gives_what_pm_sample_gives(model, until, tmp_path):
    ours = until(0.08, target_accept=0.9)
    assert (ours.posterior.attrs["stop_reason"], ours.posterior.sizes["chain"]) == ("precise", 4)
    assert ours.posterior.attrs["stop_rounds"] > 1
    theirs = pm.sample(
        ours.posterior.sizes["draw"],
        model=model,
        chains=4,
        nuts_sampler="nutpie",
        target_accept=0.9,
        random_seed=1,
        progressbar=False,
    )
    assert type(ours) is type(theirs)
    for name in (x for x in groups_of(theirs) if not x.startswith("warmup")):
        xr.testing.assert_equal(take_group(ours, name), take_group(theirs, name))
    assert ours.posterior.attrs["tuning_steps"] == theirs.posterior.attrs["tuning_steps"]
    ours.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")


def test_nutpie_stops_at_its_limits(until, monkeypatch):
    with pytest.warns(azt.TAVCWarning, match="max_draws with 450 draws"):
        limited = until(1e-3, max_draws=450, idata_kwargs={"log_likelihood": True})
    assert limited["log_likelihood"]["y"].shape == (4, 450, 3, 2)
    with monkeypatch.context() as patch:
        clock = mock.Mock(**{"monotonic.return_value": 0})  # it stands still for 450 draws

        def tick(run, *_):
            clock.monotonic.return_value = 4 * (run.n_draws >= 450)

        patch.setattr(rounds, "time", clock)
        patch.setattr(rounds.Run, "_show", tick)
        with pytest.warns(azt.TAVCWarning, match="max_seconds"):
            timed = until(1e-5, max_seconds=3, max_draws=10**6)
    xr.testing.assert_equal(timed.posterior["mu"][:, :450], limited.posterior["mu"])
    assert timed.posterior["mu"].notnull().all()
    monkeypatch.setattr(nutpie_engine, "machine_memory", lambda: 2 * 10**7)
    with pytest.warns(azt.TAVCWarning, match="the memory limit"):
        assert until(1e-3).posterior.attrs["stop_reason"] == "memory"
    monkeypatch.setattr(nutpie_engine, "machine_memory", lambda: 10**5)
    with pytest.raises(MemoryError, match="var_names"):
        until()


def test_nutpie_keeps_its_draws_on_ctrl_c_and_on_a_fault(until, monkeypatch):
    def once_drawn(action):
        monkeypatch.setattr(rounds.Run, "_show", lambda run, *_: run.n_draws > 300 and action())

    once_drawn(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(azt.TAVCWarning, match="interrupted"):
        interrupted = until(1e-3)
    once_drawn(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        until(1e-3)
    xr.testing.assert_equal(
        *(x.posterior["mu"][:, :301] for x in (interrupted, caught.value.idata))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"idata_kwargs": {"typo": 1}}, "typo"),
        ({"init": "advi"}, "init"),
        ({"nuts": {"maxdpeth": 3}}, "maxdpeth"),
    ],
)
def test_nutpie_refuses_what_it_would_ignore(until, options, message):
    with pytest.raises((TypeError, AttributeError, ValueError), match=message):
        until(**options)


def test_more_draws_after_a_round_trip(model, first, tmp_path):
    first.to_netcdf(tmp_path / "first.nc", engine="h5netcdf")
    saved = az.from_netcdf(tmp_path / "first.nc")
    longer = azt.sample_more(saved, 900, model=model, **QUIET)
    assert groups_of(longer) == groups_of(saved)
    assert longer.posterior.attrs["stop_reason"] == "draws"
    assert "stop_reason" not in saved.posterior.attrs
    for name in groups_of(first):
        before, after = take_group(first, name), take_group(longer, name)
        xr.testing.assert_equal(take_group(saved, name), before)
        xr.testing.assert_equal(after.isel(draw=slice(300), missing_dims="ignore"), before)
        assert after.sizes.get("draw", 1200) == 1200
    assert longer.posterior["draw"].values.tolist() == list(range(1200))
    new = longer.isel(
        draw=slice(300, None), **({} if az.__version__[0] == "0" else {"missing_dims": "ignore"})
    )
    assert azt.compare_runs(new, EXACT)["p_value"] > 0.001
    exact = -0.5 * (SEEN[0, 0] - new.posterior["mu"][..., 0]) ** 2 - 0.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(new["log_likelihood"]["y"][..., 0, 0], exact)
    # It keeps the short steps that were asked for, and the scales, which differ a hundredfold.
    assert new.sample_stats["acceptance_rate"].mean() > 0.93
    assert new.sample_stats["n_steps"].mean() < 2 * first.sample_stats["n_steps"].mean()
    longer.to_netcdf(tmp_path / "longer.nc", engine="h5netcdf")


def test_more_draws_up_to_a_rule_with_the_runs_own_sampler(model, until):
    rough = until(0.2)
    precise = azt.sample_more(rough, eps=0.07, model=model, **QUIET)
    assert 0.05 < azt.multi_ess(precise)["precision"] <= 0.07
    assert precise.posterior.attrs["stop_eps"] == 0.07
    assert set(precise.sample_stats.data_vars) == set(rough.sample_stats.data_vars)
    assert precise.sample_stats["energy"].notnull().all()
    assert azt.compare_runs(precise, EXACT)["p_value"] > 0.001
    again = azt.sample_more(rough, eps=0.07, model=model, **QUIET)
    xr.testing.assert_equal(again.posterior["mu"], precise.posterior["mu"])
    enough = azt.sample_more(precise, eps=0.1, model=model, **QUIET)
    assert enough.posterior.sizes == precise.posterior.sizes


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize("nuts_sampler", ["pymc", "nutpie"])
def test_each_chain_goes_on_in_its_own_mode(nuts_sampler):
    modes = np.array([[-30.0], [30], [30], [-30]])
    draws = modes + np.random.default_rng(0).normal(size=(4, 50))
    posterior = xr.Dataset(
        {"x": (("chain", "draw"), draws), "s": (("chain", "draw"), np.exp(draws - modes))}
    )
    with pm.Model() as model:
        pm.LogNormal("s")
        pm.NormalMixture("x", [0.5, 0.5], [-30, 30], sigma=1)
    data = xr.DataTree.from_dict({"posterior": posterior})
    longer = azt.sample_more(data, 50, model=model, nuts_sampler=nuts_sampler, **QUIET)
    assert abs(longer.posterior["x"] - modes).max() < 5


def test_more_draws_of_discrete_variables(mixed):
    data = pm.sample(
        300, tune=200, chains=2, model=mixed, compute_convergence_checks=False, **QUIET
    )
    with pytest.warns(azt.TAVCWarning, match="recorded no log density"):
        longer = azt.sample_more(data, 2000, model=mixed, **QUIET)
    assert longer.posterior["count"].dtype == np.int64
    assert azt.compare_runs(longer, {"coin": 0.3, "count": 3, "x": 0.3})["p_value"] > 0.001


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior_sd": 2}, "log density"),
        ({"seen": SEEN + 1}, "its data y"),
        ({"factor": 3}, "twice is another function"),
        ({"groups": "ba"}, "labels of group"),
    ],
)
def test_another_model_is_refused(first, change, message):
    with pytest.raises(ValueError, match=f"not the one that made the draws.*{message}"):
        azt.sample_more(first, 10, model=build(**change))


def test_bad_requests_for_more(model, first, mixed):
    for options, error, message in [
        ({"model": mixed}, ValueError, "free variables"),
        ({"draws": 10, "eps": 0.1}, ValueError, "not both"),
        ({"chains": 3}, TypeError, "chains from the run"),
    ]:
        with pytest.raises(error, match=message):
            azt.sample_more(first, **{"model": model} | options)


def test_a_container_limits_the_memory(monkeypatch, tmp_path):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "some").write_text("1000000\n")
    limits = [tmp_path / name for name in ("absent", "none", "some")]
    monkeypatch.setattr(nutpie_engine, "_CGROUP_LIMITS", limits)
    assert nutpie_engine.machine_memory() == 10**6


def test_a_chain_that_runs_to_its_end_between_two_reports_is_counted(until, monkeypatch):
    sample = nutpie.sample

    def without_reports(*args, progress_callback=None, **options):
        return sample(*args, **options)

    monkeypatch.setattr(nutpie, "sample", without_reports)
    with pytest.warns(azt.TAVCWarning, match="max_draws with 450 draws"):
        until(1e-3, max_draws=450)


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_nutpie_goes_on_with_its_own_settings(model, until):
    run = until(0.3, chains=2, nuts={"maxdepth": 1})
    raised = azt.sample_more(run, 300, model=model, target_accept=0.99, **QUIET)
    again = azt.sample_more(raised, 300, model=model, **QUIET)
    assert again.sample_stats["depth"].max() == 1
    assert again.sample_stats["mean_tree_accept"][:, -300:].mean() > 0.95


@pytest.mark.skipif(az.__version__[0] == "0", reason="this nutpie does not record its settings")
@pytest.mark.parametrize(
    "options",
    [
        {"adaptation": "draw_diag", "step_size_jitter": 0.2, "early_window_switch_freq": 7},
        {"adaptation": "low_rank", "mass_matrix_gamma": 0.1, "mass_matrix_eigval_cutoff": 3.0},
        {"step_size_adapt_method": "adam", "step_size_adam_learning_rate": 0.1, "maxdepth": 4},
        {"step_size_adapt_method": "0.25", "store_gradient": True, "target_accept": 0.9},
        {"sampler": "mclmc", "step_size": 0.3},
    ],
)
def test_nutpies_record_of_its_settings_is_repeated(model, options):
    def record(**options):
        compiled = nutpie.compile_pymc_model(model)
        run = nutpie.sample(compiled, draws=9, tune=20, seed=1, progress_bar=False, **options)
        return json.loads(run.sample_stats.attrs["inference_library_settings"])

    found, lost = nutpie_engine.options_from_record(record(**options))
    assert not lost
    found = {"maxdepth" if name == "max_treedepth" else name: x for name, x in found.items()}
    assert record(**found) == record(**options)


@pytest.mark.parametrize("then", ["pymc", "nutpie"])
def test_a_change_of_sampler_leaves_an_ordinary_run(model, first, until, then):
    """nutpie's energy has another origin, here by log(100), which must not look like a fault."""
    run = first if then == "nutpie" else until(0.2, chains=2)
    longer = azt.sample_more(run, 400, model=model, nuts_sampler=then, **QUIET)
    before, stats = take_group(run, "sample_stats"), take_group(longer, "sample_stats")
    assert {name: stats[name].dtype for name in before} == dict(before.dtypes)
    assert len({"lp", "logp"} & set(stats)) == len({"depth", "tree_depth"} & set(stats)) == 1
    kinetic = stats["energy"] + stats["lp" if then == "nutpie" else "logp"]
    assert abs(kinetic[:, -400:].mean() - kinetic[:, :-400].mean()) < 0.4
    assert min(np.ravel(az.bfmi(stats["energy"].values))) > 0.7


@pytest.mark.slow
def test_a_panic_of_nutpie_is_an_error_that_keeps_the_draws():
    with pm.Model():
        mu = pm.Normal("mu")
        pm.Deterministic("checked", Assert("too far")(mu, mu < 3.7))
        with pytest.raises(RuntimeError, match=r"nutpie failed.*Deterministic") as caught:
            azt.sample_until(1e-3, nuts_sampler="nutpie", chains=2, tune=50, **QUIET)
    kept = caught.value.idata.posterior
    assert kept.sizes["draw"] > 200
    assert (kept["checked"] == kept["mu"]).all()
    assert kept.attrs["stop_reason"] == "error"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_nutpies_jax_backend_and_initvals():
    with pm.Model(), mock.patch.object(nutpie, "compile_pymc_model", wraps=COMPILE) as compile_:
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered)
        options = {"compile_kwargs": {"mode": "JAX"}, "initvals": {"x": np.array([-1.0, 1])}}
        run = azt.sample_until(0.3, nuts_sampler="nutpie", chains=2, **options, **QUIET)
        longer = azt.sample_more(run, 1000, **QUIET)
    assert compile_.call_args.kwargs["backend"] == "jax"
    assert azt.compare_runs(longer, {"x": np.array([-1, 1]) / np.sqrt(np.pi)})["p_value"] > 0.001
