"""The two promises: programs written against a release run, and what they stored opens."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from promises import program, second_program
from promises.program import DRAWS, LATE, STREAMS
from support import kinds

import arviz_tavc as azt

# The programs that each release can run.
RELEASES = {"15d0892": [program], "565957a": [program, second_program]}
TESTS = Path(__file__).resolve().parents[1]
# None stands for the released eps, which the attributes show, or lifts a limit.
NOW_NONE = {
    (f"{owner}.summary", name): "None"
    for owner in ("arviz_tavc", "accessor")
    for name in ("eps", "max_params")
} | {("arviz_tavc.StoppingRule", "max_params"): "None"}
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


class Stored:
    def __init__(self, folder):
        self.folder = folder

    def dataset(self, name):
        return xr.load_dataset(self.folder / f"{name}.nc", engine="h5netcdf")

    def unpickled(self, name):
        return pickle.loads((self.folder / f"{name}.pickle").read_bytes())


@pytest.fixture(scope="module", params=RELEASES)
def stored(request, tmp_path_factory):
    """Run the program under the released source, which git holds."""
    folder = tmp_path_factory.mktemp(request.param)
    command = ["git", "archive", request.param, "src"]
    archive = subprocess.run(command, cwd=TESTS.parent, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the history of this checkout lacks release {request.param}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as source:
        source.extractall(folder, filter="data")
    path = {"PYTHONPATH": os.pathsep.join([str(folder / "src"), str(TESTS)])}
    for script in RELEASES[request.param]:
        subprocess.run([sys.executable, script.__file__, folder], env=os.environ | path, check=True)
    return Stored(folder)


@pytest.fixture
def stored_later(stored):
    if not (stored.folder / "report.pickle").exists():
        pytest.skip("the first release had none of these")
    return stored


def test_names_arguments_and_defaults(stored):
    today = program.interface()
    for path, then in stored.unpickled("interface").items():
        now = today[path]
        places = [[name for name, kind, _ in x if kind in BY_PLACE] for x in (then, now)]
        assert places[1][: len(places[0])] == places[0], path
        defaults = {name: default for name, _, default in now}
        for name, kind, default in then:
            if not kind.startswith("VAR_") and "_empty" not in default:
                assert defaults[name] == NOW_NONE.get((path, name), default), (path, name)
        had_keywords = any(kind == "VAR_KEYWORD" for _, kind, _ in then)
        for name, kind, default in now:  # one that **kwargs stood for is not new
            if "_empty" in default and "VAR_" not in kind and name not in places[0]:
                assert had_keywords or (name, kind, default) in then, (path, name)


def test_named_methods_keep_their_numbers(stored):
    for name, now in program.named_results().items():
        then = stored.dataset(name)
        xr.testing.assert_allclose(now[list(then)], then, rtol=1e-8, atol=1e-13)
        assert now.attrs.get("batch_size") == then.attrs.get("batch_size"), name


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_results_keep_their_names_and_shapes(stored):
    for name, now in program.default_results().items():
        then = stored.dataset(name)
        assert set(then.attrs) <= set(now.attrs), name
        for key, variable in then.variables.items():
            assert now[key].dims == variable.dims, (name, key)


def test_saved_results_give_the_figures_that_they_gave(stored):
    result, region = stored.dataset("tavc"), stored.dataset("confidence_region")
    for call in (azt.multi_ess, azt.confidence_region):
        then = stored.dataset(call.__name__)
        xr.testing.assert_allclose(call(result)[list(then)], then, rtol=1e-10)
    assert azt.contains(region, region["center"])
    assert not azt.contains(region, region["upper"])
    assert azt.StoppingRule(0.2).check(result).reason == "precise"
    assert azt.StoppingRule(0.2).check(stored.dataset("disagreeing")).reason == "mixing"


def test_saved_results_get_their_trust_from_what_they_recorded(stored):
    for name, trust in (("tavc", "ok"), ("disagreeing", "unreliable")):
        for call in (azt.multi_ess, azt.confidence_region):
            assert call(stored.dataset(name)).attrs["trust"] == trust


@pytest.mark.parametrize("name", STREAMS)
def test_saved_streams_go_on(stored, name):
    fresh = STREAMS[name]().update(DRAWS)
    state, expected = stored.dataset(f"state: {name}"), fresh.result()
    for stream in (stored.unpickled(name), type(fresh).from_dataset(state)):
        xr.testing.assert_allclose(stream.update(LATE).result(), expected, rtol=1e-8)
        assert stream.history()["draw"].values.tolist() == fresh.history()["draw"].values.tolist()


def test_a_pickled_rule_goes_on(stored):
    verdict = stored.unpickled("rule").update(LATE)
    assert verdict == program.objects()["rule"].update(LATE)
    assert stored.unpickled("verdict").n_draws == verdict.n_draws == 7200


def test_a_pickled_table_prints_as_it_did(stored):
    table, now = stored.unpickled("table"), azt.summary(DRAWS)
    assert repr(table) == stored.unpickled("text")
    assert "Multivariate ESS" in table._repr_html_()
    assert list(table.columns) == list(now.columns)
    assert set(table.attrs) <= set(now.attrs)
    assert (table.attrs["trust"], table.attrs["min_ess"]) == ("ok", now.attrs["min_ess"])
    pd.testing.assert_series_equal(table["mean"], now["mean"])


def test_other_pickles_open(stored):
    for name, function in stored.unpickled("functions").items():
        assert function is getattr(azt, name)
    np.testing.assert_array_equal(
        stored.unpickled("touched").aztavc.ess()["b"], azt.ess(DRAWS)["b"]
    )
    assert stored.unpickled("monitor").estimators[0].update(DRAWS).result().sizes["param"] == 3


def test_later_results_keep_their_names_and_shapes(stored_later):
    pickled = stored_later.unpickled("results")
    for name, now in second_program.results().items():
        for then in (stored_later.dataset(name), pickled[name]):
            assert set(then.attrs) <= set(now.attrs), name
            assert all(now[key].dims == x.dims for key, x in then.variables.items()), name
    assert repr(pickled["comparison"]).startswith("No difference found")


def test_pickled_reports_print_as_they_did(stored_later):
    for name, now in second_program.tables().items():
        then = stored_later.unpickled(name)
        assert repr(then) == stored_later.unpickled("texts")[name]
        assert set(then.columns) <= set(now.columns)
        assert set(then.attrs) <= set(now.attrs)
    report = stored_later.unpickled("report")
    assert report.mcse.shape == (4, 4)
    assert all("mu" in text for text in (report.to_latex(), report.to_markdown(), report.to_html()))


def test_a_stream_keeps_its_sampler_statistics(stored_later):
    state = stored_later.dataset("state with statistics")
    late = second_program.hamiltonian(slice(1500, None))
    expected = second_program.objects()["stream with statistics"].update(late).result()
    assert "divergences" in kinds(expected)
    for stream in (
        stored_later.unpickled("stream with statistics"),
        azt.OnlineTAVC.from_dataset(state),
    ):
        assert stream.update(late).result().attrs["findings"] == expected.attrs["findings"]


def test_a_pickled_rule_keeps_its_draws(stored_later):
    late = second_program.WIDE[:, 100:]
    verdict = stored_later.unpickled("wide rule").update(late)
    assert verdict.n_draws == 1000
    assert verdict.worst_ess == second_program.objects()["wide rule"].update(late).worst_ess


def test_pickles_of_the_subpackages_open(stored_later):
    now = second_program.objects()
    assert stored_later.unpickled("callables") == now["callables"]
    assert [*map(repr, stored_later.unpickled("losses"))] == [*map(repr, now["losses"])]
    for then, process in zip(stored_later.unpickled("processes"), now["processes"], strict=True):
        np.testing.assert_array_equal(*(x.simulate(9, random_seed=1) for x in (then, process)))


def test_the_named_tuples_that_calls_return_keep_their_released_places():
    bound = azt.bounds.RMSEBound.from_gap(rho=0.5, variance=1)
    fitted = azt.losses.fit_combination(np.eye(5, 3) + 1, azt.losses.Squared(), tavc=1, ridges=[1])
    for place, result in {
        b"bounds._median\nPlan": azt.bounds.median_of_means_plan(0.1, bound=bound),
        b"losses._fitted\nFittedCombination": fitted,
    }.items():
        assert pickle.loads(b"carviz_tavc." + place + b"\n.") is type(result)
