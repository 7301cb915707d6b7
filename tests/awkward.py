"""Awkward draws, each with the right figures and warnings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from support import ar1, labelled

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
