"""Each public call, with each method, as a function from draws to a few common figures."""

import warnings
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import arviz_tavc as azt
from arviz_tavc.estimators.methods import METHODS


class Seen(NamedTuple):
    ess: np.ndarray  # (multi, worst) from a joint call, else one a parameter
    rank: int | None = None  # None unless the call is joint
    n_draws: int | None = None


def of_result(result):
    """A result must carry through `multi_ess` and `confidence_region` too."""
    figures, region = azt.multi_ess(result), azt.confidence_region(result)
    ess = np.array([figures["multi_ess"], figures["worst_ess"]])
    if np.isfinite(region["critical_value"]):
        assert np.isfinite(region["log_volume"])
        assert azt.contains(region, region["center"].fillna(0))
    return Seen(ess, int(result["rank"]), int(result["n_draws"]))


def flat(dataset):
    return np.concatenate([variable.values.ravel() for variable in dataset.values()])


def joint(data, **keywords):
    return of_result(azt.tavc(data, **keywords))


def marginal(data, **keywords):
    return Seen(flat(azt.ess(data, **keywords)))


def summary(data, **keywords):
    table = azt.summary(data, **keywords)
    assert "Multivariate ESS" in repr(table)
    figures = table.attrs
    ess = np.array([figures["multi_ess"], figures["worst_ess"]])
    return Seen(ess, figures["rank"], figures["n_draws"])


def intervals(data, **keywords):
    """Its ESS is what its error implies; so is that of `report`, which prints a text for each."""
    found = azt.intervals(data, **keywords).sel(stat="mean")
    assert not (found["lower"] > found["upper"]).any()
    with warnings.catch_warnings(action="ignore"):
        table = azt.report(data, ci_kind="hdi", **keywords)
    assert table.text.map(len).min(axis=None) > 0
    np.testing.assert_allclose(table.mcse["mean"], found["mcse"])
    return Seen((table["sd"] / table.mcse["mean"]).values ** 2)


def function(data, **keywords):
    """A run is like itself, and any function of it has the run's verdict."""
    with warnings.catch_warnings(action="ignore"):
        assert azt.compare_runs(data, data, **keywords)["p_value"] == pytest.approx(1)
        seen = marginal(data, **keywords)
    assert azt.mcse(data, lambda _: 0.5, **keywords)["x"] == 0
    return seen


def poisson(data, **keywords):
    return of_result(azt.poisson_tavc(data, **keywords))


def running(data, **keywords):
    with mock.patch("arviz_tavc.diagnostics.running._POINTS", 2):
        last = azt.running(data, **keywords).isel(draw=-1)
    ess = np.array([last["multi_ess"], last["worst_ess"]])
    return Seen(ess, int(last["rank"]), int(last["n_draws"]))


def burn_in(data, **keywords):
    """None of the cases has a warm-up. It has no other figure, but warns as `tavc` does."""
    assert azt.burn_in(data, **keywords) == 0
    with warnings.catch_warnings(action="ignore"):
        return joint(data, **keywords)


def streamed(estimator, data, **keywords):
    return of_result(estimator(**keywords).update(data).result())


STREAMS = {
    "online-lugsail": partial(streamed, azt.OnlineTAVC),
    "online-auto": partial(streamed, azt.OnlineTAVC, method="auto"),
    "online-lstd": partial(streamed, azt.OnlinePoisson),
    "online-sa": partial(streamed, azt.OnlinePoisson, solver="sa"),
}
VIEWS = {
    **{f"tavc-{method}": partial(joint, method=method) for method in METHODS},
    **{f"ess-{method}": partial(marginal, method=method) for method in METHODS},
    **{f"poisson-{s}": partial(poisson, solver=s) for s in ("lstd", "sa", "segments")},
    "summary": summary,
    "intervals": intervals,
    "function": function,
    "running": running,
    "burn_in": burn_in,
    **STREAMS,
}
