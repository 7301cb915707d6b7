"""One verdict for every call, container and rule."""

import numpy as np
import pytest
from support import ar1, judged, kinds, through_netcdf, with_stats

import arviz_tavc as azt

SOUND = ar1([0.3, 0.5, 0.1], draws=2000)
NARROW = SOUND * np.array([1, 1, 1, 0.3])[:, None, None]
HEAVY = np.dstack([SOUND[..., 0], SOUND[..., 1] / SOUND[..., 2]])
CALLS = [
    azt.tavc,
    azt.multi_ess,
    azt.confidence_region,
    azt.ess,
    azt.poisson_tavc,
    lambda x: azt.running(x, at=[1000]),
    lambda x: azt.summary(x, fmt="xarray"),
    lambda x: azt.OnlineTAVC().update(x).result(),
    lambda x: azt.OnlinePoisson().update(x).result(),
]


@pytest.mark.parametrize("call", CALLS)
def test_every_result_has_its_trust(call, tmp_path):
    for values, trust in ((SOUND, "ok"), (NARROW, "unreliable")):
        assert through_netcdf(judged(call, values)[0], tmp_path).attrs["trust"] == trust


@pytest.mark.parametrize("call", [azt.tavc, azt.mcse])
@pytest.mark.parametrize("values", [NARROW, HEAVY], ids=["narrow", "heavy"])
def test_dask_gets_the_verdict_of_memory(call, values):
    data = with_stats({"x": values}, diverging=SOUND[..., 0] < -2.5)
    lazy = data.chunk({"chain": 1, "draw": 700})
    assert judged(call, lazy)[0].attrs["findings"] == judged(call, data)[0].attrs["findings"]


def test_no_rule_is_met_while_a_run_is_unreliable():
    rule = azt.StoppingRule(0.5, min_worst_ess=1)
    assert rule.check(SOUND).reason == "precise"
    assert rule.check(NARROW).reason == "mixing"
    assert azt.StoppingRule(5, min_worst_ess=1).check(ar1([0.995])).reason == "worst_ess"
    for look in (rule.check, rule.update):
        with pytest.warns(azt.TAVCWarning, match=r"however long.*tails of x\[1\]"):
            verdict = look(HEAVY)
        assert verdict.reason == "unreliable"
        assert not verdict


def changed(places, value):
    values = SOUND.copy()
    values[places] = value
    return values


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (changed(np.s_[1, :, 2], 0.1), "stuck"),
        (SOUND + np.array([0, 0, 0, 9])[:, None, None], "disagree"),
        (changed(np.s_[0, 900, 0], 900), "wild_draw"),
        (changed(np.s_[0, 0, 0], 900), "warm_up"),
    ],
)
def test_what_more_draws_may_mend(values, kind):
    result, said = judged(azt.mcse, values)
    assert list(kinds(result)) == [kind]
    assert said.endswith("Running longer may help.")
