"""A DataFrame that prints the joint verdict beneath itself."""

import html
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd


class SummaryTable(pd.DataFrame):
    """``az.summary``'s table with our columns; the joint figures are in ``attrs``."""

    _metadata: ClassVar[list[str]] = ["_shown", "_verdict"]
    # column -> (value -> text), where ArviZ rounds on display only; an edited cell drops out
    _shown: Mapping[str, Mapping[tuple[Any, float], str]] = {}
    _verdict: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type["SummaryTable"]:
        return SummaryTable

    def _display(self) -> pd.DataFrame:
        frame = pd.DataFrame(self, copy=True)
        for name, texts in self._shown.items():
            if list(frame.columns).count(name) == 1:
                cells = frame[name].items()
                frame[name] = [texts.get(cell, f"{cell[1]}") for cell in cells]
        return frame

    def __repr__(self) -> str:
        frame = self._display()
        table = frame.to_string(
            max_rows=pd.get_option("display.max_rows"), min_rows=pd.get_option("display.min_rows")
        )
        return "\n".join([table, "", *self._verdict]) if self._verdict else table

    def _repr_html_(self) -> str | None:
        table = self._display()._repr_html_()
        if table is None:
            return None
        # The classes keep MathJax from reading a $ in a label as the start of a formula.
        lines = "<br>\n".join(map(html.escape, self._verdict))
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{table}\n<p>{lines}</p>\n</div>'

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        return self._display().to_string(*args, **kwargs)

    def to_html(self, *args: Any, **kwargs: Any) -> Any:
        return self._display().to_html(*args, **kwargs)


def describe(figures: Mapping[str, Any]) -> tuple[str, ...]:
    """Put the joint figures in a few plain lines."""
    warnings = [f"Warning: {line}" for line in figures["warnings"].splitlines()]
    if not np.isfinite(figures["worst_ess"]):
        return ("Multivariate ESS: not available", *warnings)
    target = f"{figures['eps']:g} at {100 * figures['prob']:g}% confidence"
    extra, n_chains = figures["extra_draws"], figures["n_chains"]
    if figures["mixing"] != "ok" or np.isnan(extra):
        still_needed = "unknown until the chains mix"
    elif extra:
        still_needed = f"about {extra:,.0f} ({np.ceil(extra / n_chains):,.0f} more a chain)"
    else:
        still_needed = "none"
    return (
        f"Multivariate ESS: {_count(figures['multi_ess'])} from {figures['n_draws']:,} draws "
        f"in {figures['rank']} dimension{'s' * (figures['rank'] != 1)}",
        f"Worst direction: ESS {_count(figures['worst_ess'])}, mostly {figures['worst_params']}",
        f"Precision reached: {figures['precision']:.2g} of the posterior's size (target {target})",
        f"Draws still needed: {still_needed}",
        *warnings,
    )


def _count(ess: float) -> str:
    return f"{ess:,.0f}" if ess >= 10 else f"{ess:.1f}"
