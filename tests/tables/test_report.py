import pickle
import re
from decimal import Decimal

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ar1, judged, labelled, with_stats

import arviz_tavc as azt
from arviz_tavc.analysis.pipeline import analyse
from arviz_tavc.estimators.ranks import r_hat
from arviz_tavc.tables.digits import Figure, row_texts

DATA = labelled(3 + 0.5 * ar1([0.3, 0.6]))


def unit_of(text):
    return 10.0 ** Decimal(text).as_tuple().exponent


@pytest.mark.parametrize("ci_kind", ["eti", "hdi"])
def test_the_last_digit_is_the_first_uncertain_one(ci_kind):
    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-12, 12, 600)
    centre = scale * rng.normal(0, 10, 600)
    table = azt.report(centre + scale * ar1([0.2] * 600, draws=500), ci_prob=0.9, ci_kind=ci_kind)
    assert table.attrs["trust"] == "ok"  # so no allowance for bias widens the errors
    end = stats.norm.ppf(0.95) * scale
    truth = np.column_stack([centre, scale, centre - end, centre + end])
    printed, unit = table.text.astype(float), table.text.map(unit_of)
    assert (abs(printed - table) <= table.mcse).all(axis=None)
    assert (unit <= 2 * table.mcse).all(axis=None)
    # The digit before it holds. A whole number may end in zeros that are no digits of it.
    has_point = table.text.map(lambda text: "." in text).values
    assert (10 * unit > 2 * table.mcse).values[has_point].all()
    assert (abs(printed - truth) <= 10 * unit).values[has_point].mean() > 0.95


@pytest.mark.parametrize(
    ("figures", "texts"),
    [
        ([(3.14159, 0.02), (2.9996, 0.001), (-0.004, 0.1)], ["3.14", "3.000", "0.0"]),
        ([(0.967, 0.008), (0.224, 0.03), (9.38, 0.33)], ["0.97", "0.22", "9.4"]),
        ([(7213.4, 31), (-996.2, 9), (10_384.1, 70)], ["7210", "-1000", "10400"]),
        ([(3.26e-9, 1e-10), (4.1e-10, 2e-11)], ["3.3e-9", "0.41e-9"]),
        ([(3.141e7, 2e5), (9.6e6, 2e5)], ["3.14e7", "0.96e7"]),
        ([(1.7e9 + 0.31, 0.4), (30.24, 0.3)], ["1700000000.3", "30.2"]),
        ([(2.2e-30, 1e-31), (5.0, 0.1)], ["2.2e-30", "5.0"]),
        ([(4.0, 0.3, True), (1886.0, 7, True), (51_234.0, 300, True)], ["4", "1886", "51200"]),
        ([(7.0, 0), (float(np.float32(0.1)), np.nan), (1e-9, np.nan)], ["7", "0.1", "1e-9"]),
    ],
)
def test_texts(figures, texts):
    assert row_texts([Figure(*figure) for figure in figures], with_errors=False) == texts


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        ((4.3129, 0.071), "4.31 ± 0.07"),
        ((4.3129, 0.0149), "4.313 ± 0.015"),
        ((7213.4, 131), "7210 ± 130"),
        ((3.26e-9, 4e-11), "3.26e-9 ± 0.04e-9"),
        ((4.0, 0.51, True), "4 ± 0.5"),
        ((1.0, 4e-16, True), "1"),
    ],
)
def test_texts_with_errors(figure, text):
    assert row_texts([Figure(*figure)], with_errors=True) == [text]


def test_counts_constants_and_years():
    normal = ar1([0, 0, 0])
    draws = {
        "count": stats.poisson(2).ppf(stats.norm.cdf(normal[..., 0])),
        "year": np.round(1890 + 2.5 * normal[..., 1]),
        "four": np.full((4, 1000), 4),
        "broken": np.where(normal[..., 2] > 3, np.nan, 0),
    }
    table, _ = judged(azt.report, draws, ci_prob=0.8, ci_kind="eti", digits=2)
    assert table.text.iloc[:3, 2:4].values.tolist() == [["0", "4"], ["1887", "1893"], ["4", "4"]]
    assert table.text.loc["four"].tolist()[:2] == ["4", "0"]
    assert table.text.loc["broken"].tolist() == [*["not finite"] * 4, "unknown"]


def test_equal_values_keep_their_own_errors():
    normal = ar1([0, 0])
    # The first has its 90% quantile well inside the value 1, and the second at the step to 2.
    draws = {"sure": 1.0 * (normal[..., 0] > 0), "unsure": 1.0 + (normal[..., 1] > 1.33)}
    table = azt.report(draws, ci_prob=0.8, ci_kind="eti", errors=True)
    assert table["eti80_ub"].tolist() == [1, 1]
    for cells in (table.text, table.T.text.T, pickle.loads(pickle.dumps(table)).text):
        assert cells["eti80_ub"].tolist() == ["1", "1 ± 0.5"]
    assert table.rename(index=str.upper).text["eti80_ub"].tolist() == ["1 ± 0.5"] * 2


def test_the_note_has_what_a_referee_asks_for():
    note = repr(azt.report(DATA)).splitlines()[-2]
    ess, r_hats = azt.ess(DATA)["x"].values, az.rhat(DATA)["x"].values
    assert note == (
        f"Draws: 4,000 from 4 chains. Minimum ESS: {ess[1]:,.0f} (x[1]). "
        f"Maximum R-hat: {r_hats.max():.3f} (x[{r_hats.argmax()}])."
    )
    assert note in repr(azt.report(DATA.chunk(draw=300), progressbar=False))
    calm = with_stats({"x": DATA["x"].values}, diverging=np.zeros((4, 1000), bool))
    assert "Divergences: 0." in repr(azt.report(calm))
    calm["sample_stats"]["diverging"].values[[0, 2], [17, 300]] = True
    assert "Divergences: 2." in repr(azt.report(calm))


@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
@pytest.mark.parametrize("shape", [lambda z: z, lambda z: np.exp(2 * z), lambda z: z > 1])
def test_the_largest_r_hat_is_found_among_many(shape):
    values = shape(ar1([0.5] * 1200, draws=200))
    r_hats = r_hat(values.astype(float), np.full(4, 200))
    assert f"R-hat: {r_hats.max():.3f} (x[{r_hats.argmax()}])." in repr(azt.report(values))


def test_the_digits_and_the_printed_error_hold_the_allowance_for_bias(monkeypatch):
    def with_allowance(*args, **keywords):
        analysis = analyse(*args, **keywords)
        found = analysis.estimates
        return analysis._replace(estimates=found._replace(allowance=found.mcse * [0, 38]))

    plain = azt.report(DATA)
    monkeypatch.setattr("arviz_tavc.tables.report.analyse", with_allowance)
    table, full = azt.report(DATA), azt.report(DATA, errors=True)
    pd.testing.assert_frame_equal(table.mcse, plain.mcse)
    errors = full.text.map(lambda text: float(text.partition(" ± ")[2]))
    np.testing.assert_allclose(errors, plain.mcse.mul([1, 20], axis=0), rtol=0.17)
    assert table.text.iloc[0].tolist() == plain.text.iloc[0].tolist()
    assert (table.text.map(unit_of) > plain.text.map(unit_of)).iloc[1].all()
    assert "allowance for bias is added" in repr(table)
    assert "allowance" not in repr(plain)


def test_an_end_that_cannot_be_estimated_is_marked_in_its_cell():
    table, _ = judged(azt.report, ar1([0, 0.7]), ci_prob=0.9976, ci_kind="eti", errors=True)
    marked = table.text.map(lambda text: text.endswith("?"))
    assert not marked.iloc[0].any()
    assert "too few draws lie beyond it" in repr(table)
    assert marked.iloc[1].tolist() == [False, False, True, True]
    assert table.attrs["trust"] == "ok"


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table * 100,
        lambda table: table.round(2),
        lambda table: table.astype(int),
        lambda table: table.assign(odds=np.exp(table["mean"])),
        lambda table: table.rename(columns=str.upper).T + 1,
    ],
)
def test_a_changed_table_does_not_vouch_for_its_digits(change):
    table = azt.report(DATA, digits=2)
    changed = change(table)
    for text in (repr(changed), changed._repr_html_(), changed.to_markdown(), changed.to_latex()):
        assert "no longer" in text
        assert not re.search("uncertain digit|sure digit", text)
        assert "Reliable." in text


def test_a_reshaped_table_still_vouches_for_them():
    table = azt.report(DATA)
    for same in (table.T, table.iloc[::-1, :2], table.reset_index(), table.rename(index=str.upper)):
        assert "first uncertain digit" in repr(same)
    assert "no longer" in table.to_markdown(float_format="%.6f")
    doubled = pd.DataFrame(table * 2)
    np.testing.assert_allclose((table * 2).text.astype(float), doubled, rtol=1e-5)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_reports_of_two_models_keep_their_digits_side_by_side(axis):
    tables = {"first": azt.report(DATA, errors=True), "second": azt.report(1000 * DATA)}
    texts = {name: table.text for name, table in tables.items()}
    joined = pd.concat(tables, axis=axis)
    pd.testing.assert_frame_equal(joined.text, pd.concat(texts, axis=axis))
    assert "Reliable" not in repr(joined)


def test_errors_is_a_switch():
    with pytest.raises(TypeError, match="errors must be True or False"):
        azt.report(DATA, errors="ignore")


def test_values_and_errors_are_at_hand(monkeypatch):
    monkeypatch.setattr(az, "summary", None)
    table = pickle.loads(pickle.dumps(azt.report(DATA, ci_prob=0.8, ci_kind="hdi")))
    draws = DATA["x"].values.reshape(-1, 2)
    assert list(table) == ["mean", "sd", "hdi80_lb", "hdi80_ub"]
    expected = [[x.mean(), x.std(ddof=1), *az.hdi(x, 0.8)] for x in draws.T]
    np.testing.assert_allclose(table, expected)
    np.testing.assert_allclose(table.mcse["sd"], azt.mcse(DATA, "sd")["x"])
    np.testing.assert_allclose(table.mcse.iloc[:, 2:].T, azt.mcse(DATA, "hdi", prob=0.8)["x"])
    assert table.iloc[[1]].T.text.iloc[0, 0] == table.text.iloc[1, 0] == f"{table.iloc[1, 0]:.2f}"


def test_the_draws_for_more_digits():
    table = azt.report(DATA, ci_prob=0.9, ci_kind="eti", digits=2)
    # The sd, 0.50, has the finest last place. Its error is 0.5 (time of squares / 2N) ** 0.5.
    exact = (2 * 1.645 * 0.5 / 0.01) ** 2 * (1.36 / 0.64) / 2
    assert table["draws_needed"].iloc[1] == pytest.approx(exact, rel=0.25)
    assert repr(table).endswith("most for x[1]")
    assert repr(azt.report(DATA, ci_kind="eti", digits=1)).endswith("round): no more")
    near_zero = azt.report(2 * ar1([0]), ci_kind="eti", digits=2).attrs["draws_needed"]
    assert near_zero < 40_000


def test_the_verdict_is_in_every_format():
    x = ar1([0.3] * 3)
    table, _ = judged(azt.report, {"a": x[..., 0], "ratio": x[..., 1] / x[..., 2]})
    assert table.text.loc["ratio"].tolist()[:2] == ["?", "?"]
    for text in (
        repr(table),
        table.to_html(),
        table._repr_html_(),
        table.to_markdown(),
        table.to_latex(),
    ):
        assert "Unreliable." in text
        assert "tails of ratio" in text


def test_chains_in_two_modes_get_no_number_of_draws_and_no_advice_on_quantiles():
    values = ar1([0.3]) + np.array([9, 9, -9, -9])[:, None, None]
    table, said = judged(azt.report, values, digits=2)
    assert table["draws_needed"].isna().all()
    assert "nan" not in repr(table)
    assert "disagree" in said
    assert "less extreme" not in said
