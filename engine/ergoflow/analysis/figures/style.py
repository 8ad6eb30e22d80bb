"""The look that all figures share, and what a figure consists of."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ergoflow.job.formula import VELOCITIES
from ergoflow.job.schema import Case

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":")
PANEL = (3.3, 2.7)  # inches
STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.w_pad": 0.09,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "errorbar.capsize": 2,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


@dataclass(eq=False)
class Chart:
    name: str  # of its files
    caption: str
    figure: Figure
    # For each CSV file, by the rest of its name: the columns that were plotted.
    data: dict[str, Mapping[str, Any]] = field(default_factory=dict)


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(STYLE):
        yield


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """With room for a legend below."""
    figure = new_figure(max(PANEL[0] * columns, 5.2), PANEL[1] * rows + 0.45)
    return figure, figure.subplots(rows, columns, squeeze=False)


def legend_below(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        fitting = max(1, int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, entries)))))
        placing: dict[str, Any] = {"loc": "outside lower center", "ncols": fitting}
        figure.legend(entries.values(), entries, **placing)


def look(k: int) -> dict[str, Any]:
    """Curve k of several, told apart by more than colour."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def step_text(step: float) -> str:
    exponent = math.log2(step)
    if not exponent.is_integer():
        return f"{step:.4g}"
    return "2" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def title(case: Case) -> str:
    return f"p = {case.p:g}, τ = {step_text(case.step)}"


def spoken(name: str) -> str:
    """A quantity's name in a label."""
    if picked := re.fullmatch(r"probe_velocity\[(\d+),(\d+)\]", name):
        return f"{VELOCITIES[int(picked[2])]} at probe {picked[1]}"
    return name.replace("_", " ")
