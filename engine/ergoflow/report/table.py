"""A table of the report, and its forms: rounded for the page and for LaTeX, and in full as CSV.

A row is a dict from a column's name to a cell. A cell may be text, a number, an `Estimate` or a
`Bounded` limit. The last two read "value ± error" on the page, and take two columns in a CSV file.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ergoflow.analysis.estimates import Estimate
from ergoflow.report.words import plus_minus, step_text

Row = dict[str, Any]
GREEK = (  # LaTeX's commands for the letters from α to ω, in Unicode's order
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    # At the start of a row, LaTeX would take these for arguments of the line break.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {chr(ord("α") + k): f"$\\{name}$" for k, name in enumerate(GREEK.split())}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "-": "-{}"}
    | {"±": r"$\pm$", "−": "$-$", "–": "--", "→": r"$\to$", "Δ": r"$\Delta$", "\n": " "}
)
# A number as `plus_minus` writes it. The groups are its digits and its power of ten.
NUMBER = re.compile(r"(\(?-?[\d.]+(?: ± [\d.]+)?\)?)(?:e([-+]?\d+))?")
SUPERSCRIPT = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")


class Bounded(NamedTuple):
    """This is a cell that holds a limit and its 95% bound."""

    value: float
    bound: float


class Remark(NamedTuple):
    """This is a cell that holds a limit's caveats. Only the CSV file has the advice too."""

    caveats: str
    advice: str

    def __str__(self) -> str:
        return self.caveats


def with_place(place: Mapping[str, Any], cells: Mapping[str, Any], **labels: str) -> Row:
    """Make a row of the labels, a case's place in the sweep, and the cells, in this order.

    A job's parameter may have the name of one of our columns. Ours then becomes "NAME (result)".
    """
    ours = {f"{name} (result)" if name in place else name: cell for name, cell in cells.items()}
    return {**labels, **place, **ours}


@dataclass(frozen=True, eq=False)
class Table:
    """A table is rows with the same columns. One without rows is left out of the report."""

    name: str  # of its file
    caption: str
    rows: list[Row]
    of_limits: bool = False  # if so it holds stationary values, whether the window does or not

    @property
    def head(self) -> list[str]:
        """Return the columns to show, which are all but a remark that is empty in every row."""
        remarks = any(str(row.get("remark", "")) for row in self.rows)
        return [column for column in self.rows[0] if remarks or column != "remark"]

    @property
    def rounded(self) -> list[list[str]]:
        """Return the cells as text, with as many digits as their errors warrant."""
        return [[_cell_text(column, row[column]) for column in self.head] for row in self.rows]


def columns_of(rows: Iterable[Row]) -> dict[str, list[Any]]:
    """Turn rows into the columns of a CSV file, where each error has a column of its own."""
    columns: dict[str, list[Any]] = {}
    for row in rows:
        for name, cell in row.items():
            name = name.replace("τ", "tau").replace("−", "-")
            parts = {name: cell}
            if isinstance(cell, Estimate):
                parts = {name: cell.value, f"{name}: standard error": cell.error}
            elif isinstance(cell, Bounded):
                parts = {name: cell.value, "bound": cell.bound}
            elif isinstance(cell, Remark):
                parts = {name: " ".join(cell).strip()}
            for head, part in parts.items():
                columns.setdefault(head, []).append(part)
    return columns


def _cell_text(column: str, cell: Any) -> str:
    """Round a cell. For a plain number, the column's name says if it is a step or an error."""
    if isinstance(cell, Estimate):
        return plus_minus(cell.value, cell.error)
    if isinstance(cell, Bounded):
        return plus_minus(*cell)
    if isinstance(cell, float):
        if not math.isfinite(cell):
            return "–"
        if column.split()[-1] == "step":
            return step_text(cell)
        return f"{cell:.2g}" if column.endswith((" error", " in τ", " in h")) else f"{cell:.5g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)


def as_csv(columns: Mapping[str, Iterable[Any]]) -> bytes:
    """Write columns as a CSV file, with every number in full precision."""
    cells = (c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values())
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*cells, strict=True)])
    return text.getvalue().encode()


def _in_latex(text: str) -> str:
    """Write a cell for LaTeX: a number as a formula, and anything else as escaped text."""
    if number := NUMBER.fullmatch(text):
        power = rf" \times 10^{{{int(number[2])}}}" if number[2] else ""
        return "$" + number[1].replace("±", r"\pm") + power + "$"
    return SUPERSCRIPT.sub(_latex_exponent, text.translate(LATEX))


def _latex_exponent(power: re.Match[str]) -> str:
    """Write a run of superscript digits, such as ⁻¹², as an exponent."""
    return "$^{" + unicodedata.normalize("NFKC", power[0]).replace("−", "-") + "}$"


def tabular(caption: str, head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Write cells as a booktabs tabular, which pdfLaTeX takes without further packages."""
    first, *others = (" & ".join(map(_in_latex, row)) + r" \\" for row in [head, *rows])
    lines = [f"% {' '.join(caption.split())}", r"% It needs \usepackage{booktabs}."]
    columns = "".join("p{16em}" if column == "remark" else "l" for column in head)
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", first, r"\midrule"]
    return "\n".join([*lines, *others, r"\bottomrule", r"\end{tabular}", ""])
