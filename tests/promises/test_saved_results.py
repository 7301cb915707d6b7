"""Results that a release saved open in every later one. The files are never made again."""

from pathlib import Path

import numpy as np
import xarray as xr

import arviz_tavc as azt


def test_a_result_of_version_1_gives_the_figures_that_it_gave():
    with xr.open_datatree(Path(__file__).with_name("results_version_1.nc")) as saved:
        result, verdict, region = (saved[x].to_dataset().load() for x in ("tavc", "ess", "region"))
    for now, then in ((azt.multi_ess(result), verdict), (azt.confidence_region(result), region)):
        xr.testing.assert_allclose(now[list(then)], then, rtol=1e-10)
    assert azt.contains(region, region["center"])
    assert not azt.contains(region, region["upper"] + np.array([0.01, 0, 0, 0]))
