"""The public Poisson calls: labels, options, and awkward input for every solver."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from support import ar1, labelled, through_netcdf

import arviz_tavc as azt

DRAWS = ar1([0.7, 0.2, -0.4], draws=1500)
DRAWS.flags.writeable = False


def streamed(data, solver, **options):
    return azt.OnlinePoisson(solver, **options).update(data).result()


BATCH = {
    "method": partial(azt.tavc, method="poisson"),
    **{name: partial(azt.poisson_tavc, solver=name) for name in ("lstd", "sa", "segments")},
}
CALLS = BATCH | {f"online {name}": partial(streamed, solver=name) for name in ("lstd", "sa")}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
batch_call = pytest.mark.parametrize("call", BATCH.values(), ids=BATCH)


def figures(result):
    return [result["multi_ess"].item(), result["worst_ess"].item(), result["rank"].item()]


def beside(*columns):
    return np.dstack([DRAWS, *(np.broadcast_to(x, DRAWS.shape[:2]) for x in columns)])


@every_call
def test_the_estimate_is_right(call):
    result = call(DRAWS)
    np.testing.assert_allclose(np.diag(result["tavc"]), [1.7 / 0.3, 1.5, 0.6 / 1.4], rtol=0.25)


@every_call
@pytest.mark.parametrize("width", [1, 3])
def test_units_and_a_large_mean_do_not_matter(call, width):
    draws = DRAWS[..., :width]
    wanted = figures(call(draws))
    for scale in (1e-250, 1e250, np.array([1e-250, 3, 1e250])[:width]):
        np.testing.assert_allclose(figures(call(draws * scale)), wanted, 1e-6)
    np.testing.assert_allclose(figures(call(draws + 1e9)), wanted, 1e-3)
    np.testing.assert_allclose(figures(call(draws, transform=lambda x: 10 * x)), wanted, 1e-6)


@every_call
def test_constant_and_dependent_parameters_are_left_out(call):
    wanted, total = figures(call(DRAWS)), DRAWS.sum(axis=-1)
    for draws in (beside(7.0), beside(total), beside(total).astype("f4"), beside(total).round(6)):
        np.testing.assert_allclose(figures(call(draws)), wanted, 2e-3)
    with pytest.warns(azt.TAVCWarning, match="constant"):
        assert np.isnan(call(np.ones((2, 50)))["multi_ess"])


@every_call
@pytest.mark.parametrize("dtype", [bool, np.uint16, np.float32])
def test_types_and_the_order_of_dimensions_do_not_matter(call, dtype):
    draws = (DRAWS > 0.3).astype(dtype)
    turned = labelled(draws).transpose("k", "draw", "chain")
    np.testing.assert_allclose(figures(call(turned)), figures(call(draws.astype(float))), 1e-9)


@every_call
def test_padded_chains(call):
    draws = DRAWS.copy()
    draws[1, 700:], draws[3, 5:] = np.nan, np.nan
    result = call(draws, transform=lambda x: x > 0)
    assert result["n_draws"] == 3705
    assert figures(result)[0] == pytest.approx(figures(call(DRAWS > 0))[0] * 3705 / 6000, 0.15)


@batch_call
@pytest.mark.parametrize("transform", [None, np.negative])
def test_other_nan_spoil_only_their_parameter(call, transform):
    draws = beside(DRAWS[::-1, :, 0])
    draws[2, 11, 3] = np.nan
    with pytest.warns(azt.TAVCWarning, match=r"x\[3\]") as caught:
        result = call(draws, transform=transform)
    assert len(caught) == 1
    np.testing.assert_allclose(figures(result), figures(call(DRAWS)), 1e-6)


@every_call
@pytest.mark.parametrize("offset", [1, 30, 1e9])
def test_chains_that_disagree(call, offset):
    draws = DRAWS + np.array([0, 0, 0, offset])[:, None, None] * [0, 1, 0]
    with pytest.warns(azt.TAVCWarning) as caught:
        result = call(draws)
    assert "x[1]" in str(caught[0].message)
    assert result["worst_ess"] < (30 if offset == 1 else 10)


@every_call
def test_stuck_chains(call):
    draws = DRAWS.copy()
    draws[0, :, 2] = 1e-30 * draws[0, :, 2]
    for data in (draws, np.repeat([[0.0], [1], [5]], 300, axis=1)):
        with pytest.warns(azt.TAVCWarning, match="stuck|disagree"):
            assert call(data)["worst_ess"] < 20


@every_call
@pytest.mark.parametrize("power", [1, 2])
def test_a_trend_is_not_mistaken_for_precision(call, power):
    with pytest.warns(azt.TAVCWarning) as caught:
        assert call(beside(np.arange(1500.0) ** power)[:1])["worst_ess"] < 10
    assert "x[3]" in str(caught[0].message)
    with pytest.warns(azt.TAVCWarning):
        assert call(np.arange(1000.0) ** power)["worst_ess"] < 10


@every_call
def test_a_distant_start_counts_as_error(call):
    draws = ar1([0.0], chains=1)[0, :, 0] + 100 * 0.9 ** np.arange(1000)
    with warnings.catch_warnings(action="ignore", category=azt.TAVCWarning):
        assert azt.contains(azt.confidence_region(call(draws)), [0])


@every_call
@pytest.mark.parametrize("length", [4, 101, 1000])
def test_alternating_chains(call, length):
    draws = np.tile(np.arange(length) % 2, (8, 1))[: 8 if length == 4 else 2]
    result = call(labelled(draws[..., None]))
    assert draws.size < result["multi_ess"] < np.inf


@every_call
def test_thousands_of_short_chains(call):
    n_chains = 300 if call.func is streamed else 2000
    result = call(ar1([0.0, 0.0], chains=n_chains, draws=4))
    assert result["multi_ess"] == pytest.approx(4 * n_chains, rel=0.15)


@every_call
def test_too_few_draws(call):
    with pytest.warns(azt.TAVCWarning, match="Too few draws"):
        result = call(ar1([0.0] * 30, chains=2, draws=10))
    assert np.isnan(result["multi_ess"])
    assert np.isinf(azt.confidence_region(result)["volume"])


@every_call
def test_input_that_is_refused(call):
    with pytest.raises(ValueError, match="var_names"):
        call(DRAWS, max_params=2)
    with pytest.raises(ValueError, match="at least 4"):
        call(DRAWS[:, :3])
    with pytest.raises(TypeError, match="dtype"):
        call(DRAWS.astype(complex))
    with pytest.raises(KeyError, match="Choose from: x"):
        call(DRAWS, var_names="y")


@batch_call
def test_a_transposed_array_is_warned_of_once(call):
    with pytest.warns(azt.TAVCWarning, match=r"\(chain, draw\)") as caught:
        call(ar1([0.0], chains=200, draws=5)[..., 0], transform=np.square)
    assert len(caught) == 1


@batch_call
def test_walkers_count_as_one_chain(call):
    copies = np.repeat(DRAWS[:1], 5, axis=0)
    ratio = call(copies, ensemble=True)["tavc"] / call(DRAWS[:1])["tavc"]
    np.testing.assert_allclose(ratio, 5, 1e-6)


@every_call
def test_the_result_survives_netcdf(call, tmp_path):
    for draws in (DRAWS, DRAWS[..., 0]):
        result = call(draws)
        xr.testing.assert_identical(through_netcdf(result, tmp_path), result)


@pytest.mark.parametrize("solver", ["lstd", "segments"])
def test_dask_gives_the_same(solver):
    data = labelled(ar1([0.2, 0.97], draws=6000) @ [[1.0], [0.4]])
    lazy = data.chunk(chain=3, draw=1777)
    xr.testing.assert_allclose(
        azt.poisson_tavc(lazy, solver, transform=np.tanh),
        azt.poisson_tavc(data, solver, transform=np.tanh),
    )
    with pytest.raises(ValueError, match="compute"):
        azt.poisson_tavc(lazy, "sa")


def test_dt_changes_the_units_of_time_and_nothing_else():
    plain, timed = azt.poisson_tavc(DRAWS), labelled(DRAWS).aztavc.poisson_tavc(dt=0.1)
    np.testing.assert_allclose(timed["tavc"], 0.1 * plain["tavc"])
    np.testing.assert_allclose(timed["poisson_solution"], 0.1 * plain["poisson_solution"])
    xr.testing.assert_allclose(*map(azt.confidence_region, (timed, plain)), rtol=1e-12, atol=0)
    xr.testing.assert_equal(azt.multi_ess(timed), azt.multi_ess(plain))


def test_the_selection_applies_to_the_observable_and_its_draws_to_the_state():
    data = labelled(DRAWS).assign_coords(chain=range(4), draw=range(1500), k=list("abc"))
    coords = {"chain": [1, 2], "draw": slice(100, None), "k": ["b"]}
    result = azt.poisson_tavc(data, transform=lambda d: d**2, coords=coords)
    assert result["n_draws"] == 2800
    assert result["param"].values.tolist() == ["x[b]"]
    assert result["state_param"].values.tolist() == ["x[a]", "x[b]", "x[c]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "td"}, "'lstd', 'sa', 'segments'"),
        ({"dt": 0}, "dt must be"),
        ({"horizon": 5}, "does not use horizon"),
        ({"solver": "sa", "basis": "cells"}, "does not use basis"),
        ({"basis": "splines"}, "'polynomial'"),
        ({"basis_size": 3}, "basis_size needs"),
        ({"mesh": 5}, "mesh needs"),
        ({"solver": "sa", "mesh": [1, 0]}, "increasing"),
        ({"solver": "sa", "mesh": [0, 1]}, "one parameter"),
        ({"solver": "sa", "step_exponent": 8}, "at most 1"),
        ({"solver": "segments", "horizon": 1500}, "longer than"),
        ({"basis": lambda x: x.T}, "basis must map"),
        ({"basis": lambda x: np.where(x > 0, x, np.nan)}, "finite"),
        ({"transform": lambda x: x[:, ::2]}, "one value for each draw"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        azt.poisson_tavc(DRAWS, **options)


def test_a_keyword_of_another_method_is_refused():
    with pytest.raises(TypeError, match="Unexpected keyword 'batch_size'"):
        azt.poisson_tavc(DRAWS, batch_size=10)


def test_only_stochastic_approximation_needs_numba():
    script = """
import sys; sys.modules["numba"] = None
import numpy as np, arviz_tavc as azt
draws = np.random.default_rng(0).normal(size=500)
azt.poisson_tavc(draws), azt.poisson_tavc(draws, "segments"), print("done")
azt.poisson_tavc(draws, "sa")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "done\n"
    assert "arviz-tavc[numba]" in run.stderr
