"""A table of the report, and its forms: rounded for the page and for LaTeX, and in full as CSV.

A row is a dict from a column's name to a cell. A cell may be text, a number, an `Estimate` or a
`Bounded` limit. The last two read "value ± half-width", and a line under the column's name says
what that covers. The page and LaTeX leave out empty columns, and put remarks under the table as
notes. A CSV file is for programs, so it always has the same columns, and gives standard errors.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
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
    | {"×": r"$\times$", "√": r"$\surd$", "…": r"\dots{}"}
)
# A number as `plus_minus` writes it. The groups are its digits and its power of ten.
NUMBER = re.compile(r"(\(?-?[\d.]+(?: ± [\d.]+)?\)?)(?:e([-+]?\d+))?")
SCRIPT = re.compile("([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)|[₀-₉]+")  # superscripts, or subscripts
UNKNOWN = "–"
REMARK = "remark"  # the column whose cells become notes
LONG = 40  # characters; a longer cell may break into lines
# The heads of some columns on the page and in LaTeX, by their names in the CSV files.
HEADS = {
    "step": "time step",
    "coarsest step": "longest time step",
    "finest step": "shortest time step",
    "less the next finer": "difference from the next smaller τ",
    "less the finest": "difference from the smallest τ",
}


class Bounded(NamedTuple):
    """This is a cell with a limit and its 95% bound."""

    value: float
    bound: float


class Remark(NamedTuple):
    """This is a cell with a limit's caveats. Only the CSV file has the advice too."""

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


@dataclass(frozen=True)
class Typeset:
    """This is a table as a reader sees it, on the page or in LaTeX."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    covers: Sequence[str] = ()  # for each column, what its ± covers; empty if none has one
    notes: Sequence[str] = ()  # the last column refers to them, as (1), (2) and so on


@dataclass(frozen=True, eq=False)
class Table:
    """A table is rows with the same columns. One without rows is left out of the report."""

    name: str  # of its file
    caption: str
    rows: list[Row]
    of_limits: bool = False  # if so its values are stationary, whether the window is or not
    only_in_csv: Collection[str] = ()  # columns

    def typeset(self) -> Typeset:
        """Round the cells to as many digits as their errors warrant, and drop empty columns."""
        head, covers, columns = [], [], []
        for name in self.rows[0]:
            if name == REMARK or name in self.only_in_csv:
                continue
            cells = [row[name] for row in self.rows]
            texts = [_cell_text(name, cell) for cell in cells]
            if set(texts) - {"", UNKNOWN}:
                head.append(HEADS.get(name, name))
                covers.append(max(map(_covered, cells, texts)))
                columns.append(texts)
        remarks = [str(row.get(REMARK, "")) for row in self.rows]
        if notes := list(filter(None, dict.fromkeys(remarks))):
            head.append("note")
            covers.append("")
            columns.append([remark and f"({notes.index(remark) + 1})" for remark in remarks])
        rows = list(zip(*columns, strict=True))
        return Typeset(head, rows, covers if any(covers) else (), notes)


def _covered(cell: Any, text: str) -> str:
    """Say what the number after a cell's ± is, if it has one."""
    if isinstance(cell, Estimate | Bounded) and "±" in text:
        return "± 95% bound" if isinstance(cell, Bounded) else "± 95%, sampling alone"
    return ""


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
    """Round a cell. For a plain number, the column's name says how."""
    if isinstance(cell, Estimate):
        return plus_minus(cell.value, cell.half_width())
    if isinstance(cell, Bounded):
        return plus_minus(*cell) if math.isfinite(cell.value) else "no limit"
    if isinstance(cell, float):
        if not math.isfinite(cell):
            return UNKNOWN
        if column in ("step", "coarsest step", "finest step"):
            return step_text(cell)
        return f"{cell:.2g}" if column.startswith(("from ", "order in ")) else f"{cell:.5g}"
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
    return SCRIPT.sub(_latex_script, text.translate(LATEX))


def _latex_script(digits: re.Match[str]) -> str:
    """Write a run of raised or lowered digits, such as ⁻¹², as an exponent or an index."""
    plain = unicodedata.normalize("NFKC", digits[0]).replace("−", "-")
    return f"${'^' if digits[1] else '_'}{{{plain}}}$"


def tabular(caption: str, table: Typeset) -> str:
    """Write a table as a booktabs tabular, which pdfLaTeX takes without further packages."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(_in_latex, cells)) + r" \\"

    widths = (max(map(len, column)) for column in zip(*table.rows, strict=True))
    columns = "".join("p{20em}" if width > LONG else "l" for width in widths)
    lines = [f"% {' '.join(caption.split())}", r"% It needs \usepackage{booktabs}."]
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(table.head)]
    lines += [line(table.covers)] if table.covers else []
    lines += [r"\midrule", *map(line, table.rows), r"\bottomrule"]
    for k, note in enumerate(table.notes, 1):
        text = rf"\footnotesize ({k}) {_in_latex(note)}"
        lines.append(rf"\multicolumn{{{len(table.head)}}}{{p{{28em}}}}{{{text}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])
