"""A DataFrame that prints the joint verdict beneath itself."""

import html
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd

from arviz_tavc.checks.verdict import recorded
from arviz_tavc.tables.footer import FIGURES_BEGIN

_FIRST_SENTENCE = r"^.*?\.(?= |<br>|$)"  # a name may have a point in it
_COLOURS = {"ok": "#2e9e5b", "caution": "#d99a00", "unreliable": "#d64545"}


class SummaryTable(pd.DataFrame):
    """``az.summary``'s table with our columns; the joint figures are in ``attrs``."""

    _metadata: ClassVar[list[str]] = ["_shown", "_verdict"]
    # column -> (value -> text), where ArviZ rounds on display only. A value finds its text wherever
    # reshaping has moved it, and an edited one finds none.
    _shown: Mapping[str, Mapping[float, str]] = {}
    _verdict: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type["SummaryTable"]:
        return SummaryTable

    def _display(self) -> pd.DataFrame:
        frame = pd.DataFrame(self, copy=True)
        if not self._shown:
            return frame
        anywhere = {value: text for texts in self._shown.values() for value, text in texts.items()}

        def text(value: Any, row: Any, column: Any) -> Any:
            if not isinstance(value, float):
                return value
            own = self._shown.get(column) or self._shown.get(row) or {}
            return own.get(value) or anywhere.get(value) or f"{value:g}"

        for place, (column, cells) in enumerate(self.items()):
            frame.isetitem(place, [text(value, row, column) for row, value in cells.items()])
        return frame

    def __repr__(self) -> str:
        frame = self._display()
        table = frame.to_string(
            max_rows=pd.get_option("display.max_rows"), min_rows=pd.get_option("display.min_rows")
        )
        return "\n".join([table, "", *self._verdict]) if self._verdict else table

    def _repr_html_(self) -> str | None:
        table = self._display()._repr_html_()
        return None if table is None else self._in_html(table)

    def _in_html(self, table: str) -> str:
        # The classes keep MathJax from reading a $ in a label as the start of a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">\n{table}\n{self._footer_html()}\n</div>'
        )

    def _footer_html(self) -> str:
        """Set the verdict off by a bar in a colour that shows on light and dark pages."""
        lines = list(map(html.escape, self._verdict))
        n_verdict = next(
            (i for i, x in enumerate(lines) if x.startswith(FIGURES_BEGIN)), len(lines)
        )
        figures = "<p>" + "<br>\n".join(lines[n_verdict:]) + "</p>" if lines[n_verdict:] else ""
        if not n_verdict or "trust" not in self.attrs:
            return "<p>" + "<br>\n".join(lines) + "</p>"
        verdict = "<br>\n".join(lines[:n_verdict])
        verdict = re.sub(_FIRST_SENTENCE, r"<strong>\g<0></strong>", verdict)
        colour = _COLOURS.get(self.attrs.get("trust", ""), "#888888")
        style = f"border-left: 4px solid {colour}; background: {colour}1f; padding: 0.4em 0.8em"
        return f'<p style="{style}">{verdict}</p>\n{figures}'

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        if "warnings" in self.attrs:  # release 0.1 recorded no trust
            self.attrs.setdefault("trust", recorded(self.attrs).trust)
        self._shown = {  # and knew a text by its row too
            name: {(k[1] if isinstance(k, tuple) else k): text for k, text in texts.items()}
            for name, texts in self._shown.items()
        }

    def _for(self, keywords: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(self) if _has_own_format(keywords) else self._display()

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        return self._for(kwargs).to_string(*args, **kwargs)

    def to_html(self, *args: Any, **kwargs: Any) -> Any:
        return self._for(kwargs).to_html(*args, **kwargs)

    def to_latex(self, *args: Any, **kwargs: Any) -> Any:
        """Labels are escaped, unless asked otherwise."""
        frame = self._for(kwargs)
        if not self._shown and not _has_own_format(kwargs):
            kwargs["float_format"] = "{:.12g}".format  # pandas would pad to six decimals
        return frame.to_latex(*args, **{"escape": True} | kwargs)

    def to_markdown(self, *args: Any, **kwargs: Any) -> Any:
        frame = pd.DataFrame(self) if "floatfmt" in kwargs else self._display()
        return frame.to_markdown(*args, **kwargs)


def _has_own_format(keywords: Mapping[str, Any]) -> bool:
    return bool(keywords.get("float_format") or keywords.get("formatters"))
