"""What awkward input gets, from every public call and every method.

`views` turns each call's answer into the same few figures, so that one list of cases serves all.
Any `TAVCWarning` that a case does not expect is an error.
"""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ar1, labelled
from views import VIEWS

import arviz_tavc as azt

HEALTHY = ar1([0.2, 0.5, 0.4], chains=4, draws=500)
N = 2000
RNG = np.random.default_rng(0)
SIMPLEX = np.exp(HEALTHY / 3) / np.exp(HEALTHY / 3).sum(axis=-1, keepdims=True)
MIXING = "disagree|stuck|too short"


class Case(NamedTuple):
    data: object
    check: Callable
    warns: str | None = None
    may_warn: str | None = None
    keywords: dict = {}  # noqa: RUF012


def beside(*columns, base=HEALTHY):
    return np.concatenate(
        [base, *(np.broadcast_to(c, base.shape[:2])[..., None] for c in columns)], -1
    )


def edited(index, value, base=HEALTHY):
    values = base.copy()
    values[index] = value
    return values


def digits(values, n):
    return np.vectorize(lambda x: float(f"{x:.{n}g}"))(values)


def read_only_strided(values):
    wide = np.repeat(values, 2, axis=1)
    wide.flags.writeable = False
    return wide[:, ::2]


def same_as(reference, rtol=1e-6):
    def check(seen, view):
        expected = view(reference)
        np.testing.assert_allclose(seen.ess, expected.ess, rtol=rtol)
        assert (seen.rank, seen.n_draws) == (expected.rank, expected.n_draws)

    return check


def left_out(seen, view):
    """The columns after the third are NaN on their own, and change no joint figure."""
    expected = view(HEALTHY)
    np.testing.assert_allclose(seen.ess[: len(expected.ess)], expected.ess, rtol=1e-6)
    assert np.isnan(seen.ess[len(expected.ess) :]).all()
    assert seen.rank == expected.rank


def of_rank(rank):
    def check(seen, view):
        assert seen.rank in (rank, None)
        assert ((seen.ess > N / 10) & (seen.ess < 2 * N) | np.isnan(seen.ess)).all()
        assert np.isfinite(seen.ess[:2]).all()

    return check


def between(low, high):
    def check(seen, view):
        assert (seen.ess > 0).all()
        assert np.isfinite(seen.ess).all()
        assert low < seen.ess.min() < high

    return check


def joint_between(low, high):
    return lambda seen, view: between(low, high)(seen, view) if seen.rank else None


def all_nan(seen, view):
    assert np.isnan(seen.ess).all()


def too_few(seen, view):
    assert np.isnan(seen.ess).all() if seen.rank else (seen.ess > 0).all()


def every_draw_used(seen, view):
    assert seen.n_draws in (N - 200, None)
    same_as([HEALTHY[0, :300], *HEALTHY[1:]])(seen, view)


def coordinate(labels):
    return Case(labelled(HEALTHY).assign_coords(labels), same_as(HEALTHY))


INTEGERS = np.rint(20 * HEALTHY + 120)
ALTERNATING = np.tile([0.0, 1.0], (2, 100))
RARE = edited((0, [40, 200, 310]), 1, np.zeros((4, 500)))
THIN = HEALTHY[..., 0] + 0.01 * HEALTHY[..., 2]
MULTI_INDEX = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["u", "v"])

CASES = {
    "constant": Case(beside(3.7), left_out),
    "all constant": Case(np.ones((4, 100, 2)), all_nan, "constant"),
    "diagonal of a correlation": Case(beside(1 + 2e-16 * RNG.integers(-1, 2, (4, 500))), left_out),
    "simplex with its sum": Case(beside(SIMPLEX.sum(-1), base=SIMPLEX), of_rank(2)),
    "simplex in float32": Case(SIMPLEX.astype(np.float32), of_rank(2)),
    "simplex in 6 digits": Case(digits(SIMPLEX, 6), of_rank(2)),
    "simplex in 6 decimals": Case(SIMPLEX.round(6), of_rank(2)),
    "deterministic": Case(beside(HEALTHY @ [1, -2, 0.5]), of_rank(3)),
    "deterministic far from 0, 6 digits": Case(
        digits(beside(HEALTHY.sum(-1)) + 300, 6), of_rank(3)
    ),
    "deterministic far from 0, float32": Case(
        (beside(HEALTHY.sum(-1)) + 3000).astype("f4"), of_rank(3)
    ),
    "nearly dependent": Case(
        edited((..., 1), HEALTHY[..., 0] + 1e-5 * HEALTHY[..., 1]), of_rank(3)
    ),
    "two columns near 1e-250": Case(HEALTHY * [1e-250, 3e-250, 1], same_as(HEALTHY)),
    "scales of 1e250 and 1e-250": Case(HEALTHY * [1e250, 1e-250, 1], same_as(HEALTHY)),
    "mean of 1e9 sd": Case(HEALTHY + 1e9, same_as(HEALTHY, rtol=1e-4)),
    "transform by 10": Case(HEALTHY, same_as(HEALTHY), keywords={"transform": lambda x: 10 * x}),
    "bool": Case(HEALTHY > 0, same_as((HEALTHY > 0).astype(float))),
    "int": Case(INTEGERS.astype(int), same_as(INTEGERS)),
    "uint8": Case(INTEGERS.astype(np.uint8), same_as(INTEGERS)),
    "float32": Case(HEALTHY.astype("f4"), same_as(HEALTHY.astype("f4").astype(float))),
    "draw before chain": Case(labelled(HEALTHY).transpose("k", "draw", "chain"), same_as(HEALTHY)),
    "strided and read-only": Case(read_only_strided(HEALTHY), same_as(HEALTHY)),
    "padded": Case(edited((0, slice(300, None)), np.nan), every_draw_used),
    "one NaN": Case(beside(edited((1, 7), np.nan)[..., 0] ** 2), left_out, r"NaN.*x\[3\]"),
    "one inf": Case(beside(edited((1, 7), -np.inf)[..., 0] ** 3), left_out, r"infinite.*x\[3\]"),
    "all NaN": Case({"x": HEALTHY, "lost": np.full((4, 500), np.nan)}, left_out, "NaN.*lost"),
    "chains disagree": Case(
        HEALTHY + np.eye(4, 3)[:, None] * [0, 8, 0], between(0, 150), r"disagree.*x\[1\]", "Too few"
    ),
    "disagree along a combination": Case(
        edited((..., 2), THIN + 0.08 * np.eye(4)[:, :1]),
        joint_between(0, 12),
        "joint:disagree.*x.[02]., x.[02]",
        "Too few",
    ),
    "stuck at the mean": Case(
        edited((2, ..., 1), 1e-30 * RNG.normal(size=500)), between(0, 17), r"stuck in x\[1\]"
    ),
    "stuck along a combination": Case(
        edited((2, ..., 1), HEALTHY[2, :, 0]),
        joint_between(0, 17),
        "joint:stuck in x.[01]., x.[01]",
    ),
    "indicator constant in three chains": Case(beside(RARE), between(N / 8, N)),
    "antithetic": Case(ar1([-0.7, -0.6]), between(4000, 60_000)),
    "alternating": Case(ALTERNATING, between(399, 400**2 + 1)),
    "one chain": Case(ar1([0.5, 0.5], 1, 3000), between(500, 2000)),
    "2,000 chains of 4": Case(ar1([0, 0], 2000, 4), between(6000, 10_000)),
    "chains of 7 and 6 in uint16": Case(
        [np.array(x, np.uint16) for x in ([3, 60000, 7, 9, 500, 2, 41], [8, 1, 65535, 90, 4, 7])],
        between(1, 170),
        may_warn=f"{MIXING}|Too few",
    ),
    "too few draws": Case(ar1([0] * 60, 2, 20), too_few, "joint:Too few draws", MIXING),
    "duplicated labels": coordinate({"k": ["a", "a", "b"]}),
    "dates": coordinate({"k": pd.date_range("2020-01-01", periods=3)}),
    "MultiIndex": coordinate(xr.Coordinates.from_pandas_multiindex(MULTI_INDEX, "k")),
    "markup in labels": coordinate({"k": ["<b>", "$", "$\\x$"]}),
    "variable named param": Case(labelled(HEALTHY, "param"), same_as(HEALTHY)),
    "dimension named param": Case(labelled(HEALTHY).rename(k="param"), same_as(HEALTHY)),
    "more rows than columns": Case(RNG.normal(size=(400, 5)), between(1000, 4000), r"\[None\]"),
    "emcee": Case(
        labelled(HEALTHY).assign_attrs(inference_library="emcee"), same_as(HEALTHY), "ensemble=True"
    ),
    "SMC": Case(
        xr.DataTree.from_dict(
            {
                "posterior": labelled(HEALTHY),
                "sample_stats": xr.Dataset({"beta": 1, "log_marginal_likelihood": 0}),
            }
        ),
        same_as(HEALTHY),
        "SMC particles",
    ),
}


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_awkward_input(case, view):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", azt.TAVCWarning)
        seen = view(case.data, **case.keywords)
    messages = [str(w.message) for w in caught if w.category is azt.TAVCWarning]
    expected = case.warns
    if expected and expected.startswith("joint:"):
        expected = expected.removeprefix("joint:") if seen.rank else None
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


@pytest.mark.parametrize("call", [azt.tavc, azt.multi_ess, azt.confidence_region])
def test_too_many_parameters_are_refused_unread(call):
    with pytest.raises(ValueError, match="var_names, use ess and mcse"):
        call(np.broadcast_to(0.0, (4, 10**6, 5001)))


def test_too_few_draws_give_an_unbounded_region():
    with pytest.warns(azt.TAVCWarning, match="Too few draws"):
        region = azt.confidence_region(ar1([0] * 12), method="bm", batch_size=500)
    assert region["volume"] == region["upper"].min() == np.inf
    assert azt.contains(region, np.full(12, 1e6))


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
