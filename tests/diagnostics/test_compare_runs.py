import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from support import ar1, judged, kinds, labelled, through_netcdf

import arviz_tavc as azt

RHO = [0.2, 0.6, 0.4]
FIRST, SECOND = ar1(RHO), ar1(RHO, chains=2, draws=3000, seed=1)
DESIGN = np.random.default_rng(0).normal(size=(3, 20))


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize(
    "shape",
    [
        lambda x: {"b": x, "p": special.expit(x @ DESIGN / 3)},
        lambda x: {
            "ratio": x[..., 0] / x[..., 1],
            "size": np.exp(2 * x[..., 2]),
            "flag": x[..., 0] > 1.5,
        },
    ],
    ids=["fitted values", "heavy tails"],
)
@pytest.mark.slow
def test_runs_of_one_posterior_seldom_differ(shape):
    pairs = ((ar1(RHO, 1, 400, seed), ar1([0.7] * 3, 3, 500, 1000 + seed)) for seed in range(100))
    p_values = np.array([azt.compare_runs(*map(shape, pair))["p_value"] for pair in pairs])
    assert (p_values < 0.05).sum() <= 11  # three standard errors above 5
    assert (p_values < 0.5).sum() >= 25


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x + 0.3, "the mean of x[1] is higher"),
        (lambda x: 0.8 * x, "the sd of x[1] is lower"),
        (lambda x: np.where(x > 1.2, 1.2 + (x - 1.2) / 10, x), "the 95% quantile of x[1] is lower"),
    ],
)
def test_a_difference_is_found_and_named(change, words):
    changed = SECOND.copy()
    changed[..., 1] = change(changed[..., 1])
    result = azt.compare_runs(FIRST, changed)
    assert result["p_value"] < 1e-4
    assert words in repr(result)


def test_the_figures_of_a_shift(tmp_path):
    result = azt.compare_runs(5 * FIRST, 5 * (SECOND + np.array([0, 0.3, 0])))
    mean = through_netcdf(pickle.loads(pickle.dumps(result)), tmp_path).sel(
        stat="mean", param="x[1]"
    )
    exact_error = 5 * np.sqrt(4 / 4000 + 4 / 6000)
    assert mean["mcse"] == pytest.approx(exact_error, rel=0.1)
    assert mean["difference"] == pytest.approx(1.5, abs=3 * exact_error)
    assert mean["t"] == pytest.approx(mean["difference"].item() / exact_error, rel=0.1)
    assert mean["difference_in_sds"] == pytest.approx(mean["difference"].item() / 5, rel=0.05)
    assert mean["lower"] < 1.5 < mean["upper"]
    assert f"by {mean['difference_in_sds'].item():.2g} posterior sds" in repr(result)


def test_a_shift_across_a_ridge_that_no_parameter_shows():
    ridge = np.array([[1, 1, 0], [0.01, -0.01, 0], [0, 0, 1]])
    result = azt.compare_runs(FIRST @ ridge, (SECOND + np.array([0, 0.5, 0])) @ ridge)
    assert result["p_value"] < 1e-9
    assert abs(result["t"]).max() < 3.5
    assert abs(result["direction"].values @ [1, -1, 0]) == pytest.approx(np.sqrt(2), rel=0.01)
    assert "along a combination of x[" in repr(result)


def test_more_parameters_than_draws():
    first, second = np.random.default_rng(0).normal(size=(2, 2, 150, 1200))
    assert azt.compare_runs(first, second)["p_value"] > 0.01
    second[..., 700] += 0.8
    assert "mean of x[700] is higher" in repr(azt.compare_runs(first, second))


def test_parameters_are_matched_by_label():
    first = (
        labelled(FIRST + np.array([0, 5, 10]))
        .assign_coords(k=["a", "<b>", "c"])
        .assign(old=lambda d: -d["x"][..., 0])
    )
    second = labelled(SECOND + np.array([10, 9, 0])).assign_coords(k=["c", "d", "a"])
    result = azt.compare_runs(first, second)
    assert result["param"].values.tolist() == ["x[a]", "x[c]"]
    assert result["p_value"] > 0.01
    assert "Not compared: x[<b>], old (only in the first); x[d] (only in the second)." in repr(
        result
    )
    assert repr(result).splitlines()[0].endswith("3 parameters were not compared.")
    assert "x[<b>]" not in result._repr_html_()
    with pytest.raises(ValueError, match="share no parameter"):
        azt.compare_runs(first, second.rename(x="y"))


def test_an_unreliable_run_is_named_first():
    result, said = judged(azt.compare_runs, FIRST, SECOND * np.array([1, 0.2])[:, None, None])
    assert said.startswith("In the second run: The chains disagree")
    assert repr(result).startswith("Unreliable")


def test_constants():
    runs = [{"x": x, "c": np.full(x.shape[:2], 2.5)} for x in (FIRST, SECOND)]
    assert azt.compare_runs(*runs)["p_value"] > 0.01
    assert "of c is higher" in repr(azt.compare_runs(runs[0], runs[1] | {"c": runs[1]["c"] + 1}))


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        list,
        lambda x: {"x": x},
        lambda x: {"x[1]": x[1]},
        lambda x: pd.Series(x, ["x[0]", "x[1]", "x[2]"]),
        lambda x: xr.Dataset({"x": ("x_dim_0", x)}),
    ],
)
def test_exact_means(form):
    assert azt.compare_runs(FIRST, form([0.0, 0, 0]))["p_value"] > 0.01
    result = azt.compare_runs(FIRST, form([0, 0.2, 0]))
    assert result["p_value"] < 1e-4
    assert result["difference"].sel(param="x[1]").item() == pytest.approx(
        0.2 - FIRST[..., 1].mean()
    )


@pytest.mark.parametrize("wild", [1e33, 1e200])
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_a_wild_draw_does_not_hide_a_difference(wild):
    first, second = np.exp(ar1([0.3])), np.exp(ar1([0.3], seed=1) + 0.2)
    wanted = azt.compare_runs(first, second)["t"]
    first[first == first.max()] = wild
    np.testing.assert_allclose(azt.compare_runs(first, second)["t"], wanted, rtol=0.02)


def correlated(r, seed, **shape):
    a, noise = np.moveaxis(ar1([0.5, 0.5], seed=seed, **shape), -1, 0)
    return {"a": a, "b": r * a + np.sqrt(1 - r**2) * noise}


def cauchy(x):
    return stats.cauchy.ppf(special.ndtr(x))


@pytest.mark.parametrize(("before", "after"), [(0.9, -0.9), (0, 0.2), (0.999, 0.998)])
@pytest.mark.parametrize("margin", [np.array, cauchy])
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_a_changed_correlation_is_named_with_its_exact_error(before, after, margin, tmp_path):
    runs = [
        {"other": ar1([0.3], seed=seed + 9)}
        | {k: margin(x) for k, x in correlated(r, seed).items()}
        for seed, r in enumerate((before, after))
    ]
    result = azt.compare_runs(*runs)
    assert "The rank correlation of a and b is" in repr(result)
    result = through_netcdf(result, tmp_path)
    # Products of AR(1) series with rho = 0.5 have an autocorrelation time of 5 / 3.
    errors = (1 - np.square([before, after])) * np.sqrt(5 / 3 / 4000)
    assert not result["agree"]
    assert result["param"].values[result["in_pair"].values].tolist() == ["a", "b"]
    assert result["correlation_first"] == pytest.approx(before, abs=4 * errors[0])
    assert result["correlation_second"] == pytest.approx(after, abs=4 * errors[1])
    if before != -after:  # So large a change also adds to the pooled variance.
        change = result["correlation_second"] - result["correlation_first"]
        assert result["correlation_t"] == pytest.approx(change.item() / np.hypot(*errors), rel=0.2)


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_deterministics_and_rounding_change_no_correlation():
    first, second = (
        {"x": x, "size": np.exp(x), "negative": -x, "sum": x.sum(axis=-1)} for x in (FIRST, SECOND)
    )
    result = azt.compare_runs(first, {name: x.astype("float32") for name, x in second.items()})
    assert result["p_value"] > 0.01


@pytest.mark.parametrize(
    ("pair", "is_found"), [((50, 51), True), ((0, 58), True), ((9, 58), False)]
)
def test_among_many_parameters_the_screened_pairs_are_counted(pair, is_found, monkeypatch):
    monkeypatch.setattr("arviz_tavc.analysis.dependence._MAX_BLOCK", 24)
    monkeypatch.setattr("arviz_tavc.analysis.dependence._IN_EVERY_BLOCK", 4)
    first, second = np.random.default_rng(0).normal(size=(2, 2, 500, 64))
    second[..., pair[1]] = 0.6 * second[..., pair[0]] + 0.8 * second[..., pair[1]]
    result = azt.compare_runs(first, second)
    assert bool(result["agree"]) != is_found
    assert (tuple(np.flatnonzero(result["in_pair"])) == pair) == is_found
    assert f"for {3 * (24 * 23 // 2) - 2 * 6} pairs" in repr(result)
    assert repr(result).splitlines()[0].endswith("Not all correlations were compared.")


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_agree():
    assert azt.compare_runs(FIRST, SECOND)["agree"]
    assert not azt.compare_runs(FIRST, SECOND + 0.3)["agree"]
    drifting = azt.compare_runs(*[FIRST + np.linspace(-2, 2, 1000)[:, None]] * 2)
    assert (drifting["p_value"], drifting["agree"]) == (1, False)
    constant = np.full((4, 1000), 2.5)
    nothing = azt.compare_runs({"c": constant, "a": FIRST}, {"c": constant, "b": FIRST})
    assert nothing.attrs["trust"] != "unreliable"
    assert not nothing["agree"]
    assert repr(nothing).startswith("Nothing could be compared")


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_each_run_is_analysed_once_and_has_the_verdict_of_its_summary(monkeypatch):
    calls, analyse = [], azt.analysis.comparison.analyse
    monkeypatch.setattr(
        "arviz_tavc.analysis.comparison.analyse",
        lambda *args, **keywords: calls.append(args) or analyse(*args, **keywords),
    )
    first = {"x": FIRST, "apart": ar1([0], seed=5)[..., 0] + np.arange(4)[:, None]}
    result, summary = azt.compare_runs(first, {"x": SECOND}), azt.summary(first)
    assert len(calls) == 2
    assert summary.attrs["trust"] == result.attrs["trust"] == "unreliable"
    assert kinds(result) == kinds(summary) | {"unshared": "caution"}


def test_a_ridge_is_tested_among_the_shared_parameters():
    """The first run determines x[1] by a parameter that the second lacks."""
    ridge = np.array([[1, 1, 0], [0, 0.01, 0], [0, 0, 1]])
    first = {"z": FIRST[..., 1], "x": FIRST @ ridge}
    result = azt.compare_runs(first, {"x": (SECOND + np.array([0, 0.5, 0])) @ ridge})
    assert result["p_value"] < 1e-9


def test_the_intervals_include_each_runs_allowance_for_bias(monkeypatch):
    plain, analyse = azt.compare_runs(FIRST, SECOND), azt.analysis.comparison.analyse

    def with_allowance(*args, **keywords):
        analysis = analyse(*args, **keywords)
        analysis.estimates.allowance[:] += 0.1
        return analysis

    monkeypatch.setattr("arviz_tavc.analysis.comparison.analyse", with_allowance)
    np.testing.assert_allclose(azt.compare_runs(FIRST, SECOND)["upper"], plain["upper"] + 0.2)


def flag(draws, *visits, chains=4):
    """A flag that is on in the first chain for some (start, length) visits."""
    values = np.zeros((chains, draws), int)
    for start, length in visits:
        values[0, start : start + length] = 1
    return values


@pytest.mark.parametrize("visits", [[], [(500, 1)], [(100, 1), (500, 2)]])
@pytest.mark.parametrize("flip", [lambda z: z, lambda z: 1 - z, lambda z: 1.0 * z])
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_a_rare_event_against_its_exact_probability(visits, flip):
    """At an ESS of 1,000, at most two visits are likely at 0.003 and impossible at 0.05."""
    run = {"x": FIRST, "z": flip(flag(1000, *visits))}
    likely = azt.compare_runs(run, {"z": flip(0.003)})
    assert likely["p_value"] > 0.05
    assert likely["lower"].item() < 0 < likely["upper"].item()
    assert azt.compare_runs(run, {"z": flip(0.05)})["p_value"] < 1e-6


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_one_event_in_a_short_run_is_no_difference():
    """If the runs agree, it falls in the short one once in 41 times."""
    short = {"x": FIRST[:1, :300], "z": flag(300, (100, 1), chains=1)}
    long = {"x": ar1(RHO, draws=3000, seed=2), "z": flag(3000)}
    assert azt.compare_runs(short, long)["p_value"] > 1 / 41


@pytest.mark.parametrize("flip", [lambda z: z, lambda z: ~z])
def test_a_changed_probability_is_found(flip):
    first, second = (flip(ar1([0.3], seed=seed) > cut) for seed, cut in ((0, 2.6), (1, 1.9)))
    assert azt.compare_runs(first, second)["p_value"] < 1e-4


def test_stans_log_density_is_left_out():
    first, second = (
        {"x": x, "lp__": c - (x**2).sum(axis=-1)} for x, c in ((FIRST, 0), (SECOND, 9))
    )
    result = azt.compare_runs(first, second)
    assert result["agree"]
    assert "Not compared: lp__" in repr(result)
    assert not azt.compare_runs(first, second, var_names="lp__")["agree"]


class Tensor:
    """Like a Torch tensor, it converts to an array and its `size` is a method."""

    def __init__(self, values):
        self._values, self.shape, self.ndim = values, values.shape, values.ndim

    def size(self):
        return self.shape

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self._values, dtype)


@pytest.mark.parametrize("form", [Tensor, lambda x: {"x": Tensor(x)}])
@pytest.mark.parametrize("second", [SECOND, np.zeros(3)], ids=["draws", "means"])
def test_tensors(form, second):
    xr.testing.assert_identical(
        azt.compare_runs(form(FIRST), form(second)), azt.compare_runs(FIRST, second)
    )


def test_an_infinite_mean_is_refused():
    with pytest.raises(ValueError, match=r"mean of x\[1\] is infinite"):
        azt.compare_runs(FIRST, [0, np.inf, 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_rare_sticky_flags_seldom_differ():
    cuts = np.array([0.5, 2, 2.5, 3, 3.5])
    found = []
    for seed in range(60):
        flags = ar1([0.8] * 5, chains=5, seed=seed) > cuts
        pairs = (flags[:1, :400], flags[1:]), (flags[1:], special.ndtr(-cuts))
        found.append([azt.compare_runs(*pair)["p_value"].item() for pair in pairs])
    assert ((np.array(found) < 0.05).sum(axis=0) <= 8).all()  # three standard errors above 3
    assert np.min(found) > 1e-4
