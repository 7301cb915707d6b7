"""The errors of quantiles and of intervals' ends. Each column is one more run."""

import arviz as az
import numpy as np
import pytest
from scipy import optimize, stats
from support import ar1, judged, kinds, labelled, through_netcdf

import arviz_tavc as azt

RUNS = 300
NORMAL = ar1([0.5] * RUNS, draws=500)
ALLOWED = 3 * np.sqrt(0.95 * 0.05 / RUNS)
# Rising functions, which carry a quantile over.
SHAPES = {
    "normal": lambda z: z,
    "lognormal": np.exp,
    "Cauchy": lambda z: stats.cauchy.ppf(stats.norm.cdf(z)),
    "two modes": lambda z: z + 6 * (z > 0.02),
    "counts": lambda z: np.floor(2 * z + 0.3),
}


def pooled(values):
    return values.reshape(-1, values.shape[-1])


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_quantiles_cover(shape):
    probs, values = [0.05, 0.5, 0.9], shape(NORMAL)
    error = azt.mcse(values, "quantile", prob=probs)["x"].transpose("quantile", ...).values
    miss = np.quantile(pooled(values), probs, axis=0) - shape(stats.norm.ppf(probs))[:, None]
    assert ((abs(miss) <= 1.961 * error).mean(axis=1) > 0.95 - ALLOWED).all()
    assert (np.median(error, axis=1) <= abs(miss).max(axis=1)).all()  # not bought with width


def test_the_error_is_less_noisy_than_arvizs():
    ours = azt.mcse(NORMAL, "quantile", prob=0.1)["x"]
    theirs = az.mcse(labelled(NORMAL), method="quantile", prob=0.1)["x"]
    assert np.log(ours).std() < 0.7 * np.log(theirs).std()


def test_a_named_method_keeps_the_published_window():
    draws = NORMAL[..., 0]
    share = azt.mcse(draws <= np.quantile(draws, 0.3), method="bm")["x"].item()
    expected = np.ptp(np.quantile(draws, [0.3 - share, 0.3 + share])) / 2
    assert azt.mcse(draws, "quantile", prob=0.3, method="bm")["x"] == pytest.approx(expected)


def test_several_at_once_are_each_alone(tmp_path):
    draws = labelled(NORMAL[..., :3])
    for call in (azt.ess, azt.mcse):
        both = through_netcdf(call(draws, "quantile", prob=[0.05, 0.95]), tmp_path)["x"]
        np.testing.assert_allclose(both.sel(quantile=0.95), call(draws, "quantile", prob=0.95)["x"])
    ends = azt.mcse(draws, "eti", prob=0.9)["x"]
    assert ends["ci_bound"].values.tolist() == ["lower", "upper"]
    np.testing.assert_allclose(ends, both)
    assert azt.mcse(draws, "hdi").attrs["prob"] == (0.94 if az.__version__ < "1" else 0.89)


def hdi_misses(law, normal):
    """Return the (end, run) misses of the 90% HDI, and their MCSEs."""

    def width(below):
        return law.ppf(below + 0.9) - law.ppf(below)

    below = optimize.minimize_scalar(width, bounds=(0, 0.1), options={"xatol": 1e-9}).x
    scores = np.linspace(-6, 6, 12_001)
    values = np.interp(normal, scores, law.ppf(stats.norm.cdf(scores)))
    found = np.array([az.hdi(column, 0.9) for column in pooled(values).T]).T
    return found - law.ppf([[below], [below + 0.9]]), azt.mcse(values, "hdi", prob=0.9)["x"].values


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.cauchy(), stats.lognorm(0.3)])
def test_hdi_ends_cover(law):
    miss, error = hdi_misses(law, NORMAL)
    assert (abs(miss) < 1.96 * error).mean() > 0.95 - ALLOWED
    assert 0.8 < np.median(error[1]) / np.sqrt(np.mean(miss[1] ** 2)) < 1.35


@pytest.mark.parametrize(
    ("law", "end"), [(stats.gamma(2), 0), (stats.truncnorm(-1.3, 9), 0), (stats.beta(8, 1.5), 1)]
)
def test_an_hdi_end_near_the_edge_of_the_support_covers(law, end):
    miss, error = (x[end] for x in hdi_misses(law, ar1([0.3] * RUNS)))
    assert (abs(miss) < 1.96 * error).mean() > 0.95 - ALLOWED
    assert np.median(error) < 2 * np.sqrt(np.mean(miss**2))  # not bought with width


def test_a_quantile_with_too_few_draws_beyond_it_warns():
    draws = NORMAL[..., 0]
    assert "in the outer 0.1%" in judged(azt.mcse, draws, "quantile", prob=[0.5, 0.999])[1]
    assert "in the outer 0.05%" in judged(azt.mcse, draws, "hdi", prob=0.999)[1]
    assert not judged(azt.mcse, draws, "quantile", prob=0.975)[1]
    found = judged(azt.intervals, draws, quantiles=[0.0001, 0.5, 0.9999])[0].squeeze()
    assert found.attrs["trust"] == "ok"  # It is marked where it stands, and the run is sound.
    assert np.isinf(found["lower"]).values.tolist() == [False, True, False, False]
    assert np.isinf(found["upper"]).values.tolist() == [False, False, False, True]
    assert 2 < found["lower"][-1] < stats.norm.ppf(0.9999)


def test_a_probability_on_which_all_draws_agree_gets_a_bound():
    slow = ar1([0.9])
    result, said = judged(azt.mcse, slow, transform=lambda x: x > 10)
    assert "All draws agree on x" in said
    assert 1.96 * result["x"].item() == pytest.approx(3 / azt.ess(slow)["x"].item(), rel=0.01)
    flag = {"x": ar1([0.5]), "flag": np.ones((4, 1000), int)}
    assert kinds(azt.mcse(flag)) == kinds(azt.tavc(flag)) == {"unanimous": "caution"}
    region = azt.confidence_region(flag)
    for probability, inside in ((1, True), (0.999, True), (0.9, False), (1.001, False)):
        assert azt.contains(region, [slow.mean(), probability]) == inside
    assert 0.9 < azt.intervals(flag)["lower"].sel(param="flag").item() < 0.999


def test_arvizs_spelling():
    draws = NORMAL[..., :2]
    assert azt.mcse(draws, method="sd").identical(azt.mcse(draws, "sd"))
    assert azt.ess(draws, method="quantile", prob=0.2).identical(
        azt.ess(draws, "quantile", prob=0.2)
    )


@pytest.mark.parametrize(
    ("call", "keywords", "message"),
    [
        (azt.ess, {"stat": "hdi"}, "stat must be one of"),
        (azt.ess, {"method": "tail"}, "use az.ess"),
        (azt.mcse, {"stat": "median", "method": "sd"}, "Give one"),
        (azt.mcse, {"stat": "quantile", "prob": []}, "between 0 and 1"),
        (azt.mcse, {"stat": "quantile", "prob": [0.5, 5]}, "between 0 and 1"),
        (azt.mcse, {"stat": "hdi", "prob": [0.5, 0.9]}, "between 0 and 1"),
        (azt.mcse, {"stat": np.mean, "prob": 0.5}, "does not use prob"),
    ],
)
def test_bad_requests(call, keywords, message):
    with pytest.raises(ValueError, match=message):
        call(NORMAL[..., 0], **keywords)


@pytest.mark.parametrize("wild", [1e14, 1e33, 1e200])
@pytest.mark.parametrize("method", ["auto", "bm"])
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_quantiles_do_not_feel_how_far_the_largest_draw_is(wild, method):
    tame = np.exp(ar1([0.3]))
    values = np.where(tame == tame.max(), wild, tame)

    def figures(x):
        found = azt.intervals(x, quantiles=[0.05, 0.5], simultaneous=False, method=method)
        table = azt.report(x, ci_kind="hdi", ci_prob=0.9, method=method)
        return (
            found.drop_sel(stat="mean").to_dataarray(),
            table.values[0, 2:],
            table.mcse.values[0, 2:],
        )

    (found, ends, errors), (wanted, tame_ends, tame_errors) = figures(values), figures(tame)
    np.testing.assert_allclose(found.sel(variable="estimate")[:, 0], np.quantile(tame, [0.05, 0.5]))
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
    np.testing.assert_array_equal(ends, tame_ends)
    np.testing.assert_allclose(errors, tame_errors, rtol=0.1)
