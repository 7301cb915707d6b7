"""The DataFrame of all our tables, which prints and exports its figures with a note beneath."""

import html
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from arviz_tavc.checks.verdict import recorded
from arviz_tavc.tables import exports
from arviz_tavc.tables.footer import FIGURES_BEGIN

RUN_BEGIN = "Draws: "  # the line that describes the run, which follows the verdict
_HEADLINE = r"^(Caution:|.*?\.(?= |<br>|$))"  # or the first sentence; a label may hold a point
_ARVIZ_EXPONENT = re.compile(r"-?\d(\.\d+)?e[-+]0\d")  # ArviZ 1 shows 7210 as 7.21e+03.
_TABLE_STYLE = "text-align: right; border-spacing: 1em 0.2em; border-block: 1px solid"
_COLOURS = {"ok": "#2f9d5b", "caution": "#d99a00", "unreliable": "#d64545"}
# pandas' keywords that say which values are exported, and how they are written.
_CELL_KEYWORDS = ("columns", "float_format", "formatters", "na_rep", "decimal")
# A column that was rounded to at most so many decimals, as pandas prints by default, keeps them.
_MAX_COMMON_DECIMALS = 6


class SummaryTable(pd.DataFrame):
    """A table with its verdict. The figures of the whole run are in ``attrs``."""

    _metadata: ClassVar[list[str]] = ["_shown", "_verdict"]
    # By column, the text that is shown for each value, with None for NaN. A value finds its text
    # wherever reshaping has moved it, and an edited one finds none. Where equal values have
    # different texts, the key (row, value) comes first.
    _shown: Mapping[Any, Mapping[Any, str]] = {}
    _verdict: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type["SummaryTable"]:
        return SummaryTable

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        if "warnings" in self.attrs:  # Release 0.1 recorded no trust,
            self.attrs.setdefault("trust", recorded(self.attrs).trust)
        self._shown = {  # and had only keys with a row.
            name: {key[1]: text for key, text in texts.items() if isinstance(key, tuple)}
            | {**texts}
            for name, texts in self._shown.items()
        }

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> Self:
        """Keep the digits of tables that `pd.concat` joins, such as the reports of two models.

        Their notes are not kept, as each is about its own run.
        """
        super().__finalize__(other, method, **kwargs)
        if method == "concat":
            shown: dict[Any, dict[Any, str]] = {}
            # pandas 3 renamed the attribute.
            for part in getattr(other, "input_objs", None) or other.objs:
                for name, texts in getattr(part, "_shown", {}).items():
                    shown.setdefault(name, {}).update(texts)
            self._shown = shown
        return self

    def _stored_texts(self) -> list[list[str | None]]:
        """Return the text of each cell by column, or None where its value has none."""
        anywhere = {key: text for texts in self._shown.values() for key, text in texts.items()}
        anywhere.pop(None, None)

        def text(value: Any, row: Hashable, column: Hashable) -> str | None:
            if not isinstance(value, float):
                return None
            key = None if np.isnan(value) else value
            own, transposed = (self._shown.get(name, {}) for name in (column, row))
            with_row = own.get((row, key)) or transposed.get((column, key))
            return with_row or own.get(key) or transposed.get(key) or anywhere.get(key)

        return [
            [text(value, row, column) for row, value in cells.items()]
            for column, cells in self.items()
        ]

    def _display(self) -> pd.DataFrame:
        """Return the cells as they are shown."""
        frame = pd.DataFrame(self, copy=True)
        for place, texts in enumerate(self._stored_texts() if self._shown else ()):
            cells = zip(self.iloc[:, place], texts, strict=True)
            shown = [text or (f"{x:g}" if isinstance(x, float) else x) for x, text in cells]
            frame.isetitem(place, shown)
        return frame

    def _note(self, has_own_format: bool = False) -> Sequence[str]:
        """Return the lines beneath the table."""
        return self._verdict

    def __repr__(self) -> str:
        table = self._display().to_string(
            max_rows=pd.get_option("display.max_rows"), min_rows=pd.get_option("display.min_rows")
        )
        return "\n".join([table, "", *note]) if (note := self._note()) else table

    def _repr_html_(self) -> str | None:
        table = self._display()._repr_html_()
        return None if table is None else self._in_html(table, self._note())

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        frame = pd.DataFrame(self) if _has_own_format(kwargs) else self._display()
        return frame.to_string(*args, **kwargs)

    def to_html(
        self,
        buf: Any = None,
        *,
        note: bool = True,
        caption: str | None = None,
        escape: bool = True,
        encoding: str | None = None,
        **kwargs: Any,
    ) -> str | None:
        """Write the table as HTML. ``note=False`` leaves out the lines beneath it.

        The other keywords are pandas'. A caption is HTML already.
        """
        cells, lines = self._exported(note, kwargs)
        kwargs.setdefault("border", 0)
        table = self._with_labels(cells, str, str).to_html(escape=escape, **kwargs)
        opening, rest = table.split(">\n", 1)
        title = f"  <caption>{caption}</caption>\n" if caption else ""
        table = f'{opening} style="{_TABLE_STYLE}">\n{title}{rest}'
        return _written(self._in_html(table, lines), buf, encoding)

    def to_markdown(
        self,
        buf: Any = None,
        *,
        note: bool = True,
        caption: str | None = None,
        escape: bool = True,
        index: bool = True,
        mode: str = "wt",
        **kwargs: Any,
    ) -> str | None:
        """Write the table as Markdown. ``note=False`` leaves out the lines beneath it.

        Labels stay text unless ``escape=False``. The other keywords are pandas'.
        """
        if "floatfmt" in kwargs:  # tabulate reads the numbers back, and formats them
            kwargs |= {"float_format": repr, "disable_numparse": False}
        cells, lines = self._exported(note, kwargs)
        is_markdown = kwargs.get("tablefmt", "pipe") in ("pipe", "github")
        escaped = exports.markdown_text if escape and is_markdown else str
        cells = self._with_labels(cells.map(escaped), escaped, str)
        return _written(exports.markdown(cells, lines, caption, index, **kwargs), buf, mode=mode)

    def to_latex(
        self,
        buf: Any = None,
        *,
        note: bool = True,
        escape: bool | None = True,
        encoding: str | None = None,
        **kwargs: Any,
    ) -> str | None:
        """Write the table as LaTeX, for booktabs. ``note=False`` leaves out the lines beneath it.

        Labels stay text unless ``escape=False``. The other keywords are pandas'.
        """
        escaped = exports.latex_symbols if escape is False else exports.latex_text
        cells, lines = self._exported(note, kwargs)
        for place in range(cells.shape[1]):
            cells.isetitem(place, exports.latex_column(cells.iloc[:, place].tolist(), escaped))
        if pd.api.types.is_list_like(kwargs.get("header")):
            cells = cells.set_axis(kwargs.pop("header"), axis="columns")
        cells = self._with_labels(cells, escaped, exports.latex_text)
        return _written(exports.latex(cells, lines, **kwargs), buf, encoding)

    def _exported(self, note: bool, keywords: dict[str, Any]) -> tuple[pd.DataFrame, Sequence[str]]:
        """Return every cell as text, and the note. The keywords that this uses are removed."""
        own = {name: keywords.pop(name) for name in _CELL_KEYWORDS if name in keywords}
        table = self if own.get("columns") is None else self[list(own["columns"])]
        has_own_format = _has_own_format(own)
        cells = pd.DataFrame(table, copy=True) if has_own_format else table._display()
        formatters = own.get("formatters") or {}
        for place, (name, values) in enumerate(table.items()):
            given = formatters.get(name) if isinstance(formatters, Mapping) else formatters[place]
            formatter = given or _formatter(own.get("float_format"), values)
            write = partial(_cell_text, formatter, own)
            cells.isetitem(place, list(map(write, values, cells.iloc[:, place])))
        return cells, table._note(has_own_format) if note else ()

    def _with_labels(
        self, cells: pd.DataFrame, label: Callable[[str], str], header: Callable[[str], str]
    ) -> pd.DataFrame:
        """Give the statistics a paper's headers, and write those and the other labels as told."""
        ci_prob = self.attrs.get("ci_prob")

        def share_of_statistics(names: pd.Index) -> float:
            return sum(bool(exports.paper_header(x, ci_prob)) for x in names) / max(len(names), 1)

        def as_label(name: Hashable) -> str:
            return label(str(name))

        def as_header(name: Hashable) -> str:
            text = exports.paper_header(name, ci_prob)
            return header(text) if text else as_label(name)

        # A parameter may be called "sd" too, so only one axis is taken to hold the statistics.
        is_transposed = share_of_statistics(cells.index) > share_of_statistics(cells.columns)
        of_rows, of_columns = (as_header, as_label) if is_transposed else (as_label, as_header)
        cells = cells.rename(index=of_rows, columns=of_columns)
        return cells.rename_axis([x if x is None else as_label(x) for x in cells.index.names])

    def _in_html(self, table: str, note: Sequence[str]) -> str:
        # The classes keep MathJax from reading a $ in a label as the start of a formula.
        parts = [table, *_note_html(note, self.attrs.get("trust"))]
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _note_html(note: Sequence[str], trust: str | None) -> list[str]:
    """Set the verdict off by a bar, in a colour that shows on light and dark pages."""
    lines = [html.escape(line) for line in note]
    is_detail = [not trust or line.startswith((*FIGURES_BEGIN, RUN_BEGIN)) for line in lines]
    n_verdict = [*is_detail, True].index(True)
    verdict, details = "<br>\n".join(lines[:n_verdict]), "<br>\n".join(lines[n_verdict:])
    verdict = re.sub(_HEADLINE, r"<strong>\g<0></strong>", verdict)
    colour = _COLOURS.get(trust or "", "#888888")
    style = f"border-left: 4px solid {colour}; background: {colour}1f; padding: 0.4em 0.8em"
    paragraphs = {f'<p style="{style}">': verdict, "<p>": details}
    return [f"{opening}{text}</p>" for opening, text in paragraphs.items() if text]


def _has_own_format(keywords: Mapping[str, Any]) -> bool:
    return bool(keywords.get("float_format") or keywords.get("formatters"))


def _cell_text(
    formatter: Callable[[Any], Any], keywords: Mapping[str, Any], value: Any, shown: Any
) -> str:
    """Return the exported text of a value that is shown as `shown`."""
    text = str(formatter(shown))
    if not isinstance(value, float):
        return text
    if np.isnan(value):
        return str(keywords.get("na_rep", "n/a" if text == "nan" else text))
    if not _has_own_format(keywords) and _ARVIZ_EXPONENT.fullmatch(text):
        text = re.sub(r"e\+?(-?)0", r"e\1", f"{float(text):g}")
    return text.replace(".", keywords.get("decimal", "."))


def _formatter(float_format: Any, column: pd.Series) -> Callable[[Any], Any]:
    """Return a function that applies pandas' `float_format` to floats, and passes all else."""
    write = float_format or _common_format(column)
    if isinstance(write, str):
        write = write.format if "{" in write else write.__mod__
    return lambda cell: write(cell) if isinstance(cell, float) else cell


def _common_format(column: pd.Series) -> str:
    """Return the format that shows all the decimals to which a column was rounded."""
    values = [float(x) for x in column if isinstance(x, float) and np.isfinite(x)]
    # ArviZ 0 rounds R-hat to two decimals, and 1 would say less than 1.00.
    for decimals in range(2 if column.name == "r_hat" else 0, _MAX_COMMON_DECIMALS + 1):
        if all(round(value, decimals) == value for value in values):
            return f"%.{decimals}f"
    return "%.12g"


def _written(text: str, target: Any, encoding: str | None = None, mode: str = "w") -> str | None:
    """Write to a path or an open file, or return the text if there is none, as pandas does."""
    if target is None:
        return text
    if hasattr(target, "write"):
        target.write(text)
    else:
        with Path(target).expanduser().open(mode, encoding=encoding or "utf-8") as file:
            file.write(text)
    return None
