"""Markdown, LaTeX and HTML, which the three tables share."""

import io
import re
import shutil
import subprocess
import sys

import arviz as az
import numpy as np
import pytest
from support import ar1

import arviz_tavc as azt
from arviz_tavc.tables.exports import latex_symbols, paper_header

X = ar1([0.3] * 4)
ALPHA, SIGMA = "\N{GREEK SMALL LETTER ALPHA}", "\N{GREEK SMALL LETTER SIGMA}"
AWKWARD = {"1|group": X[..., 0], "<i>*$x_": X[..., 1], r"[\%&#{~^": X[..., 2], ALPHA: X[..., 3]}
CALLS = [azt.report, azt.summary, azt.efficiency]
needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex or pdftotext is absent; Debian: texlive-latex-recommended, poppler-utils",
)


@pytest.fixture(scope="module", params=CALLS)
def table(request):
    return request.param(AWKWARD)


def test_labels_stay_text_on_a_plain_install(table, monkeypatch):
    for module in ("jinja2", "tabulate", "pandas.io.formats.style"):
        monkeypatch.setitem(sys.modules, module, None)
    rows = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {table.shape[1] + 2}
    assert rows[3].startswith(r"| &lt;i&gt;\*\$x\_ ")
    assert "&lt;i&gt;*$x_" in table.to_html()
    assert "<i>" not in table.to_html() + table.to_markdown()
    latex = table.to_latex(index=True, caption="A", column_format="l" * 20, float_format="%.1f")
    assert r"{[}\textbackslash{}\%\&\#\{\textasciitilde{}\textasciicircum{} & " in latex
    assert latex.isascii()


@pytest.mark.parametrize("export", ["to_markdown", "to_latex", "to_html"])
def test_the_usual_keywords(table, export, tmp_path):
    write = getattr(table, export)
    assert "group" in write(note=False)
    assert "group" not in write(index=False, note=False)
    in_note = "efficient" if "thin" in table else "Minimum ESS|Multivariate ESS"
    assert re.search(in_note, write())
    assert not re.search(in_note, write(note=False))
    assert "<i>*$x_" in write(escape=False, note=False)
    assert r"The $\mu$" in write(caption=r"The $\mu$")
    name = table.columns[1]
    assert f"{table[name].iloc[0]:.7f}" in write(float_format="%.7f")
    only = write(columns=[name], formatters={name: lambda x: "cell"}, note=False)
    assert only.count("cell") == 4
    assert "ESS (" not in only
    file = io.StringIO()
    assert write(file) is write(tmp_path / "table") is None
    assert file.getvalue() == (tmp_path / "table").read_text("utf-8") == write()


def test_other_keywords_reach_pandas(table):
    assert "+====" in table.to_markdown(tablefmt="grid")
    assert f"{table.iloc[0, 1]:.5f}" in table.to_markdown(floatfmt=".5f")
    bold = table.to_latex(bold_rows=True, caption="A")
    assert r"\textbf{1\textbar{}group}" in bold
    assert bold.count(r"\begin{tabular}") == 1
    with pytest.raises(TypeError, match="colour"):
        table.to_latex(colour="red")


@pytest.mark.parametrize(
    ("name", "ci_prob", "header"),
    [
        ("eti89_lb", 0.89, "5.5%"),
        ("eti99.9_ub", 0.999, "99.95%"),
        ("eti56_ub", 0.57, "78.5%"),
        ("hdi89_ub", None, "89% HDI upper"),
        ("hdi_3%", 0.94, "94% HDI lower"),
        ("eti_97%", 0.94, "97%"),
        ("worst_ess_per_second", None, "Worst ESS per second"),
        ("price_per_kg", None, None),
    ],
)
def test_headers(name, ci_prob, header):
    assert paper_header(name, ci_prob) == header


def test_only_statistics_get_headers():
    table = azt.report({"sd": X[..., 0], "b": X[..., 1]}, ci_prob=0.89, ci_kind="eti")
    assert list(table) == ["mean", "sd", "eti89_lb", "eti89_ub"]
    for made in (table, table.T):
        words = re.findall(r"[A-Za-z]+|[\d.]+%", made.to_markdown(note=False))
        assert sorted(words) == sorted(["Mean", "SD", "5.5%", "94.5%", "sd", "b"])


def test_a_summarys_headers_and_numbers_read_as_in_a_paper():
    keyword = "hdi_prob" if az.__version__ < "1" else "ci_prob"
    text = azt.summary(7200 + 2000 * X[..., 0], **{keyword: 0.955}).to_markdown(note=False)
    assert "2.25%" in text or "95.5% HDI lower" in text
    assert "e+" not in text
    assert " 1.00 |" in text


def test_missing_values_and_the_decimal_comma():
    table = azt.summary({"a": X[..., 0], "four": np.full((4, 1000), 4)})
    assert "n/a" in table.to_latex()
    assert "nan" not in table.to_latex(note=False).lower()
    text = table.to_markdown(note=False, na_rep="none", decimal=",")
    assert "none" in text
    assert " 1,00 |" in text


def test_symbols():
    hatted = "\N{GREEK SMALL LETTER BETA}\N{COMBINING CIRCUMFLEX ACCENT}\N{SUBSCRIPT ZERO}"
    assert latex_symbols(hatted) == r"\ensuremath{\hat{\beta}}\textsubscript{0}"
    assert latex_symbols("\N{MICRO SIGN}é") == r"\ensuremath{\mu}é"
    assert latex_symbols("\N{GREEK CAPITAL LETTER RHO}Σ") == (
        r"\ensuremath{\mathrm{P}}\ensuremath{\Sigma}"
    )


def compiled(sources, folder):
    """Return the words of the PDF, each with its left and right edge."""
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\pagestyle{empty}"
    body = "\n".join([preamble, r"\begin{document}", *sources, r"\end{document}"])
    (folder / "page.tex").write_text(body, "utf-8")
    for command in ("pdflatex -halt-on-error page.tex", "pdftotext -bbox page.pdf"):
        done = subprocess.run(
            command.split(), cwd=folder, capture_output=True, stdin=subprocess.DEVNULL
        )
        assert not done.returncode, done.stdout[-1000:]
    pattern = r'xMin="([\d.]+)".*?xMax="([\d.]+)".*?>(.*?)<'
    words = re.findall(pattern, (folder / "page.html").read_text("utf-8"))
    return [(word, float(left), float(right)) for left, right, word in words]


@needs_latex
@pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
def test_latex_compiles(tmp_path):
    greek = "".join(chr(code) for code in range(0x391, 0x3CA) if not 0x3AA <= code <= 0x3B0)
    draws = AWKWARD | {
        SIGMA + "²": 1e-9 * np.exp(X[..., 0] + X[..., 1] ** 3 / 9),
        greek.replace(chr(0x3A2), ""): X[..., 0] / X[..., 1],
        "Größe": np.full((4, 1000), 4),
    }
    tables = [call(draws) for call in CALLS]
    tables.append(azt.report(draws, errors=True, digits=2, ci_prob=0.999))
    sources = [table.to_latex(caption=f"With {SIGMA}", position="h") for table in tables]
    sources.append(tables[0].T.to_latex(longtable=True, caption=("Long", "L"), label="long"))
    sources.append(tables[0].iloc[[3]].to_latex(escape=False, bold_rows=True))
    assert ALPHA in [word for word, _, _ in compiled(sources, tmp_path)]


@needs_latex
@pytest.mark.parametrize("errors", [False, True])
def test_latex_lines_up_on_the_decimal_point(tmp_path, errors):
    centre, scale = np.array([3e-9, 7, 512, 4e7]), np.array([1e-9, 0.01, 9, 1e7])
    table = azt.report(centre + scale * X, errors=errors)[["mean"]]
    words = compiled([table.to_latex(note=False, index=False, header=False)], tmp_path)
    texts = [text.split(" ± ")[0] for text in table.text["mean"]]
    digit = 4.98  # points wide, in Computer Modern at this size
    points = []
    for text in texts:
        left = next(x for word, x, _ in words if word.startswith(text.partition("e")[0]))
        points.append(left + digit * text.index("."))
    assert np.ptp(points) < 0.1
