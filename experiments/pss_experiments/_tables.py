"""Tables for the terminal, which are also Markdown, and for papers."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_LATEX = {mark: "\\" + mark for mark in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, [ and * would be read as its options
    "*": "{*}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
}


class Field(NamedTuple):
    """A table's cell that is more than its text."""

    text: str
    strong: bool = False
    style: str = ""  # a CSS class
    link: str = ""

    def __str__(self) -> str:
        return self.text


class Table(NamedTuple):
    """A table whose header and first column are labels, and whose other cells are figures."""

    name: str  # of its file
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | Field]]


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def latex(table: Table) -> str:
    """Write a `tabular` for the booktabs package, with the caption above it as a comment."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    body = [line([_escaped(str(row[0])), *map(_typeset, row[1:])]) for row in table.rows]
    return "\n".join(
        [
            f"% {_escaped(table.caption)}",
            rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
            r"\toprule",
            line(map(_escaped, table.header)),
            r"\midrule",
            *body,
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )


def figure(value: float | None, digits: int = 6) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def inert(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return "'" + label if label.lstrip().startswith(("=", "+", "-", "@")) else label


def _typeset(cell: str | Field) -> str:
    text = re.sub(r"^-(?=\d)", "−", str(cell))
    text = re.sub(
        r"(?<=\d)e([+-]\d+)", lambda power: rf"${{}}\times10^{{{int(power[1])}}}$", _escaped(text)
    )
    return rf"{{\bfseries\boldmath {text}}}" if isinstance(cell, Field) and cell.strong else text


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(c) or _greek(c) or (c if c.isprintable() else " ") for c in text)


def _greek(character: str) -> str | None:
    """Name a Greek letter, which pdfLaTeX cannot set as text."""
    if character in "ΓΔΘΛΞΠΣΥΦΨΩαβγδεζηθικλμνξπρστυφχψω":
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if character.isupper() else name}$"
    return None
