"""A table, as the page shows it and in full precision."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ergoflow.analysis.estimates import Estimate, plus_minus
from ergoflow.analysis.words import step_text

Row = dict[str, Any]


def with_place(place: Mapping[str, Any], cells: Mapping[str, Any]) -> Row:
    """A row that starts with a case's parameters. They keep their names, and ours give way."""
    return {**place} | {f"{k} (result)" if k in place else k: cell for k, cell in cells.items()}


@dataclass(frozen=True)
class Bounded:
    value: float
    bound: float

    def __str__(self) -> str:
        return plus_minus(self.value, self.bound)


@dataclass(frozen=True, eq=False)
class Table:
    name: str  # of its file
    caption: str
    rows: list[Row]

    @property
    def shown(self) -> list[list[str]]:
        return [[_text(column, cell) for column, cell in row.items()] for row in self.rows]

    @property
    def columns(self) -> dict[str, list[Any]]:
        """In full precision, with each standard error in a column of its own."""
        columns: dict[str, list[Any]] = {}
        for row in self.rows:
            for name, cell in row.items():
                name = name.replace("τ", "tau").replace("−", "-")
                if isinstance(cell, Estimate):
                    parts = {name: cell.value, f"{name}: standard error": cell.error}
                elif isinstance(cell, Bounded):
                    parts = {name: cell.value, "bound": cell.bound}
                else:
                    parts = {name: cell}
                for head, part in parts.items():
                    columns.setdefault(head, []).append(part)
        return columns


def _text(column: str, cell: Any) -> str:
    if isinstance(cell, float):
        if not math.isfinite(cell):
            return "–"
        if column.split()[-1] == "step":
            return step_text(cell)
        return f"{cell:.2g}" if column.endswith((" error", " in τ", " in h")) else f"{cell:.5g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)


def as_csv(columns: Mapping[str, Iterable[Any]]) -> bytes:
    cells = (c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values())
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*cells, strict=True)])
    return text.getvalue().encode()
