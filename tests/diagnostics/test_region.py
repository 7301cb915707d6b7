import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import ar1

import arviz_tavc as azt

DRAWS = ar1([0.3, 0.6]) @ [[1, 2], [0, 5]]


def test_critical_value_volume_and_shadows():
    result = azt.tavc(DRAWS, method="bm", batch_size=100)
    region, cov = azt.confidence_region(result, prob=0.9), result["tavc"].values / 4000
    critical = 39 * 2 / 38 * stats.f.ppf(0.9, 2, 38)
    np.testing.assert_allclose(region["critical_value"], critical)
    np.testing.assert_allclose(region["volume"], np.pi * critical * np.linalg.det(cov) ** 0.5)
    np.testing.assert_allclose(region["radius"] ** 2, region["volume"])
    np.testing.assert_allclose(region["upper"] - region["center"], np.sqrt(critical * np.diag(cov)))


@pytest.mark.parametrize("angle", np.linspace(0, 6, 5))
def test_contains_ends_at_the_boundary(angle):
    region = azt.confidence_region(DRAWS)
    root = np.linalg.cholesky(region["cov"].values * region["critical_value"].item())
    step = root @ [np.cos(angle), np.sin(angle)]
    assert azt.contains(region, region["center"].values + 0.999 * step) is True
    assert azt.contains(region, region["center"].values + 1.001 * step) is False


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-3, 1, 1e4]])
def test_volume_and_membership_in_a_subspace(units):
    embedding = np.array([[1, 0, 1], [0, 1, -2]]) * units
    flat, embedded = azt.confidence_region(DRAWS), azt.confidence_region(DRAWS @ embedding)
    exact_gram_determinant = np.sum(np.cross(*embedding) ** 2)
    np.testing.assert_allclose(embedded["volume"], flat["volume"] * exact_gram_determinant**0.5)
    center = embedded["center"].values
    assert azt.contains(embedded, center)
    assert not azt.contains(embedded, center + [0, 0, 1] * embedded["mcse"].values)


def test_points_by_label():
    data = {
        "mu": DRAWS[..., 0] + 5,
        "theta": ar1([0, 0], seed=1) + np.array([1, 2]),
        "one": 1 + 0 * DRAWS[..., 0],
    }
    region = azt.confidence_region(data, prob=0.9999)
    reordered = xr.DataArray([2, 1], {"theta_dim_0": [1, 0]})
    assert azt.contains(region, {"theta": [1, 2], "one": 1, "mu": 5})
    assert azt.contains(region, xr.Dataset({"theta": reordered, "one": 1, "mu": 5}))
    assert azt.contains(region, pd.Series({"theta[1]": 2, "theta[0]": 1, "one": 1, "mu": 5}))
    assert azt.contains(region, region["center"][::-1])
    assert not azt.contains(region, {"theta": [2, 1], "one": 1, "mu": 5})
    assert not azt.contains(region, [5, 1, 2, 1.1])
    with pytest.raises(KeyError, match="no value for mu"):
        azt.contains(region, {"theta": [1, 2], "one": 1})
    with pytest.raises(ValueError, match="has 2 values"):
        azt.contains(region, [1, 2])


def test_a_finished_result_is_neither_changed_nor_cut():
    result = azt.tavc(DRAWS)
    with pytest.raises(ValueError, match="method cannot change"):
        azt.confidence_region(result, method="bm")
    with pytest.raises(ValueError, match="only a part"):
        azt.multi_ess(result.isel(param=[0], param_bis=[0]))
    with pytest.raises(ValueError, match="later arviz_tavc"):
        azt.multi_ess(result.assign_attrs(format_version=2))


def test_precision_is_the_regions_relative_size():
    result = azt.tavc(DRAWS).assign(dof=np.inf)
    figures = azt.multi_ess(result, eps=0.02)
    spread = np.linalg.det(result["sample_cov"]) ** 0.25
    np.testing.assert_allclose(
        figures["precision"], azt.confidence_region(result)["radius"] / spread
    )
    needed = 4000 * (figures["precision"] / 0.02) ** 2
    np.testing.assert_allclose(figures["draws_needed"], needed, rtol=1e-4)
    assert figures["extra_draws"] == figures["draws_needed"] - 4000


def test_one_slow_direction_keeps_draws_needed():
    figures = azt.multi_ess(ar1([0] * 9 + [0.955]), eps=0.5)
    assert figures["multi_ess"] > figures["min_ess"]
    assert figures["draws_needed"] == np.ceil(4000 * 100 / figures["worst_ess"]) > 4000


def test_a_point_must_meet_a_linear_follower_and_hold_no_nan():
    free = ar1([0.2, 0.2])
    region = azt.confidence_region({"x": free, "total": free.sum(axis=-1)})
    center, step = region["center"].values, region["mcse"].values * [0, 0, 1]
    assert azt.contains(region, center)
    assert not azt.contains(region, center + step)
    with pytest.raises(ValueError, match="NaN in the point"):
        azt.contains(region, center * [1, np.nan, 1])


def test_a_follower_has_a_twentieth_of_the_risk_to_itself():
    x = ar1([0.2])[..., 0]
    result = azt.tavc({"x": x, "double": 2 * x})
    region = azt.confidence_region(result, prob=0.9).sel(param="double")
    reach = (region["upper"] - region["center"]) / region["mcse"]
    assert 2 * stats.t.sf(reach, result["dof"]) == pytest.approx(0.1 / 20)


def test_flags_that_never_change_share_a_twentieth_of_the_risk():
    never = np.zeros((4, 1000, 3), bool)
    result = azt.tavc({"x": ar1([0.5]), "flag": never})
    upper = azt.confidence_region(result, prob=0.9)["upper"].values[1:]
    np.testing.assert_allclose((1 - upper) ** result["worst_ess"].item(), 0.05 * 0.1 / 3)


def test_many_curved_followers_share_a_twentieth_of_the_risk():
    x = ar1([0.3])
    result = azt.tavc({"x": x, "p": np.exp(x * np.linspace(0.1, 0.5, 20))})
    region = azt.confidence_region(result).isel(param=slice(1, None))
    reach = (region["upper"] - region["center"]) / region["mcse"]
    np.testing.assert_allclose(2 * stats.t.sf(reach, result["dof"].item()), 0.05 * 0.05 / 20)


def test_a_linear_follower_must_keep_to_its_line():
    x = ar1([0.3, 0.3])
    region = azt.confidence_region({"x": x, "total": x.sum(axis=2)})
    a, b = region["center"].values[:2] + region["mcse"].values[:2]
    assert azt.contains(region, [a, b, a + b])
    assert not azt.contains(region, [a, b, a + b - 0.5 * region["mcse"].values[2]])
