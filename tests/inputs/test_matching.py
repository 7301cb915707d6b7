"""Labels match by their meaning, in every call that pairs parameters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ar1, labelled

import arviz_tavc as azt
from arviz_tavc.inputs.matching import match_labels

MEANS = np.array([5.0, -5, 0])
FIRST, SECOND = (ar1([0.2] * 3, draws=300, seed=seed) + MEANS for seed in (0, 1))
DAYS = np.array(["2024-01-01", "2024-01-02", "2024-01-03"], "datetime64[us]")
NOON = pd.date_range("2024-01-01 12:00", periods=3, tz="UTC")
SPELLINGS = {
    "units of dates": (DAYS, DAYS.astype("datetime64[ns]")),
    "dates as text": (DAYS, ["2024-01-01", "2024-01-02", "2024-01-03"]),
    "dates as objects": (DAYS, pd.DatetimeIndex(DAYS).date),
    "time zones": (NOON.astype(object), NOON.tz_convert("Asia/Tokyo").astype(object)),
    "units of durations": (DAYS - DAYS[0], (DAYS - DAYS[0]).astype("timedelta64[ns]")),
    "whole floats": ([10, 20, 30], [10.0, 20.0, 30.0]),
    "float32": ([0.1, 0.5, 2e-5], np.array([0.1, 0.5, 2e-5], "float32")),
    "bytes": (["a", "b", "c"], [b"a", b"b", b"c"]),
}


def table(values, names):
    index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
    return pd.DataFrame(values.reshape(-1, len(names)), index, names)


def assert_matched_everywhere(first, second, point):
    comparison = azt.compare_runs(first, second)
    assert comparison["agree"]
    assert comparison.sizes["param"] == 3
    assert azt.compare_runs(first, point)["agree"]
    assert azt.contains(azt.confidence_region(first, prob=0.999), point)
    assert "Left out" not in repr(azt.efficiency({"first": first, "second": second}))
    stream = azt.OnlineTAVC().update(first).update(second).result()
    np.testing.assert_allclose(stream["sample_mean"], (FIRST + SECOND).mean(axis=(0, 1)) / 2)


@pytest.mark.parametrize("case", SPELLINGS)
def test_spellings_of_a_coordinate(case):
    one, other = SPELLINGS[case]
    second = labelled(SECOND).assign_coords(k=other).isel(k=[2, 0, 1])
    point = xr.Dataset({"x": ("k", MEANS)}, {"k": other}).isel(k=[2, 0, 1])
    assert_matched_everywhere(labelled(FIRST).assign_coords(k=one), second, point)


@pytest.mark.parametrize("names", [["x[1]", "x[2]", "x[3]"], ["x.1", "x.2", "x.3"]])
def test_stan_counts_from_one(names):
    assert_matched_everywhere(labelled(FIRST), table(SECOND, names), pd.Series(MEANS, names))


def test_each_axis_has_its_own_origin():
    ours = np.array(["m[0, a]", "m[0, b]", "m[1, a]", "m[1, b]", "s"])
    theirs = np.array(["s", "m[1,a]", "m[2,a]", "m[1,b]", "m[2,b]"])
    assert match_labels(ours, theirs).tolist() == [1, 3, 2, 4, 0]


def test_transposed_dimensions():
    values = ar1([0.2] * 4).reshape(4, 1000, 2, 2) + np.array([[0, 5], [-5, 0]])
    run = xr.Dataset({"m": (("chain", "draw", "row", "column"), values)})
    first, second = run.isel(chain=[0, 1]), run.isel(chain=[2, 3]).transpose(..., "column", "row")
    assert azt.compare_runs(first, second)["agree"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (FIRST, table(SECOND[..., :2], ["x[1]", "x[2]"])),
        (FIRST[..., :2], table(SECOND, ["x[1]", "x[2]", "x[3]"])),
        (labelled(FIRST), labelled(SECOND).assign_coords(k=[1, 2, 3])),
    ],
)
def test_an_unclear_origin_is_refused(first, second):
    with pytest.raises(ValueError, match=r"x is numbered 0 to \d on one side and 1 to \d"):
        azt.compare_runs(first, second)


def test_a_part_keeps_its_numbers():
    whole, part = (labelled(x).assign_coords(k=[0, 1, 2]) for x in (FIRST, SECOND))
    part = part.isel(k=[1, 2])
    assert azt.compare_runs(whole, part)["agree"]
    assert azt.compare_runs(whole, {"x[1]": -5, "x[2]": 0})["agree"]
    assert azt.contains(azt.confidence_region(part, prob=0.999), {"x": xr.DataArray(MEANS)})


def test_different_labels_stay_different():
    ours = np.array(["v[1.1]", "v[1.10]", "z[01]", "t[2459000.51]", "d[2024-13-45]"])
    theirs = np.array(["v[1.10]", "v[1.1]", "z[1]", "t[2459000.52]", "d[2024-13-45]"])
    assert match_labels(ours, theirs).tolist() == [1, 0, -1, -1, 4]
    with pytest.raises(ValueError, match=r"same label \(x\[a\]\)"):
        match_labels(np.array(["x[a]", "x[a]"]), np.array(["x[a]"]))
