"""`sample_more` on runs that were edited, made by other steps, or not made by MCMC at all."""

import json
import logging
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import arviz_tavc as azt
from arviz_tavc.inputs.containers import groups_of, take_group
from arviz_tavc.sampling import joining, pymc_engine, sample
from arviz_tavc.sampling.joining import same_container

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning"),  # the runs are very short
]
QUIET = {"cores": 1, "random_seed": 1, "quiet": True}
N = 30


def build(centre=0.0, discrete=False):
    return cached_model(centre, discrete)


def run_by(steps="default", discrete=False):
    return cached_run(steps, discrete)


@cache
def cached_model(centre, discrete):
    with pm.Model() as model:
        mu, nu = pm.Normal("mu", centre), pm.Normal("nu")
        pm.Normal("y", mu + (pm.Poisson("k", 2) if discrete else 0), 2, observed=[1.0, 2.0])
        pm.Deterministic("sum", mu + nu)
    return model


STEPS = {
    "default": lambda m: None,
    "metropolis": lambda m: pm.Metropolis(),
    "blocked": lambda m: pm.Metropolis(blocked=True),
    "slice": lambda m: pm.Slice([m.mu, m.nu]),
    "hmc": lambda m: pm.HamiltonianMC(path_length=1.5),
    "discrete first": lambda m: pm.Metropolis([m.k]),
    "split": lambda m: [pm.Slice([m.nu]), pm.NUTS([m.mu], target_accept=0.7, max_treedepth=2)],
}


@cache
def cached_run(steps, discrete):
    with build(discrete=discrete) as model:
        options = {"nuts_sampler": "pymc", "compute_convergence_checks": False, **QUIET}
        return pm.sample(N, tune=20, chains=2, step=STEPS[steps](model), **options)


def more(run, draws=5, model=None, **options):
    model = model or build(discrete="k" in run.posterior)
    return azt.sample_more(run, draws, model=model, **QUIET | {"tune": 5} | options)


def edited(run, **changes):
    """Apply a function to some groups, or drop those given as None."""
    groups = {name: take_group(run, name).copy(deep=True) for name in groups_of(run)}
    groups |= {name: change and change(groups.get(name)) for name, change in changes.items()}
    return same_container(run, {name: x for name, x in groups.items() if x is not None})


def steps_of(run):
    return json.loads(run.posterior.attrs["sampler_settings"])["steps"]


def said(caught):
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(pymc_engine.Chain, "advance", lambda *_: pytest.fail("it sampled"))


@pytest.mark.parametrize(
    ("steps", "discrete", "expected"),
    [
        ("default", True, [("NUTS", ["mu", "nu"]), ("Metropolis", ["k"])]),
        ("metropolis", True, [("Metropolis", [name]) for name in ("mu", "nu", "k")]),
        ("blocked", False, [("Metropolis", ["mu", "nu"])]),
        ("slice", True, [("Slice", ["mu"]), ("Slice", ["nu"]), ("Metropolis", ["k"])]),
        ("hmc", False, [("HamiltonianMC", ["mu", "nu"])]),
    ],
)
def test_a_run_goes_on_with_its_own_steps(steps, discrete, expected):
    run = run_by(steps, discrete)
    longer = more(run)
    assert [(kind, names) for kind, names, _ in steps_of(longer)] == expected
    before, after = (take_group(x, "sample_stats") for x in (run, longer))
    assert dict(after.dtypes) == dict(before.dtypes)
    xr.testing.assert_equal(after.isel(draw=slice(N)), before)
    assert steps != "hmc" or (after["path_length"] == 1.5).all()


def test_steps_that_cannot_be_known_are_named_and_given_ones_are_remembered(caplog):
    with pytest.warns(azt.TAVCWarning) as caught:
        more(run_by("split"))
    assert "which step method updated which variable. Continuing with NUTS(mu, nu" in said(caught)
    with build() as model:
        given = more(run_by("split"), step=STEPS["split"](model))
    with caplog.at_level(logging.INFO, "pymc"):
        again = more(given, quiet=False, progressbar=False)
    assert steps_of(again) == steps_of(given)
    assert "Slice(nu); NUTS(mu, target_accept=0.7, max_treedepth=2) from PyMC" in caplog.text


def test_options_replace_the_runs_own_and_last():
    again = more(more(run_by(), target_accept=0.6, max_treedepth=1, init="adapt_full"))
    options = steps_of(again)[0][2]
    assert (options["target_accept"], options["dense"]) == (0.6, True)
    assert again.sample_stats["tree_depth"][:, N:].max() == 1
    assert steps_of(more(run_by("metropolis"), target_accept=0.9))[0][0] == "NUTS"
    with pytest.raises(TypeError, match="No step method uses slice"):
        more(run_by(discrete=True), slice={"w": 2})


def test_a_limit_of_the_tree_depth_is_read_from_the_statistics():
    def capped(stats):
        depths = stats["tree_depth"].clip(max=1)
        return stats.assign(tree_depth=depths, reached_max_treedepth=depths == 1)

    assert steps_of(more(edited(run_by(), sample_stats=capped)))[0][2]["max_treedepth"] == 1


@pytest.mark.parametrize(
    ("steps", "then", "name", "shape"),
    [
        ("metropolis", "default", "diverging", ()),
        ("default", "metropolis", "diverging", ()),
        ("blocked", "metropolis", "accepted", (2,)),
    ],
)
def test_statistics_keep_their_types_when_the_steps_change(steps, then, name, shape, tmp_path):
    run = run_by(steps)
    with build() as model:
        longer = more(run, step=STEPS[then](model) or pm.NUTS())
    stats = take_group(longer, "sample_stats")
    assert stats[name].shape == (2, N + 5, *shape)
    assert stats[name].dtype == (bool if name == "diverging" else float)
    assert all(stats[key].dtype == x.dtype for key, x in run.sample_stats.items())
    longer.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")


@pytest.mark.parametrize(
    "kept",
    [
        {"draw": slice(10, None)},
        {"draw": slice(20)},
        {"draw": slice(None, None, 3)},
        {"chain": [1]},
    ],
)
def test_the_statistics_of_selected_draws_stay_with_them(kept):
    run = edited(
        run_by(),
        sample_stats=lambda x: x.assign(diverging=x["diverging"] | (x["draw"] % 2 == 0)),
        posterior=lambda x: x.isel(kept),
        log_likelihood=lambda _: pm.compute_log_likelihood(
            run_by(), model=build(), extend_inferencedata=False, progressbar=False
        ),
    )
    longer, n_kept = more(run), run.posterior.sizes["draw"]
    assert longer.posterior.attrs["stop_trust"] == "unreliable"
    for name in ("sample_stats", "log_likelihood"):
        group = take_group(longer, name)
        assert group.indexes["draw"].equals(longer.posterior.indexes["draw"])
        xr.testing.assert_equal(group.isel(draw=slice(n_kept)), take_group(run, name).isel(kept))


def test_statistics_that_cover_only_some_draws_are_padded():
    run = edited(run_by(), sample_stats=lambda x: x.isel(draw=slice(10, None)))
    stats = take_group(more(run), "sample_stats")
    assert stats["lp"].isnull().sum("draw").values.tolist() == [10, 10]
    assert stats["diverging"].dtype == bool


def test_statistics_that_cannot_be_matched_are_refused(no_sampling):
    run = edited(run_by(), posterior=lambda x: x.isel(draw=slice(10, None)).drop_vars("draw"))
    with pytest.raises(ValueError, match="divergences would be lost"):
        more(run)


def test_a_run_without_statistics_gains_those_of_the_new_draws():
    with pytest.warns(azt.TAVCWarning) as caught:
        longer = more(edited(run_by(), sample_stats=None))
    assert "nothing shows that the run was made by MCMC" in said(caught)
    assert longer.sample_stats["lp"].notnull().sum("draw").values.tolist() == [5, 5]


@pytest.mark.parametrize(("steps", "discrete"), [("discrete first", True), ("hmc", False)])
def test_a_changed_prior_is_refused_if_the_last_step_records_the_density(steps, discrete, recwarn):
    more(run_by(steps, discrete))
    assert "unnoticed" not in said(recwarn)
    with pytest.raises(ValueError, match="log density is not the one"):
        more(run_by(steps, discrete), model=build(0.05, discrete))


def test_a_changed_prior_shows_in_the_energy_if_nuts_is_not_the_last_step(no_sampling):
    with pytest.raises(ValueError, match="does not fit the energy"):
        more(run_by(discrete=True), model=build(2.0, True))


@pytest.mark.parametrize("steps", ["metropolis", "default"])
def test_a_density_that_cannot_be_checked_is_said_once_and_then_saved(steps, recwarn):
    longer = more(run_by(steps, True))
    assert "changed prior or likelihood may go unnoticed" in said(recwarn)
    recwarn.clear()
    more(longer)
    assert "unnoticed" not in said(recwarn)
    with pytest.raises(ValueError, match="log density is not the one"):
        more(longer, model=build(0.05, True))
    more(edited(longer, posterior=lambda x: x.isel(draw=slice(1, None, 2))))
    assert "unnoticed" in said(recwarn)


def test_draws_that_were_rounded_are_still_the_models():
    """In single precision, draws near a bound fall on it, or say little about the density."""
    logits = np.linspace(-10, 25, 2 * N).reshape(2, N)
    p = (1 / (1 + np.exp(-logits))).astype("float32")
    lp = -0.1 * (np.logaddexp(0, logits) + np.logaddexp(0, -logits))
    p[1, :3], lp[1, :3] = p[0, :3], lp[0, :3]
    groups = {"posterior": {"p": p}, "sample_stats": {"lp": lp, "tree_depth": lp.astype(int) * 0}}
    run = xr.DataTree.from_dict(
        {
            name: xr.Dataset({key: (("chain", "draw"), x) for key, x in group.items()})
            for name, group in groups.items()
        }
    )
    models = []
    for alpha in (0.1, 0.2):
        with pm.Model() as model:
            pm.Beta("p", alpha, 0.1)
        models.append(model)
    assert more(run, model=models[0]).posterior["p"].notnull().all()
    with pytest.raises(ValueError, match="log density"):
        more(run, model=models[1])


def test_numpyros_sign_of_lp_and_its_full_trees_are_kept():
    def as_numpyro(stats):
        depths = xr.full_like(stats["tree_depth"], 10)
        return stats[["diverging", "energy"]].assign(lp=-stats["lp"], tree_depth=depths)

    run = edited(
        run_by(),
        sample_stats=as_numpyro,
        posterior=lambda x: x.assign_attrs(inference_library="numpyro"),
    )
    with pytest.warns(azt.TAVCWarning) as caught:
        longer = more(run)
    assert "made by numpyro, which cannot be run in rounds. Continuing with NUTS" in said(caught)
    assert (longer.sample_stats["lp"] > 0).all()
    assert longer.sample_stats["reached_max_treedepth"].sum() == 2 * N


@pytest.mark.parametrize(
    "flag", ["reached_max_treedepth", "maxdepth_reached", "reached_max_tree_depth"]
)
@pytest.mark.parametrize(("depth", "reached"), [(5, True), (10, False)])
def test_each_samplers_flag_for_the_tree_depth_is_read(flag, depth, reached):
    posterior = xr.Dataset(
        {"a": (("chain", "draw"), np.random.default_rng(0).normal(size=(4, 1000)))}
    )
    ones = xr.ones_like(posterior["a"], int)
    stats = xr.Dataset({"tree_depth": depth * ones, flag: (reached * ones) > 0})
    result = azt.tavc(xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats}))
    assert (result.attrs["trust"] == "ok") != reached


def untuned(posterior):
    return posterior.drop_attrs().assign_attrs(inference_library="pymc")


@pytest.mark.parametrize(
    "changes",
    [
        {"sample_stats": None, "posterior": untuned},
        {"sample_stats": lambda _: xr.Dataset(), "posterior": untuned},
        {"sample_stats": None, "posterior": lambda x: x.isel(chain=[0]).drop_attrs()},
        {"fit": lambda _: xr.Dataset({"mean_vector": ("rows", [0.0, 0.0])})},
        {"sample_stats": lambda x: x[["lp"]].rename(lp="log_marginal_likelihood")},
        {"sample_stats": lambda x: x[["lp"]].rename(lp="lp_approx")},
    ],
)
def test_draws_that_are_not_chains_are_refused(changes, no_sampling):
    with pytest.raises(ValueError, match="do not seem to be Markov chains"):
        more(edited(run_by(), **changes), None, eps=0.5)


def test_a_variational_fit_is_refused(no_sampling):
    fit = pm.ADVI(model=build()).approx.sample(50)
    with pytest.raises(ValueError, match="do not seem to be Markov chains"):
        more(fit)


@pytest.mark.parametrize(
    ("owner", "name", "error", "n_kept"),
    [
        (joining, "_derive", ZeroDivisionError, N + 5),
        (sample, "join_runs", ZeroDivisionError, 5),
        (sample, "join_runs", KeyboardInterrupt, 5),
        (pymc_engine.Sampler, "to_arviz", ZeroDivisionError, 5),
        (pymc_engine.PyMCEngine, "so_far", MemoryError, N + 5),
    ],
)
def test_no_later_failure_loses_the_draws(owner, name, error, n_kept, monkeypatch):
    def fail(*_, **__):
        raise error

    run = edited(run_by(), log_prior=lambda _: take_group(run_by(), "posterior")[["mu"]])
    expected = more(run_by()).posterior["mu"].values[:, -n_kept:]
    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(error) as caught:
        more(run)
    np.testing.assert_array_equal(caught.value.idata.posterior["mu"], expected)
    assert ("new draws" in caught.value.__notes__[-1]) == (n_kept == 5)


@pytest.mark.parametrize("earlier", [np.nan, None, "diverged"])
@pytest.mark.parametrize("later", [None, "diverged"])
def test_nutpies_messages_are_joined_and_can_be_saved(earlier, later, tmp_path):
    """A file gives them back as NaN if there were none."""
    old = np.array([[earlier]], float if earlier is np.nan else object)
    joined = joining._concatenate(old, np.array([[None, later]], object))
    assert [x == "diverged" for x in joined[0]] == [earlier == "diverged", False, bool(later)]
    xr.Dataset({"x": (("chain", "draw"), joined)}).to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
