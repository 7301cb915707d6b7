"""A transform never turns a NaN into a number."""

import numpy as np
import pytest
from support import ar1, judged, labelled

import arviz_tavc as azt

CLEAN = ar1([0.3, 0.3], draws=500)
HOLED = CLEAN.copy()
HOLED[:, 10::7, 1] = np.nan
SWALLOWING = [lambda x: x > 0, lambda x: abs(x - 1) < 0.2, lambda x: np.fmax(x, 0)]


@pytest.mark.parametrize("transform", SWALLOWING)
@pytest.mark.parametrize(
    "form", [np.asarray, list, labelled, lambda x: {"x": x}, lambda x: labelled(x).chunk(draw=99)]
)
def test_only_the_parameter_with_nan_is_lost(transform, form):
    def on_any_form(draws):
        draws = draws["x"] if isinstance(draws, dict) else draws
        return transform(np.array(draws) if isinstance(draws, list) else draws)

    result, said = judged(azt.mcse, form(HOLED), transform=on_any_form)
    assert said.startswith("NaN or infinite draws in x[1]:")
    expected = azt.mcse(transform(CLEAN[..., 0]))["x"].item()
    np.testing.assert_allclose(result["x"], [expected, np.nan])


def test_a_sum_that_skips_nan():
    assert "NaN" in judged(azt.mcse, labelled(HOLED), transform=lambda x: x.sum("k"))[1]


def test_nan_that_the_transform_never_reads_are_harmless():
    assert azt.mcse(HOLED, transform=lambda x: x[..., 0] > 0).attrs["trust"] == "ok"


def test_no_guarantee_and_no_stream_rests_on_nan():
    result = judged(azt.bounds.interval, HOLED, rho=0.3, transform=SWALLOWING[0])[0]
    assert not result["guaranteed"]
    assert np.isnan(result["lower"]).values.tolist() == [False, True]
    with pytest.raises(ValueError, match=r"NaN or infinite draws in x\[1\]"):
        azt.OnlineTAVC(transform=SWALLOWING[0]).update(HOLED)
