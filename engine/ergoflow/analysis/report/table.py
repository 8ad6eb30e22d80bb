"""A table, as the page shows it and as CSV."""

import csv
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.analysis.estimates import Estimate
from ergoflow.analysis.figures.style import step_text
from ergoflow.job.schema import Case

Row = dict[str, Any]
NOTHING = Estimate.exact(math.nan)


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
                is_estimate = isinstance(cell, Estimate)
                columns.setdefault(name, []).append(cell.value if is_estimate else cell)
                if is_estimate:
                    columns.setdefault(f"{name}: standard error", []).append(cell.error)
        return columns


def of_case(case: Case) -> Row:
    return {"p": case.p, "step": case.step}


def _text(column: str, cell: Any) -> str:
    if isinstance(cell, float):
        if not math.isfinite(cell):
            return "–"
        return step_text(cell) if column.endswith("step") else f"{cell:.5g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)


def write_csv(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    cells = (c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values())
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*cells, strict=True))
