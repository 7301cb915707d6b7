import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ar1, labelled, through_netcdf

import arviz_tavc as azt

VALUES = ar1([0.2, 0.9, 0.4])
DATA = labelled(VALUES[..., :2], "theta").assign(mu=(("chain", "draw"), VALUES[..., 2]))
DATA = DATA.assign_coords(k=["<b>", "$a$"])


@pytest.mark.parametrize("keywords", [{}, {"round_to": "none"}, {"round_to": 1}, {"kind": "stats"}])
def test_arviz_columns_are_untouched(keywords):
    ours, theirs = azt.summary(DATA, **keywords), az.summary(DATA, **keywords)
    assert list(ours.columns) == [*theirs.columns, "ess_tavc", "mcse_tavc"]
    pd.testing.assert_frame_equal(pd.DataFrame(ours[theirs.columns]), pd.DataFrame(theirs))
    for mine, original in zip(
        ours.to_string().splitlines(), theirs.to_string().splitlines(), strict=True
    ):
        assert mine.split()[:-2] == original.split()


def test_our_columns_and_figures():
    table, figures = azt.summary(DATA, round_to="none", eps=0.1), azt.multi_ess(DATA, eps=0.1)
    np.testing.assert_allclose(table["ess_tavc"], azt.ess(VALUES)["x"])
    np.testing.assert_allclose(table["mcse_tavc"], azt.mcse(VALUES)["x"])
    for name in ("multi_ess", "worst_ess", "min_ess", "precision", "draws_needed"):
        assert table.attrs[name] == figures[name]


def test_our_columns_print_as_briefly_as_arviz_columns():
    *_, ess, mcse = repr(azt.summary(DATA)).splitlines()[1].split()
    assert ess.removesuffix(".0").isdigit()
    assert len(mcse) <= 5


def test_an_edited_table_shows_its_new_values():
    table = azt.summary(DATA)
    table["ess_tavc"] = 12345.0
    assert "12345" in repr(table.sort_index().head(1))


def test_dataset_and_long_formats(tmp_path):
    ours, theirs = azt.summary(DATA, fmt="xarray"), az.summary(DATA, fmt="xarray")
    (dim,) = theirs["mu"].dims
    xr.testing.assert_equal(ours.isel({dim: slice(-2)}), theirs)
    np.testing.assert_allclose(ours["theta"].sel({dim: "ess_tavc"}), azt.ess(DATA)["theta"])
    xr.testing.assert_identical(through_netcdf(ours, tmp_path), ours)
    long = azt.summary(DATA, fmt="long", round_to="none").loc["mcse_tavc"]
    assert long["k"].tolist() == ["<b>", "$a$"]
    np.testing.assert_allclose(long["theta"], azt.mcse(DATA)["theta"])


def test_too_many_parameters_leave_the_table():
    with pytest.warns(azt.TAVCWarning, match="no joint estimates"):
        table = azt.summary(DATA, max_params=2)
    assert np.isnan(table.attrs["multi_ess"])
    assert table["ess_tavc"].gt(100).all()
    assert "Multivariate ESS: not available" in repr(table)


@pytest.mark.parametrize(("dtype", "mean", "sd"), [("float16", 300, 10), ("float32", 1890.3, 0.3)])
@pytest.mark.parametrize("fmt", ["wide", "xarray"])
def test_narrow_floats_are_summed_in_double(dtype, mean, sd, fmt):
    narrow = (mean + sd * ar1([0.5, 0.5], draws=5000)).astype(dtype)
    found, exact = (
        azt.summary(x, fmt=fmt, round_to="none") for x in (narrow, narrow.astype(float))
    )
    if fmt == "xarray":
        found, exact = found["x"], exact["x"]
    np.testing.assert_allclose(found, exact, rtol=1e-9)


@pytest.mark.parametrize("fmt", ["long", "xarray"])
def test_a_parameters_own_dimension_may_be_called_chain(fmt):
    data = xr.Dataset({"x": (("run", "step", "chain"), VALUES)}, {"chain": ["A", "B", "C"]})
    table = azt.summary(data, sample_dims=["run", "step"], fmt=fmt, round_to="none")
    for name, exact in (("mean", VALUES.mean(axis=(0, 1))), ("ess_tavc", azt.ess(VALUES)["x"])):
        found = table.loc[name] if fmt == "long" else table.sel({table["x"].dims[0]: name})
        assert found["chain"].values.tolist() == ["A", "B", "C"]
        np.testing.assert_allclose(found["x"], exact)
