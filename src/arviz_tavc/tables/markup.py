"""A table of texts as Markdown or LaTeX, in which no name is taken for markup."""

import html
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row it would open an argument
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "\n": " ",
} | {sign: "\\" + sign for sign in "&%$#_{}"}
_NUMBER = re.compile(r"(-?[\d.,]+)(?:e(-?\d+))?")


def markdown(cells: pd.DataFrame, notes: Sequence[str]) -> str:
    def escaped(text: Any) -> str:
        plain = html.escape(str(text), quote=False).replace("\n", " ")
        return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", plain)

    rows = [["", *map(escaped, cells.columns)], [":--", *["--:"] * cells.shape[1]]]
    rows += [[*map(escaped, row)] for row in cells.itertuples(name=None)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([table, *map(escaped, notes)]) + "\n"


def latex(cells: pd.DataFrame, notes: Sequence[str], caption: str | None, label: str | None) -> str:
    """It needs the package booktabs, as pandas' tables do. A caption is LaTeX already."""

    def escaped(text: Any) -> str:
        return str(text).translate(str.maketrans(_LATEX))

    def cell(text: Any) -> str:
        if not (number := _NUMBER.fullmatch(str(text))):
            return escaped(text)
        power = rf" \times 10^{{{number[2]}}}" if number[2] else ""
        return f"${number[1].replace(',', '{,}')}{power}$"

    rows = [[escaped(name), *map(cell, rest)] for name, *rest in cells.itertuples(name=None)]
    header, *body = (
        " & ".join(row) + r" \\" for row in [["", *map(escaped, cells.columns)], *rows]
    )
    lines = [rf"\begin{{tabular}}{{l{'r' * cells.shape[1]}}}", r"\toprule", header, r"\midrule"]
    lines += [*body, r"\bottomrule", r"\end{tabular}"]
    lines += [rf"\par{{\footnotesize {escaped(note)}\par}}" for note in notes]
    if caption or label:
        head = [rf"\{name}{{{x}}}" for name, x in (("caption", caption), ("label", label)) if x]
        lines = [r"\begin{table}", *head, *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"
