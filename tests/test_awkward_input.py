"""What awkward input gets, from every public call and every method.

`awkward` lists the cases. `views` turns each call's answer into the same few figures.
Any `TAVCWarning` that a case does not expect is an error.
"""

import re
import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from awkward import ALTERNATING, CASES, HEALTHY, left_out
from support import ar1, labelled
from views import STREAMS, VIEWS

import arviz_tavc as azt


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_awkward_input(case, view):
    if view in STREAMS.values() and case.check is left_out and case.warns:
        with pytest.raises(ValueError, match=case.warns):  # a stream rejects the block instead
            view(case.data)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", azt.TAVCWarning)
        seen = view(case.data, **case.keywords)
    messages = [str(w.message) for w in caught if w.category is azt.TAVCWarning]
    expected, is_joint = case.warns, seen.rank or view is VIEWS["intervals"]
    if expected and expected.startswith("joint:"):
        expected = expected.removeprefix("joint:") if is_joint else None
    if expected:
        assert sum(bool(re.search(expected, text)) for text in messages) == 1, messages
    allowed = "|".join(filter(None, [expected, case.may_warn])) or "$^"
    assert all(re.search(allowed, text) for text in messages), messages
    case.check(seen, view)


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize(
    ("data", "keywords", "error", "message"),
    [
        (HEALTHY[:, :3], {}, ValueError, "at least 4 draws"),
        (xr.DataTree.from_dict({"prior": labelled(HEALTHY)}), {}, KeyError, "from: prior"),
        (labelled(HEALTHY), {"var_names": "y"}, KeyError, "from: x"),
        (labelled(HEALTHY), {"coords": {"j": 0}}, KeyError, "from: chain, draw, k"),
        (labelled(HEALTHY), {"sample_dims": "step"}, ValueError, "from: chain, draw, k"),
        (HEALTHY.astype(str), {}, TypeError, "x has dtype <U.*bool, integer or real"),
        (HEALTHY + 1j, {}, TypeError, "complex128"),
        (None, {}, TypeError, "InferenceData, DataTree"),
    ],
    ids=["short", "group", "variable", "coords", "dims", "strings", "complex", "none"],
)
def test_refused_input(data, keywords, error, message, view):
    with pytest.raises(error, match=message):
        view(data, **keywords)


@pytest.mark.parametrize(
    "call", [azt.tavc, azt.multi_ess, azt.confidence_region, azt.mcse, azt.summary]
)
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"method": "batch"}, ValueError, "'auto', 'bm', 'obm'"),
        ({"batch_size": 10}, ValueError, "'auto' does not use batch_size.*'bm'"),
        ({"method": "bm", "window": "parzen"}, ValueError, "does not use window.*'spectral'"),
        ({"method": "spectral", "window": "hann"}, ValueError, "'tukey_hanning'"),
        ({"method": "weighted_bm", "window": "quadratic_spectral"}, ValueError, "'parzen'"),
        ({"method": "bm", "batch_size": 2.5}, ValueError, "'sqrt'"),
        ({"method": "bm", "batch_size": 501}, ValueError, "at most 500"),
        ({"method": "spaced_bm", "batch_size": 5, "spacing": 5}, ValueError, "smaller spacing"),
        ({"method": "bm", "lugsail": "under"}, ValueError, "'zero', 'adaptive', 'over'"),
        ({"method": "bm", "lugsail": (3, 1)}, ValueError, "c < 1"),
        ({"batchsize": 10}, TypeError, "'batchsize'.*batch_size"),
    ],
)
def test_bad_options(call, keywords, error, message):
    with pytest.raises(error, match=message):
        call(HEALTHY, **keywords)


@pytest.mark.parametrize(
    "call", [azt.tavc, azt.confidence_region, partial(azt.multi_ess, method="bm")]
)
def test_too_many_parameters_are_refused_unread(call):
    with pytest.raises(ValueError, match="var_names, use ess and mcse"):
        call(np.broadcast_to(0.0, (4, 10**6, 5001)))


def test_too_few_draws_give_an_unbounded_region():
    with pytest.warns(azt.TAVCWarning, match="Too few draws"):
        region = azt.confidence_region(ar1([0] * 12), method="bm", batch_size=500)
    assert region["volume"] == region["upper"].min() == np.inf
    assert azt.contains(region, np.full(12, 1e6))


@pytest.mark.parametrize("method", ["auto", "autoregressive", "initial_sequence", "poisson"])
def test_too_few_draws_leave_the_diagonal(method):
    draws = ar1([0] * 300, 2, 100)
    with pytest.warns(azt.TAVCWarning, match="Too few draws"):
        result = azt.tavc(draws, method=method)
    with warnings.catch_warnings(action="ignore"):
        own = azt.mcse(draws, method=method)["x"]
    np.testing.assert_allclose(np.diag(result["tavc"]), 200 * own**2)


@pytest.mark.parametrize("fmt", ["wide", "xarray"])
def test_a_variable_without_elements_is_passed_over(fmt):
    with_empty = azt.summary({"x": HEALTHY, "none": HEALTHY[..., :0]}, fmt=fmt)
    assert with_empty.attrs == azt.summary(HEALTHY, fmt=fmt).attrs


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_regions_and_errors_scale_with_the_draws(scale):
    plain, scaled = (azt.confidence_region(HEALTHY * s) for s in (1, scale))
    np.testing.assert_allclose(scaled["radius"] / scale, plain["radius"], rtol=1e-6)
    np.testing.assert_allclose(scaled["upper"] / scale, plain["upper"], rtol=1e-6)
    assert azt.contains(scaled, scaled["center"] + scaled["mcse"])
    assert not azt.contains(scaled, scaled["center"] + 4 * scaled["mcse"])
    for stat in ("mean", "sd", "median"):
        errors = [azt.mcse(HEALTHY * s, stat)["x"] / s for s in (1, scale)]
        np.testing.assert_allclose(*errors, rtol=1e-6)


def test_quantiles_of_constant_and_tied_draws():
    with pytest.warns(azt.TAVCWarning, match="constant"):
        assert np.isnan(azt.mcse(np.ones(100), "median")["x"])
    mostly_ones = HEALTHY[..., 0] > -1
    assert azt.mcse(mostly_ones, "median")["x"] == 0
    assert azt.mcse(ALTERNATING, "sd")["x"] == 0
