import pickle

import arviz as az
import numpy as np
import pytest
from scipy import stats
from support import ar1, judged, labelled

import arviz_tavc as azt
from arviz_tavc.tables.digits import text_of

DATA = labelled(3 + 0.5 * ar1([0.3, 0.6]))


def unit_of(text):
    mantissa, _, power = text.partition("e")
    return 10.0 ** (int(power or 0) - len(mantissa.partition(".")[2]))


@pytest.mark.parametrize("ci_kind", ["eti", "hdi"])
def test_the_truth_is_within_one_unit_of_the_last_digit(ci_kind):
    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-8, 5, 600)
    centre = scale * rng.normal(0, 10, 600)
    table = azt.report(centre + scale * ar1([0.5] * 600, draws=400), ci_prob=0.9, ci_kind=ci_kind)
    end = stats.norm.ppf(0.95) * scale
    truth = np.column_stack([centre, scale, centre - end, centre + end])
    miss, unit = abs(table.text.astype(float) - truth), table.text.map(unit_of)
    assert ((miss <= unit).mean() > 0.95).all()
    # Even where the error is as large as the digit allows.
    tight = unit.values < 4.5 * table.mcse.values
    assert (miss <= unit).values[tight].mean() > 0.95
    assert ((abs(table - truth) <= unit / 40).mean() < 0.7).all()  # and it is not stingy


@pytest.mark.parametrize(
    ("value", "place", "text"),
    [
        (3.14159, -2, "3.14"),
        (2.9996, -3, "3.000"),
        (-0.004, -1, "0.0"),
        (12345, 0, "12345"),
        (12345, 2, "1.23e4"),
        (-996, 1, "-1.00e3"),
        (3.26e-9, -10, "3.3e-9"),
        (7, -np.inf, "7"),
    ],
)
def test_texts(value, place, text):
    assert text_of(value, place) == text


def test_values_and_errors_are_at_hand(monkeypatch):
    monkeypatch.setattr(az, "summary", None)
    table = pickle.loads(pickle.dumps(azt.report(DATA, ci_prob=0.8, ci_kind="hdi")))
    draws = DATA["x"].values.reshape(-1, 2)
    assert list(table) == ["mean", "sd", "hdi80_lb", "hdi80_ub"]
    expected = [[x.mean(), x.std(ddof=1), *az.hdi(x, 0.8)] for x in draws.T]
    np.testing.assert_allclose(table, expected)
    np.testing.assert_allclose(table.mcse["sd"], azt.mcse(DATA, "sd")["x"])
    np.testing.assert_allclose(table.mcse.iloc[:, 2:].T, azt.mcse(DATA, "hdi", prob=0.8)["x"])
    assert table.iloc[[1]].T.text.iloc[0, 0] == table.text.iloc[1, 0] == "3.0"


def test_the_draws_for_more_digits():
    table = azt.report(DATA, ci_prob=0.9, ci_kind="eti", digits=2)
    # The sd, 0.50, has the finest last place. Its error is 0.5 (time of squares / 2N) ** 0.5.
    exact = (2 * 1.645 * 0.5 / 0.01) ** 2 * (1.36 / 0.64) / 2
    assert table["draws_needed"].iloc[1] == pytest.approx(exact, rel=0.25)
    assert repr(table).endswith("most for x[1]")
    assert repr(azt.report(DATA, ci_kind="eti", digits=1)).endswith("digit: no more")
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


def test_names_stay_text(tmp_path):
    table = azt.report(DATA.rename(x="a_b").assign_coords(k=["<i>|*$", r"\%&#{~"]))
    assert "a_b[&lt;i&gt;|*$]" in table.to_html()
    assert r"| a\_b\[&lt;i&gt;\|\*\$\] | 3.0 |" in table.to_markdown()
    table.to_latex(tmp_path / "table.tex", caption=r"The $\mu$")
    latex = (tmp_path / "table.tex").read_text()
    assert r"a\_b{[}\textbackslash{}\%\&\#\{\textasciitilde{}{]} & $3.0$ &" in latex
    assert r"\caption{The $\mu$}" in latex


def test_chains_in_two_modes_get_no_number_of_draws_and_no_advice_on_quantiles():
    values = ar1([0.3]) + np.array([9, 9, -9, -9])[:, None, None]
    table, said = judged(azt.report, values, digits=2)
    assert table["draws_needed"].isna().all()
    assert "disagree" in said
    assert "further in" not in said
