"""Each cell of the summary is its own parameter's, whatever ArviZ does."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ar1, judged, labelled

import arviz_tavc as azt

IS_OLD = az.__version__.startswith("0.")
only_old = pytest.mark.skipif(not IS_OLD, reason="ArviZ 1 has no such keyword")
TICKS = {"coef": ["z", "a"], "group": [30, 10, 20], "year": [1.5, 0.5]}
VALUES = ar1([0.5, 0.2, 0.7], draws=500)


@st.composite
def posteriors(draw):
    rng, variables = np.random.default_rng(draw(st.integers(0, 99))), {}
    for name in draw(st.permutations("uvwx"))[: draw(st.integers(1, 4))]:
        own = draw(st.lists(st.sampled_from(list(TICKS)), unique=True))
        shape = [len(TICKS[dim]) for dim in own]
        values = rng.normal(100 * rng.random(shape), 1 + rng.random(shape), (2, 60, *shape))
        variable = xr.Variable(("chain", "draw", *own), values)
        variables[name] = variable.transpose(*draw(st.permutations(variable.dims)))
    return xr.Dataset(variables, TICKS)


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@settings(max_examples=20, deadline=None, derandomize=True)
@given(posteriors())
def test_every_cell_is_that_parameters_own_statistic(data):
    table, shaped = (azt.summary(data, round_to="none", fmt=fmt) for fmt in ("wide", "xarray"))
    rows = []
    for name, variable in data.items():
        own = [dim for dim in variable.dims if dim in TICKS]
        for place in np.ndindex(*(variable.sizes[dim] for dim in own)):
            where = {dim: TICKS[dim][i] for dim, i in zip(own, place, strict=True)}
            rows.append(f"{name}[{', '.join(map(str, where.values()))}]" if own else name)
            draws, row = variable.sel(where).transpose("chain", "draw").values, table.loc[rows[-1]]
            assert row["mean"] == pytest.approx(draws.mean())
            assert row["sd"] == pytest.approx(draws.std(), rel=0.005)  # with either divisor
            assert row["ess_bulk"] == pytest.approx(float(az.ess(draws)))
            assert row["mcse_tavc"] == pytest.approx(azt.mcse(draws)["x"].item())
            np.testing.assert_allclose(shaped[name].sel(where), row)
    assert table.index.tolist() == rows


def test_unequal_chains_fill_every_column():
    chains = [VALUES[0], VALUES[1, :400], VALUES[2, :450]]
    table = azt.summary(chains, round_to="none")
    np.testing.assert_allclose(table["mean"], np.concatenate(chains).mean(axis=0))
    np.testing.assert_allclose(table["r_hat"], az.rhat(labelled(VALUES[:3, :400]))["x"])
    shaped = azt.summary(chains, round_to="none", fmt="xarray")
    np.testing.assert_allclose(shaped["x"], table.T)
    long = azt.summary(chains, round_to="none", fmt="long")
    for name in table:
        np.testing.assert_allclose(long.loc[name, "x"], table[name])
    assert "nan" not in repr(azt.summary(chains)).lower()


def test_beside_medians_our_columns_are_the_medians():
    keywords = {"stat_focus": "median"} if IS_OLD else {"kind": "all_median"}
    data = {"a": VALUES[..., 0], "ratio": VALUES[..., 1] / VALUES[..., 2]}
    table = azt.summary(data, round_to="none", **keywords)
    for ours, call in (("mcse_tavc", azt.mcse), ("ess_tavc", azt.ess)):
        np.testing.assert_allclose(table[ours], call(data, "median").to_dataarray())
    assert "Reliable. The largest Monte Carlo error of a median is" in repr(table)


@only_old
def test_angles_near_the_cut():
    angle = np.angle(np.exp(1j * (np.pi + 0.2 * VALUES[..., 0])))
    data = {"angle": angle, "line": VALUES[..., 1]}
    table = azt.summary(data, circ_var_names=["angle"], round_to="none")
    assert table.loc["angle", "mcse_tavc"] == pytest.approx(0.2 * np.sqrt(3 / 2000), rel=0.1)
    theirs = az.summary(data, circ_var_names=["angle"], round_to="none")
    pd.testing.assert_frame_equal(pd.DataFrame(table[theirs.columns]), theirs)


@only_old
def test_a_labeller():
    data, labeller = labelled(VALUES).assign_coords(k=list("abc")), az.labels.DimCoordLabeller()
    ours, theirs = (call(data, labeller=labeller) for call in (azt.summary, az.summary))
    assert ours.index.tolist() == theirs.index.tolist() == ["x[k: a]", "x[k: b]", "x[k: c]"]


def test_the_order_of_rows_is_not_that_of_an_autoregression():
    data = ar1([0.1, 0.3, 0.5, 0.7]).reshape(4, 1000, 2, 2)
    if IS_OLD:
        with pytest.warns(DeprecationWarning, match="order"):
            pd.testing.assert_frame_equal(azt.summary(data, order="F"), azt.summary(data))
    else:
        with pytest.raises(TypeError, match="ArviZ 1 has no order"):
            azt.summary(data, order="F")


def test_round_to_reaches_our_part_of_a_dataset():
    rounded, exact = (azt.summary(VALUES, fmt="xarray", round_to=n)["x"] for n in (2, "none"))
    np.testing.assert_array_equal(rounded, exact.round(2))


def test_arvizs_settings():
    with az.rc_context({"data.index_origin": 1}):
        assert azt.summary(VALUES).index.tolist() == ["x[1]", "x[2]", "x[3]"]
        assert azt.ess(VALUES)["x_dim_0"].values.tolist() == [1, 2, 3]
    if not IS_OLD:
        renamed = labelled(VALUES).rename(chain="run", draw="step")
        expected = azt.summary(VALUES)
        with az.rc_context({"data.sample_dims": ["run", "step"]}):
            for data in (renamed, VALUES):
                pd.testing.assert_frame_equal(azt.summary(data, var_names="x"), expected)


@pytest.mark.parametrize(
    "shown",
    [
        lambda table: repr(table.rename(index={"x[0]": "a"}, columns={"mean": "m"})),
        lambda table: repr(table.reset_index()),
        lambda table: table.T.to_string(),
        lambda table: pickle.loads(pickle.dumps(table)).T.to_html(),
        lambda table: table.to_latex(),
    ],
)
def test_a_reshaped_table_keeps_its_short_numbers(shown):
    table = azt.summary(VALUES)
    numbers = [float(cell) for cell in table.to_string().splitlines()[1].split()[1:]]
    found = pd.Series([shown(table)]).str.findall(r"-?\d+(?:\.\d+)?")[0]
    assert max(len(number.partition(".")[2]) for number in found) <= 4
    assert set(numbers) <= set(map(float, found))


def test_latex_escapes_labels_and_takes_a_format():
    table = azt.summary({"a_b%": VALUES[..., 0]})
    assert r"a\_b\%" in table.to_latex()
    assert f"{table['sd'].iloc[0]:.7f}" in table.to_latex(float_format="%.7f")


def test_threads_leave_the_warning_filters_alone():
    data = {"a": VALUES, "constant": np.ones((4, 500))}
    judged(azt.summary, data)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(azt.summary, [data] * 16))
    assert warnings.filters == before
