import numpy as np
import pandas as pd
import pytest
import xarray as xr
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
    assert "Most efficient: cheap. Its worst ESS per second" in repr(table)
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


def costs(data, **keywords):
    row = azt.efficiency({"run": data}, **keywords).iloc[0]
    return [
        row["worst_ess"] / row.get(f"worst_ess_per_{x}", np.nan) for x in ("second", "gradient")
    ]


def timed(seed, seconds, steps, draws=1000):
    data = with_stats({"x": ar1([0], draws=draws, seed=seed)}, n_steps=np.full((4, draws), steps))
    data["posterior"].attrs["sampling_time"] = seconds
    return data


ONE, OTHER, TENTH = timed(0, 10, 7), timed(1, 5, 3, draws=600), slice(None, None, 10)
THINNED = ONE.isel(draw=TENTH)
ONLY_POSTERIOR_THINNED = ONE.copy()
ONLY_POSTERIOR_THINNED["posterior"] = THINNED["posterior"]
UNNUMBERED = ONE.map_over_datasets(lambda x: x.drop_vars(["chain", "draw"], errors="ignore"))
TABLE = pd.DataFrame(
    {"iteration": 5 * np.arange(1000), "x": ar1([0], 1).ravel(), "n_leapfrog__": 7}
)


@pytest.mark.parametrize(
    ("data", "keywords", "seconds", "gradients"),
    [
        ([ONE, OTHER], {}, 15, 28_000 + 7200),
        ([ONE, [OTHER, timed(2, 1, 1)]], {}, 16, 28_000 + 7200 + 4000),
        ([ONE, OTHER], {"coords": {"chain": [5, 6]}}, 5, 3600),
        ([ONE, OTHER], {"coords": {"draw": np.arange(200, 1000, 2)}}, 15, 22_400 + 4800),
        ([THINNED, OTHER], {}, 15, 28_000 + 7200),
        ([ONE, OTHER["posterior"].to_dataset()], {}, 15, np.nan),
        ([ONE, {"x": OTHER["posterior"]["x"]}], {}, np.nan, np.nan),
        (ONE, {"coords": {"draw": np.arange(0, 1000, 10)}}, 10, 28_000),
        (ONE, {"coords": {"draw": slice(500, None), "chain": 2}}, 10, 3500),
        (ONE, {"transform": lambda x: x.isel(draw=TENTH)}, 10, 28_000),
        (THINNED, {}, 10, 28_000),
        (ONLY_POSTERIOR_THINNED, {}, 10, 28_000),
        (UNNUMBERED, {"coords": {"draw": np.arange(0, 1000, 10)}}, 10, 28_000),
        (list(xr.DataArray(ar1([0]))), {}, np.nan, np.nan),
        (TABLE, {}, np.nan, 35_000),
    ],
)
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_the_costs_are_all_that_the_draws_took(data, keywords, seconds, gradients):
    np.testing.assert_allclose(costs(data, **keywords), [seconds, gradients])
