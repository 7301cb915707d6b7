import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import ar1, labelled, through_netcdf

import arviz_tavc as azt

DRAWS = ar1([0.2, 0.9], chains=3, draws=5000) @ [[1, 0.5], [0.4, 1]]
LINE = ar1([0.7], chains=3, draws=5000)
MESH = np.linspace(-4, 4, 17)
CASES = {
    "lstd": (DRAWS, {}),
    "transform": (DRAWS, {"transform": lambda x: x[..., 0] ** 2, "dt": 0.5}),
    "function": (DRAWS, {"basis": np.tanh}),
    "cells": (LINE, {"basis": "cells", "mesh": MESH}),
    "sa modes": (DRAWS, {"solver": "sa"}),
    "sa line": (LINE, {"solver": "sa", "transform": np.abs}),
    "sa thesis": (LINE, {"solver": "sa", "mesh": MESH, "step_exponent": 0.4}),
}
# The thesis' recursion starts from zero, and is still a third too small at this length.
UNCONVERGED = {"sa thesis": pytest.mark.filterwarnings("ignore:The default estimate of the TAVC")}
every_case = pytest.mark.parametrize(
    ("draws", "options"),
    [pytest.param(*case, id=name, marks=UNCONVERGED.get(name, ())) for name, case in CASES.items()],
)


def fed(draws, **options):
    return azt.OnlinePoisson(**options).update(draws)


@every_case
def test_blocks_and_the_order_of_chains_do_not_matter(draws, options):
    online = azt.OnlinePoisson(**options)
    for t in range(3):
        online.update_one(draws[:, t])
    for block in np.split(draws[:, 3:4100], [1, 40, 509, 2045], axis=1):
        online.update(block)
    online.result()
    for chain in (2, 0, 1):
        online.update(draws[chain, 4100:-1], chain=chain).update_one(draws[chain, -1], chain=chain)
    xr.testing.assert_identical(online.result(), fed(draws, **options).result())


@every_case
def test_a_saved_or_pickled_state_goes_on(draws, options, tmp_path):
    saved = through_netcdf(fed(draws[:, :2500], **options).to_dataset(), tmp_path)
    functions = {name: value for name, value in options.items() if callable(value)}
    resumed = [azt.OnlinePoisson.from_dataset(saved, **functions)]
    if "<lambda>" not in str(options):
        resumed.append(pickle.loads(pickle.dumps(fed(draws[:, :2500], **options))))
    for online in resumed:
        online.update(draws[:, 2500:])
        xr.testing.assert_identical(online.result(), fed(draws, **options).result())


@every_case
def test_a_rejected_block_leaves_no_trace(draws, options):
    online, spoiled = azt.OnlinePoisson(**options), draws.copy()
    spoiled[2, 4000] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        online.update(spoiled)
    before = online.update(draws[:, :700]).to_dataset()
    for block in (spoiled, np.dstack([draws, draws]), draws[:2]):
        with pytest.raises(ValueError, match=r"NaN|parameters|chains"):
            online.update(block)
    xr.testing.assert_identical(online.to_dataset(), before)


@pytest.mark.parametrize(
    ("draws", "options"),
    [
        (DRAWS, {"basis": "lagged"}),
        (DRAWS, {"basis": "lagged", "basis_size": 3}),
        (DRAWS, {"basis": "polynomial", "basis_size": 4, "transform": np.sin}),
        (DRAWS, {"basis": np.tanh}),
        (LINE, {"basis": "cells", "mesh": MESH}),
        (LINE, {"basis": "fourier", "mesh": [-6, 6], "transform": np.abs}),
        (
            ar1([0.6], chains=1, draws=5000),
            {"solver": "sa", "mesh": MESH, "step_exponent": 0.4, "transform": np.tanh},
        ),
    ],
)
def test_streaming_equals_batch(draws, options):
    draws = draws.copy()
    draws[-1, 3333:] = np.nan if len(draws) > 1 else draws[-1, 3333:]
    online, batch = fed(draws, **options).result(), azt.poisson_tavc(draws, **options)
    for name in ("tavc", "sample_mean", "multi_ess"):
        np.testing.assert_allclose(online[name], batch[name], 1e-7)


@pytest.mark.parametrize("solver", ["lstd", "sa"])
def test_the_solution_of_a_diffusion(solver):
    exact = azt.theory.OrnsteinUhlenbeck(observable="quadratic")
    path = exact.simulate(200_000, dt=0.1, chains=2, random_seed=0)
    result = fed(path, solver=solver, dt=0.1, transform=np.square).result()
    assert result["tavc"].item() == pytest.approx(exact.tavc(dt=0.1), rel=0.1)
    found = result["poisson_solution"].sel(state=slice(-1.5, 1.5))[:, 0]
    np.testing.assert_allclose(found, 1.1 * exact.poisson_solution(found["state"]), atol=0.08)


@pytest.mark.parametrize("solver", ["lstd", "sa"])
def test_a_parameter_that_starts_to_move_late(solver):
    draws = ar1([0.5], chains=1, draws=40_000)[..., 0]
    draws[:, :1100] = 0
    with pytest.warns(azt.TAVCWarning, match="warm-up"):
        result = fed(1e-200 * draws, solver=solver).result()
    assert result["multi_ess"] == pytest.approx(40_000 / 3, rel=0.1)


def test_named_variables_form_the_state():
    data = labelled(DRAWS).assign(y=lambda d: d["x"].isel(k=0) ** 2)
    options = {"var_names": "y", "state_names": "x", "basis": "polynomial"}
    online = fed(data, **options).result()
    assert online["state_param"].values.tolist() == ["x[0]", "x[1]"]
    np.testing.assert_allclose(online["tavc"], azt.poisson_tavc(data, **options)["tavc"], 1e-7)


@pytest.mark.parametrize("solver", ["lstd", "sa"])
def test_history_holds_the_earlier_results(solver):
    history = fed(DRAWS, solver=solver).history()
    assert history["draw"][-1] == 5000
    earlier = fed(DRAWS[:, :2048], solver=solver).result()
    assert history["multi_ess"].sel(draw=2048).item() == pytest.approx(earlier["multi_ess"].item())


@pytest.mark.parametrize("solver", ["lstd", "sa"])
def test_memory_grows_with_the_logarithm(solver):
    draws = ar1([0.5], chains=1, draws=2**18)
    sizes = [fed(draws[:, : 2**k], solver=solver).to_dataset().nbytes for k in (12, 15, 18)]
    assert sizes[2] - sizes[1] < 1.2 * (sizes[1] - sizes[0])


@pytest.mark.parametrize("solver", ["lstd", "sa"])
def test_a_state_of_version_1_goes_on(solver):
    """The files hold the first 200 draws of `portable_draws`, without history."""
    saved = xr.load_dataset(Path(__file__).parent / f"poisson_{solver}_v1.nc", engine="h5netcdf")
    assert saved.attrs["state_version"] == 1
    draws = portable_draws()
    online = azt.OnlinePoisson.from_dataset(saved, transform=np.square).update(draws[:, 200:])
    wanted = fed(draws, solver=solver, transform=np.square).result()
    np.testing.assert_allclose(online.result()["tavc"], wanted["tavc"], 1e-6)


def portable_draws():
    """A noisy autoregression in integer arithmetic, so the same on every platform."""
    draws, noise = np.zeros((2, 600)), 1
    for chain, t in np.ndindex(2, 599):
        noise = noise * 48271 % 2147483647
        draws[chain, t + 1] = draws[chain, t] // 2 + noise % 1000 - 400
    return draws


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "segments"}, "'lstd', 'sa'"),
        ({"basis": "cells"}, "points of the mesh"),
        ({"solver": "sa", "step_exponent": 0.9, "mesh": 10}, "points of the mesh"),
        ({"solver": "sa", "mesh": MESH}, "one parameter"),
        ({"transform": lambda x: x[:, 1:]}, "one value for each draw"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fed(DRAWS, **options)
