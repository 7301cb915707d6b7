import numpy as np
import pytest
from support import ar1, judged, with_stats

import arviz_tavc as azt


def run(rho, seconds, steps, **more):
    data = with_stats({"x": ar1(rho, draws=4000), **more}, n_steps=np.full((4, 4000), steps))
    data["sample_stats"].attrs["sampling_time"] = seconds
    return data


def test_each_cost_and_the_winner():
    extra = ar1([0.99], draws=4000, seed=1)[..., 0]
    table = azt.efficiency({"cheap": run([0.9, 0], 1, 3), "dear": run([0, 0], 40, 100, z=extra)})
    np.testing.assert_allclose(table["worst_ess_per_draw"], [1 / 19, 1], rtol=0.15)
    np.testing.assert_allclose(table["multi_ess"], [16_000 / 19**0.5, 16_000], rtol=0.15)
    np.testing.assert_allclose(table["worst_ess_per_second"], table["worst_ess"] / [1, 40])
    np.testing.assert_allclose(table["multi_ess_per_gradient"], table["multi_ess"] / [48e3, 16e5])
    assert "Most efficient: cheap. Its worst ESS a second" in repr(table)
    assert "not all runs have them: z" in repr(table)


@pytest.mark.parametrize("rho", [-0.5, 0, 0.9, 0.97])
def test_the_thinning_that_loses_a_tenth(rho):
    steps = np.arange(1, 200)
    kept = (1 + rho) / (1 - rho) / (steps * (1 + rho**steps) / (1 - rho**steps))
    exact = steps[np.logical_and.accumulate(kept >= 0.9)].max()
    table = azt.efficiency({"run": 1e-9 * ar1([rho], draws=20_000)})
    assert table["thin"].item() == pytest.approx(exact, rel=0.15)
    assert not [name for name in table if "second" in name or "gradient" in name]


def test_an_unreliable_run_cannot_win():
    narrow = ar1([0]) * np.array([1, 1, 1, 0.2])[:, None, None]
    table, said = judged(azt.efficiency, {"<fast>": narrow, "slow": ar1([0.8])})
    assert said.startswith("<fast> is unreliable")
    assert "Only slow is reliable" in repr(table)
    assert "<fast>" not in table._repr_html_()


def test_a_point_in_a_name_does_not_end_the_headline():
    table = azt.efficiency({"accept 0.95": run([0], 1, 3), "other": run([0.9], 1, 3)})
    assert "<strong>Most efficient: accept 0.95.</strong> Its" in table._repr_html_()


def test_it_takes_a_dict():
    with pytest.raises(TypeError, match="dict of runs"):
        azt.efficiency(ar1([0]))
