"""`sample_until`, with real sampling."""

import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.step_methods.arraystep import BlockedStep

import arviz_tavc as azt
from arviz_tavc.sampling import pymc_engine, pymc_internals, rounds

USUAL = {"tune": 150, "chains": 3, "cores": 1, "random_seed": 1, "quiet": True}
USUAL["compute_convergence_checks"] = False
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def group(data, name="posterior"):
    return xr.Dataset(data[name].data_vars, attrs=data[name].attrs)


def assert_same_run(ours, theirs):
    xr.testing.assert_equal(group(ours), group(theirs))
    stats = [group(data, "sample_stats") for data in (ours, theirs)]
    clocks = [name for name in stats[0] if "_counter" in name or "_time" in name]
    xr.testing.assert_equal(*(x.drop_vars(clocks) for x in stats))


class Walk(BlockedStep):
    """An exact AR(1) for `mu`, with a state that PyMC knows nothing of."""

    def __init__(self, vars, *, rho=0.5, delay=0.0, fail=None, model=None):
        self.vars = [model.rvs_to_values[var] for var in vars]
        self.rho, self.delay, self.fail, self.last = rho, delay, fail, np.zeros(2)
        self.rng = np.random.default_rng(0)

    def step(self, point):
        time.sleep(self.delay)
        if self.fail:
            self.fail()
        self.last = self.rho * self.last + np.sqrt(1 - self.rho**2) * self.rng.normal(size=2)
        return point | {"mu": 1 + self.last}, []


@pytest.fixture(scope="module")
def plain():
    with pm.Model() as model:
        pm.Normal("mu", 1, shape=2)
    return model


@pytest.fixture(scope="module")
def walk(plain):
    def sample(*args, rho=0.5, delay=0.0, fail=None, **options):
        step = Walk([plain["mu"]], rho=rho, delay=delay, fail=fail, model=plain)
        return azt.sample_until(*args, model=plain, step=step, **USUAL | {"tune": 5} | options)

    return sample


@pytest.fixture(scope="module")
def precise(smooth):
    with smooth:
        return azt.sample_until(0.1, **USUAL | {"cores": 2, "compute_convergence_checks": True})


def test_it_stops_when_the_result_meets_the_rule(precise, tmp_path):
    reached, attrs = azt.multi_ess(precise, eps=0.1), precise.posterior.attrs
    assert reached["min_ess"] == azt.min_ess(3, eps=0.1)  # neither deterministic counts
    assert 1 <= reached["multi_ess"] / reached["min_ess"] < 1.5
    assert attrs["stop_reason"] == "precise"
    assert attrs["stop_rounds"] > 1
    assert attrs["stop_multi_ess"] == pytest.approx(reached["multi_ess"].item())
    sigma = np.exp(0.3**2 / 2)
    assert azt.contains(azt.confidence_region(precise, 0.999), [1, 1, sigma, 2 * sigma, 1])
    precise.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")


def test_the_result_is_what_pm_sample_returns(smooth, precise):
    n_draws = precise.posterior.sizes["draw"]
    theirs = pm.sample(n_draws, model=smooth, nuts_sampler="pymc", **USUAL)
    assert type(precise) is type(theirs)
    assert_same_run(precise, theirs)
    assert set(theirs.posterior.attrs) < set(precise.posterior.attrs)


@pytest.mark.parametrize("cores", [1, 3])
def test_discrete_variables_get_the_same_draws_on_any_cores(mixed, cores, monkeypatch):
    monkeypatch.setattr(pymc_engine, "_MAX_SEGMENT_DRAWS", 37)  # pause often, in tuning too
    options = USUAL | {"model": mixed, "target_accept": 0.9, "discard_tuned_samples": False}
    ours = azt.sample_until(0.3, **options | {"cores": cores})
    theirs = pm.sample(ours.posterior.sizes["draw"], **options)
    assert_same_run(ours, theirs)
    xr.testing.assert_equal(*(group(data, "warmup_posterior") for data in (ours, theirs)))
    assert ours.posterior["count"].dtype == np.int64


@pytest.mark.parametrize("kind", [pm.Slice, pm.Metropolis, pm.DEMetropolisZ])
def test_a_given_step_is_used_and_left_as_it_came(plain, kind, monkeypatch):
    monkeypatch.setattr(pymc_engine, "_MAX_SEGMENT_DRAWS", 37)
    with plain:
        step = kind()
        ours = azt.sample_until(0.4, step=step, **USUAL)
        assert_same_run(ours, pm.sample(ours.posterior.sizes["draw"], step=step, **USUAL))


@pytest.mark.slow
def test_spawned_workers_and_hidden_state_change_nothing(walk):
    alone = walk(0.1, chains=None)
    xr.testing.assert_equal(group(alone), group(walk(0.1, chains=None, cores=3)))
    pymc_internals.cloudpickle.register_pickle_by_value(sys.modules[__name__])  # as a notebook's
    try:
        xr.testing.assert_equal(
            group(alone), group(walk(0.1, chains=None, cores=2, mp_ctx="spawn"))
        )
    finally:
        pymc_internals.cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def test_a_width_holds_for_mcse(walk):
    data = walk(half_width={"mu": 0.05})
    assert 0.04 < 1.96 * azt.mcse(data)["mu"].max() <= 0.05


def test_a_rule_may_judge_only_part(walk):
    data = walk(rule=azt.StoppingRule(0.1, coords={"mu_dim_0": [1]}))
    assert data.posterior["mu"].shape[-1] == 2
    assert data.posterior.attrs["stop_target_ess"] == pytest.approx(azt.min_ess(1, eps=0.1))


def test_only_constants_stop_it_at_once(smooth):
    with pytest.warns(azt.TAVCWarning, match="constant"):
        data = azt.sample_until(model=smooth, var_names=["constant"], **USUAL)
    assert list(data.posterior.data_vars) == ["constant"]
    assert data.posterior.attrs["stop_reason"] == "constant"


@pytest.mark.parametrize("max_draws", [150, 450])
def test_max_draws(walk, max_draws):
    with pytest.warns(azt.TAVCWarning, match=f"max_draws with {max_draws} draws in each of 3"):
        data = walk(max_draws=max_draws, cores=2)
    assert data.posterior["mu"].shape == (3, max_draws, 2)
    assert data.posterior.attrs["stop_reason"] == "max_draws"


@pytest.mark.parametrize("cores", [1, 2])
def test_a_time_limit_returns_every_chain(walk, cores):
    with pytest.warns(azt.TAVCWarning) as caught:
        data = walk(1e-4, rho=0.0, delay=0.001, max_seconds=2, cores=cores)
    assert any("max_seconds" in str(warning.message) for warning in caught)
    assert data.posterior.attrs["stop_reason"] == "max_seconds"
    assert data.posterior.sizes["chain"] == 3
    assert data.posterior.sizes["draw"] > 0


def interrupt_when(condition, monkeypatch):
    show = rounds.Run._show

    def press_ctrl_c(run, *args):
        if condition(run):
            signal.raise_signal(signal.SIGINT)
        show(run, *args)

    monkeypatch.setattr(rounds.Run, "_show", press_ctrl_c)
    monkeypatch.setattr(pymc_engine, "_MAX_SEGMENT_DRAWS", 50)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_every_chain(walk, cores, monkeypatch):
    whole = walk(0.1)
    interrupt_when(lambda run: run.n_draws > 300, monkeypatch)
    with pytest.warns(azt.TAVCWarning, match="interrupted"):
        data = walk(0.1, cores=cores)
    n_draws = data.posterior.sizes["draw"]
    assert 300 < n_draws < whole.posterior.sizes["draw"]
    xr.testing.assert_equal(group(data), group(whole).isel(draw=slice(n_draws)))


def test_a_second_ctrl_c_does_not_wait_for_a_step(walk):
    def press_twice():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        pytest.fail("the step went on")

    with pytest.warns(azt.TAVCWarning, match="interrupted"):
        walk(fail=press_twice)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_tuning_returns_no_draws(walk, monkeypatch):
    interrupt_when(lambda run: True, monkeypatch)
    with pytest.warns(azt.TAVCWarning, match="before every chain was tuned"):
        data = walk(tune=500, cores=2)
    assert data.posterior["mu"].shape == (3, 0, 2)


def test_an_error_in_a_worker_reaches_the_caller(walk):
    with pytest.raises(ZeroDivisionError):
        walk(fail=lambda: 1 / 0, cores=2)
    with pytest.raises(RuntimeError, match="worker process died"):
        walk(fail=lambda: os._exit(1), cores=2)


def test_the_bar_shows_ess_against_the_target(walk, capsys):
    reached = walk(0.2, quiet=False).posterior.attrs["stop_multi_ess"]
    assert f"ESS {reached:,.0f}, target {azt.min_ess(2, eps=0.2)}" in capsys.readouterr().err
    walk(0.2, quiet=False, progressbar=False)
    assert "ESS" not in capsys.readouterr().err


def test_the_least_precise_mean_is_named(walk, capsys):
    """The mean of an AR(1) has variance (1 + rho) / (1 - rho) / n, in units of its own."""
    data = walk(0.05, rho=np.array([0, 0.8]), quiet=False)
    attrs, exact = data.posterior.attrs, 1.96 * np.sqrt(9 / data.posterior["mu"][..., 0].size)
    assert (attrs["stop_reason"], attrs["stop_least_precise"]) == ("precise", "mu[1]")
    assert attrs["stop_widest_error"] == pytest.approx(exact, rel=0.15)
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert f"±{attrs['stop_widest_error']:.2g} posterior sd, for mu[1] (95% interval)" in last_line


SCRIPT = """
import multiprocessing, pymc as pm, arviz_tavc as azt
from arviz_tavc.sampling.rounds import Run

def announce(run, *_, told=[]):
    if run.n_draws > 200 and not told:
        told.append(print(len(multiprocessing.active_children()), flush=True))

Run._show = announce
if __name__ == "__main__":
    with pm.Model():
        pm.Normal("mu", 1, shape=2)
        data = azt.sample_until(1e-4, step=pm.Slice(), tune=10, chains=3, cores=2, max_seconds=60)
    print(data.posterior.attrs["stop_reason"], data.posterior.sizes["chain"])
"""


@posix_only
@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
@pytest.mark.slow
def test_a_script_leaves_no_worker(ending, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, process_group=0) as script:
        assert script.stdout.readline() == "2\n"
        if ending == "kill":
            script.kill()
        else:
            os.killpg(script.pid, signal.SIGINT)  # as a terminal does: the workers get it too
        # The workers share the script's output, so it ends only when they have.
        output, _ = script.communicate(timeout=60)
    assert output == ("" if ending == "kill" else "interrupted 3\n")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 100}, TypeError, "max_draws"),
        ({"nuts_sampler": "nutpie"}, ValueError, "'pymc'"),
        ({"nuts_sampler": "numpyro"}, ValueError, "'nutpie'"),
        ({"idata_kwargs": {"log_likelyhood": True}}, TypeError, "log_likelyhood"),
        ({"digits": 0}, ValueError, "digits"),
        ({"max_draws": 2}, ValueError, "max_draws"),
        ({"max_seconds": 0}, ValueError, "max_seconds"),
        ({"cores": 0}, ValueError, "cores"),
        ({"rule": "width"}, TypeError, "half_width"),
        ({"rule": azt.StoppingRule(), "eps": 0.1}, ValueError, "not beside"),
        ({"var_names": ["nu"]}, KeyError, "mu"),
        ({"half_width": {"nu": 1}}, KeyError, "mu"),
        ({"rule": azt.StoppingRule(max_params=1)}, ValueError, "var_names"),
        ({"misspelt": 1}, ValueError, "misspelt"),
    ],
)
def test_bad_options_fail_before_any_step(walk, options, error, message):
    with pytest.raises(error, match=message):
        walk(fail=lambda: pytest.fail("it sampled"), **options)


def test_population_samplers_are_refused(plain):
    with plain, pytest.raises(ValueError, match="DEMetropolisZ"):
        azt.sample_until(step=pm.DEMetropolis(), **USUAL)


def test_a_funnel_ends_as_unreliable():
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        errors, seen = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
        pm.Normal("y", theta, np.array(errors, float), observed=np.array(seen, float))
        with pytest.warns(azt.TAVCWarning) as caught:
            data = azt.sample_until(0.5, **USUAL | {"chains": 2, "tune": 500})
    said = " ".join(str(warning.message) for warning in caught)
    assert data.posterior.attrs["stop_reason"] == data.posterior.attrs["stop_trust"] == "unreliable"
    assert data.posterior.sizes["draw"] < 5000
    assert f"{data.sample_stats['diverging'].values.sum():,} of the draws diverged" in said
    assert "more draws would not mend it" in said


def test_an_older_pymc_is_refused_by_its_version(plain, monkeypatch):
    monkeypatch.setattr(pm, "__version__", "5.28.1")
    with pytest.raises(ImportError, match=r"needs PyMC 5\.28\.2 or later; this is 5\.28\.1"):
        azt.sample_until(model=plain)


def test_a_missing_private_name_is_told_before_sampling(walk, monkeypatch):
    monkeypatch.delattr(pm.sampling.mcmc, "_sample_return")
    with pytest.raises(ImportError, match=r"lacks sampling.mcmc._sample_return.*5\.28\.2 to 6"):
        walk(fail=lambda: pytest.fail("it sampled"))


def test_digits(walk):
    data = walk(digits=1, rho=0.0)
    assert (data.posterior.attrs["stop_reason"], data.posterior.attrs["stop_digits"]) == (
        "precise",
        1,
    )
    assert repr(azt.report(data, digits=1)).endswith("no more")
    assert data.posterior.sizes["draw"] > 400  # the first look was not enough


class After:
    """Fails once it has been called so often, counted in each chain."""

    def __init__(self, calls, failure):
        self.calls, self.failure = calls, failure

    def __call__(self):
        self.calls -= 1
        if self.calls < 0:
            self.failure()


@pytest.mark.parametrize(
    ("failure", "cores", "error"),
    [
        (lambda: 1 / 0, 1, ZeroDivisionError),
        (lambda: 1 / 0, 2, ZeroDivisionError),
        (lambda: os._exit(1), 2, RuntimeError),
    ],
)
def test_a_fault_keeps_the_draws(walk, failure, cores, error):
    with pytest.raises(error) as caught:
        walk(1e-3, fail=After(2000, failure), cores=cores)
    kept = group(caught.value.idata)
    assert kept.sizes["draw"] >= (1800 if cores == 1 else 795)
    assert "attribute `idata`" in caught.value.__notes__[-1]
    with pytest.warns(azt.TAVCWarning, match="max_draws"):
        xr.testing.assert_equal(kept, group(walk(1e-3, max_draws=kept.sizes["draw"])))


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_ctrl_c_in_the_last_look_or_the_conversion_keeps_the_draws(walk, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    def press_and_spoil_the_rest(run):
        if run.n_draws > 300:
            monkeypatch.setattr(azt.StoppingRule, "_assess", interrupt)
            monkeypatch.setattr(pm.sampling.mcmc, "run_convergence_checks", interrupt)
        return run.n_draws > 300

    interrupt_when(press_and_spoil_the_rest, monkeypatch)
    data = walk(0.01, compute_convergence_checks=True)
    assert data.posterior.attrs["stop_reason"] == "interrupted"
    assert data.posterior.sizes["draw"] > 300


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_max_seconds_counts_the_looks(walk, monkeypatch):
    """On a clock that only the looks move, by a second for each hundred draws."""
    clock, assess = SimpleNamespace(now=0.0), azt.StoppingRule._assess

    def slowly(rule, data):
        found = assess(rule, data)
        clock.now += found[0].n_draws / 100
        return found

    monkeypatch.setattr(azt.StoppingRule, "_assess", slowly)
    monkeypatch.setattr(rounds, "time", SimpleNamespace(monotonic=lambda: clock.now))
    assert walk(1e-3, max_seconds=100).posterior.attrs["stop_reason"] == "max_seconds"
    assert 90 < clock.now < 104


def test_a_start_whose_state_pymc_cannot_hand_over(smooth):
    options = USUAL | {"model": smooth, "init": "jitter+adapt_diag_grad"}
    data = azt.sample_until(0.3, **options)
    xr.testing.assert_equal(group(data), group(azt.sample_until(0.3, **options | {"cores": 2})))
    assert azt.compare_runs(data, {"mu": [1, 1]})["p_value"] > 0.001


@pytest.mark.slow
def test_spawned_workers_limit_blas(walk):
    def report_threads():
        import threadpoolctl

        raise LookupError({x["num_threads"] for x in threadpoolctl.threadpool_info()})

    pymc_internals.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    try:
        with (
            mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="2"),
            pytest.raises(LookupError) as caught,
        ):
            walk(fail=report_threads, chains=4, cores=4, mp_ctx="spawn")
    finally:
        pymc_internals.cloudpickle.unregister_pickle_by_value(sys.modules[__name__])
    assert caught.value.args[0] == {1}


def test_bart_is_refused_by_name():
    """In a process of its own, as importing it changes PyMC."""
    script = """
import numpy as np, pymc as pm, pymc_bart, pytest, arviz_tavc as azt
x = np.linspace(0, 1, 20)
with pm.Model():
    pm.Normal("y", pymc_bart.BART("mu", x[:, None], x, m=5), pm.HalfNormal("sd"), observed=x)
    for options in ({"cores": 1}, {"cores": 2}, {"nuts_sampler": "nutpie"}):
        with pytest.raises(ValueError, match="PGBART, from pymc-bart"):
            azt.sample_until(**options)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
