import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import arviz_tavc as azt
from arviz_tavc.losses import Check, Linex, Multivariate, QuadQuad, Squared, Stein
from arviz_tavc.theory import AR, VAR1

DRAWS = VAR1([[0.8, 0.1], [0, 0.5]]).simulate(1000, chains=4, random_seed=1)
FIXED = {"method": "bm", "batch_size": 100}


@pytest.mark.parametrize("loss", [Squared(), Stein(), Linex(-10), QuadQuad(0.1)], ids=repr)
@pytest.mark.parametrize("estimator", [{}, {"method": "initial_sequence"}, FIXED], ids=str)
def test_the_estimate_is_multiplied_and_that_is_recorded(loss, estimator):
    plain, leaning = azt.tavc(DRAWS, **estimator), azt.tavc(DRAWS, loss=loss, **estimator)
    factor = loss.multiplier(plain["dof"].item())
    assert_allclose(leaning["tavc"], factor * plain["tavc"])
    assert leaning.attrs["loss"] == repr(loss)
    assert_allclose(leaning.attrs["loss_multiplier"], factor)


@pytest.mark.parametrize("loss", [Linex(-10), Check(0.1), QuadQuad(0.1)], ids=repr)
def test_a_loss_lowers_its_own_average_over_many_runs(loss):
    draws = {"x": AR(0.8).simulate(2000, chains=500, random_seed=2).T[None]}
    plain, leaning = (
        2000 * azt.mcse(draws, method="bm", loss=chosen)["x"].values ** 2 / 25 - 1
        for chosen in (None, loss)
    )
    gain = loss(plain) - loss(leaning)
    assert gain.mean() > 4 * gain.std() / np.sqrt(500)


def test_check_loss_underestimates_as_often_as_chi_square_theory_says():
    from scipy.stats import chi2

    draws = {"x": np.random.default_rng(3).normal(size=(1, 400, 4000))}
    estimates = 400 * azt.mcse(draws, method="bm", batch_size=10, loss=Check(0.1))["x"] ** 2
    share = chi2(39).cdf(chi2(41).ppf(0.1))
    assert abs((estimates < 1).mean() - share) < 4 * np.sqrt(share / 4000)


def test_a_cautious_loss_takes_longer_batches():
    sizes = [azt.tavc(DRAWS, method="bm", loss=Check(tau)).batch_size for tau in (0.9, 0.1)]
    assert sizes[0] < sizes[1]


def test_a_cautious_loss_never_lowers_the_estimate():
    with pytest.warns(azt.TAVCWarning, match="more asymmetric loss"):
        result = azt.tavc(DRAWS, loss=Linex(-1), **FIXED)
    assert result.attrs["loss_multiplier"] == 1
    assert "below 1" in result.attrs["fallback"]


def test_the_multiplier_is_capped():
    with pytest.warns(azt.TAVCWarning, match="10-fold"):
        assert azt.tavc(DRAWS, method="obm", loss=Linex(-1e6)).attrs["loss_multiplier"] == 10


@pytest.mark.parametrize("power", [1, 2])
def test_multivariate_loss_scales_each_variance_and_keeps_the_correlation(power, tmp_path):
    loss = Multivariate([-0.8, 0.3], power)
    leaning = azt.tavc(DRAWS, method="bm", loss=loss)
    plain = azt.tavc(DRAWS, method="bm", batch_size=leaning.attrs["batch_size"])
    root = np.sqrt(loss.multiplier(plain["dof"].item()))
    assert_allclose(leaning["tavc"], np.outer(root, root) * plain["tavc"])
    leaning.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), leaning)


def test_bad_losses():
    with pytest.raises(TypeError, match="instance"):
        azt.tavc(DRAWS, loss=Linex)
    with pytest.raises(ValueError, match="one for each parameter"):
        azt.tavc(DRAWS, loss=Multivariate([0, 0, 0]))
    with pytest.raises(ValueError, match="each on its own"):
        azt.ess(DRAWS, loss=Multivariate([0, 0]))
