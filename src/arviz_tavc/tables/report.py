"""The table for a paper: each figure cut to the digits that the run supports."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd

from arviz_tavc._keywords import SummaryLikeKeywords, parse_keywords, shows_keywords
from arviz_tavc._messages import check_choice, check_count, check_probability
from arviz_tavc.analysis.pipeline import analyse
from arviz_tavc.analysis.statistics import (
    MEAN,
    SD,
    Estimates,
    interval_ends,
)
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.inputs.containers import usual_ci_kind, usual_ci_prob
from arviz_tavc.inputs.draws import Draws, read_draws
from arviz_tavc.results.format import require_draws
from arviz_tavc.results.marginal import marginal_attrs
from arviz_tavc.tables import markup
from arviz_tavc.tables.digits import growth_for, last_place, text_of
from arviz_tavc.tables.footer import DIGITS_BEGIN, verdict_lines
from arviz_tavc.tables.table import SummaryTable

_RULE = "Each last digit is within one unit of the true value, with 95% confidence."


class Report(SummaryTable):
    """The cells hold unrounded values, and `mcse` their errors; only what is shown is cut."""

    _metadata: ClassVar[list[str]] = [*SummaryTable._metadata, "mcse"]
    mcse: pd.DataFrame

    @property
    def _constructor(self) -> type["Report"]:
        return Report

    @property
    def text(self) -> pd.DataFrame:
        """The cells as they are shown."""
        return self._display()

    def to_html(self, buf: Any = None, **kwargs: Any) -> str | None:
        """With the verdict; the keywords are pandas'."""
        return _written(self._in_html(self._for(kwargs).to_html(**kwargs)), buf)

    def to_markdown(self, buf: Any = None) -> str | None:
        """With the verdict."""
        return _written(markup.markdown(self.text, self._verdict), buf)

    def to_latex(
        self, buf: Any = None, *, caption: str | None = None, label: str | None = None
    ) -> str | None:
        """With the verdict. It needs the LaTeX package booktabs."""
        return _written(markup.latex(self.text, self._verdict, caption, label), buf)


def _written(text: str, target: Any) -> str | None:
    if target is None:
        return text
    if hasattr(target, "write"):
        target.write(text)
    else:
        Path(target).write_text(text, encoding="utf-8")
    return None


@shows_keywords
def report(
    data: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    digits: int | None = None,
    **kwargs: Unpack[SummaryLikeKeywords],
) -> Report:
    """Return the mean, sd and credible interval of each parameter, to the digits that are sure.

    A last digit is shown only if the true value is within one unit of it in 95% of runs. A mean or
    sd that does not settle, as the tails are too heavy, is shown as ``?``.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, DataFrame, dict or array
        The draws, as in :func:`tavc`. They may be Dask-backed.
    var_names : str or list of str, optional
        As in ArviZ.
    ci_prob : float, optional
    ci_kind : {"eti", "hdi"}, optional
        The credible interval, by default from ArviZ's ``rcParams``. ArviZ 0 has no kind there, and
        gets the equal-tailed one, whose ends are far more precise.
    digits : int, optional
        Add ``draws_needed``: the draws, over all chains, for so many significant digits in each of
        a row's figures. A figure within half an sd of zero is given the sd's last place. It is NaN
        while more is wrong with the run than its length.
    **kwargs
        Selection and estimator keywords, as in :func:`tavc`.

    Returns
    -------
    DataFrame
        It prints the digits and the verdict, as do ``to_html``, ``to_markdown`` and ``to_latex``.
        Its cells are unrounded, ``.mcse`` has their errors, and ``.text`` what is shown.

    See Also
    --------
    summary, mcse, sample_until

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> draws = {"mu": np.random.default_rng(0).normal(3, 0.5, size=(4, 1000))}
    >>> azt.report(draws, ci_prob=0.9, ci_kind="eti").text.loc["mu"].tolist()
    ['3.0', '0.5', '2.2', '3.8']
    """
    ci_prob = usual_ci_prob() if ci_prob is None else ci_prob
    ci_kind = usual_ci_kind() if ci_kind is None else ci_kind
    check_probability("ci_prob", ci_prob)
    check_choice("ci_kind", ci_kind, ("eti", "hdi"))
    if digits is not None:
        check_count("digits", digits)
    require_draws(data, "report")
    selection, options = parse_keywords({"var_names": var_names, **kwargs})
    draws, statistics = read_draws(data, selection), [MEAN, SD, *interval_ends(ci_kind, ci_prob)]
    analysis = analyse(draws, options, statistics=statistics)
    found, diagnosis, labels = analysis.estimates, analysis.diagnosis, draws.layout.labels.tolist()
    assert found is not None
    diagnosis.warn()

    names = ["mean", "sd", *(f"{ci_kind}{100 * ci_prob:.10g}_{end}" for end in ("lb", "ub"))]
    table = Report(found.value.T, labels, names)
    table.mcse = pd.DataFrame(found.mcse.T, labels, names)
    table._shown = dict(zip(names, _texts(found, labels, diagnosis), strict=True))
    table.attrs = {"ci_prob": ci_prob, "ci_kind": ci_kind} | marginal_attrs(analysis, options)
    lines = verdict_lines(diagnosis, _RULE)
    if digits is not None:
        needed = np.ceil(draws.source.n_draws * growth_for(digits, found).max(axis=0))
        table["draws_needed"] = needed = np.where(diagnosis.is_just_short, needed, np.nan)
        table._shown = {**table._shown, "draws_needed": {x: _about(x) for x in needed.tolist()}}
        table.attrs |= {"digits": digits, "draws_needed": float(needed.max())}
        lines.append(_needed_line(digits, needed, draws, diagnosis))
    table._verdict = tuple(lines)
    return table


def _texts(found: Estimates, labels: list[str], diagnosis: Diagnosis) -> list[dict[float, str]]:
    """Map each statistic's values to their texts. Of two equal values, the less sure decides."""
    places = last_place(found.mcse, found.dof)
    heavy = [x.parameters for x in diagnosis.faults if x.kind in ("heavy_tails", "wild_draw")]
    unsettled = np.isin(labels, [label for names in heavy for label in names])
    texts = []
    for row, (values, own) in enumerate(zip(found.value, places, strict=True)):
        order = np.argsort(np.nan_to_num(own, nan=-np.inf), kind="stable")
        texts.append(
            {
                values[i]: "?" if unsettled[i] and row < 2 else text_of(values[i], own[i])
                for i in order
            }
        )
    return texts


def _about(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"


def _needed_line(digits: int, needed: np.ndarray, draws: Draws, diagnosis: Diagnosis) -> str:
    opening = f"{DIGITS_BEGIN} {digits} significant digit{'s' * (digits > 1)}:"
    if diagnosis.faults:
        return f"{opening} unknown until the run is reliable"
    if needed.max() <= draws.source.n_draws:
        return f"{opening} no more"
    return (
        f"{opening} about {_about(needed.max())} in all, against {draws.source.n_draws:,} now; "
        f"most for {draws.layout.labels[needed.argmax()]}"
    )
