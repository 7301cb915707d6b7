import numpy as np
import pytest
import xarray as xr
from support import ar1, labelled, through_netcdf

import arviz_tavc as azt

DRAWS = ar1([0.7, 0.3, 0.0], draws=600)


@pytest.mark.parametrize("keywords", [{}, {"method": "obm"}, {"ensemble": True}])
def test_each_row_is_the_shorter_run(keywords):
    record = azt.running(DRAWS, prob=0.9, eps=0.1, at=[600, 200], **keywords)
    assert record["draw"].values.tolist() == [200, 600]
    for length in (200, 600):
        row, part = record.sel(draw=length), DRAWS[:, :length]
        np.testing.assert_allclose(row["mean"], part.mean(axis=(0, 1)))
        np.testing.assert_allclose(row["mcse"], azt.mcse(part, **keywords)["x"])
        np.testing.assert_allclose(row["ess"], azt.ess(part, **keywords)["x"])
        expected = dict(azt.multi_ess(part, 0.9, 0.1, **keywords))
        expected |= dict(azt.confidence_region(part, 0.9, **keywords))
        for name in ("multi_ess", "worst_ess", "min_ess", "precision", "n_draws", "volume", "rank"):
            assert float(row[name]) == pytest.approx(float(expected[name]))


def test_default_lengths_end_at_the_whole_run(tmp_path):
    record = labelled(DRAWS).aztavc.running(method="bm")
    assert record["draw"].values[[0, -1]].tolist() == [20, 600]
    assert record.sizes == {"draw": 20, "param": 3}
    xr.testing.assert_identical(through_netcdf(record, tmp_path), record)


def test_unequal_chains_and_dask():
    padded = labelled(DRAWS).where(lambda d: (d["chain"] > 0) | (d["draw"] < 100))
    record = azt.running(padded, at=[50, 300], method="bm")
    assert record["n_draws"].values.tolist() == [200, 1000]
    np.testing.assert_allclose(record["mean"][-1], np.nanmean(padded["x"][:, :300], axis=(0, 1)))
    xr.testing.assert_allclose(
        azt.running(padded.chunk(draw=170), at=[50, 300], method="bm"), record
    )


def test_lengths_too_short_for_the_batch_size_are_nan():
    record = azt.running(DRAWS, at=[20, 50, 600], method="bm", batch_size=30)
    assert np.isnan(record["multi_ess"]).values.tolist() == [True, False, False]
    with pytest.raises(ValueError, match="too large"):
        azt.running(DRAWS, method="bm", batch_size=601)


def test_a_late_nan_leaves_its_parameter_out_at_every_length():
    draws = DRAWS.copy()
    draws[0, 590, 1] = np.nan
    with pytest.warns(azt.TAVCWarning, match=r"NaN.*x\[1\]") as caught:
        record = azt.running(draws, at=[100, 600])
    assert len(caught) == 1
    assert np.isnan(record["mean"][:, 1]).all()
    np.testing.assert_allclose(record["volume"], azt.running(DRAWS[..., ::2], at=[100, 600]).volume)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"at": []}, ValueError, "from 4 to 600"),
        ({"at": [601]}, ValueError, "from 4 to 600"),
        ({"at": [3]}, ValueError, "at least 4"),
        ({"at": [10.5]}, ValueError, "integer"),
        ({"eps": 0}, ValueError, "eps"),
        ({"max_params": 2}, ValueError, "var_names"),
        ({"points": 3}, TypeError, "Choose from"),
    ],
)
def test_refusals(keywords, error, message):
    with pytest.raises(error, match=message):
        azt.running(DRAWS, **keywords)
