"""The report's figures. This file has what they share: their look, their panels and legends."""

import textwrap
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ergoflow.report.words import values_text
from ergoflow.store.results import CaseResults

T = TypeVar("T")

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":")
PANEL = (3.3, 2.7)  # inches
WIDE_RATIO = 4  # beyond this ratio, two values do not share a linear axis or a colour scale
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
    """A figure with its caption and the numbers that it shows."""

    name: str  # of its files
    caption: str
    figure: Figure
    # For each CSV file, by the rest of its name: the columns that were plotted.
    data: dict[str, Mapping[str, Any]] = field(default_factory=dict)


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(STYLE)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def panels(rows: int, columns: int, width: float = PANEL[0]) -> tuple[Figure, np.ndarray]:
    """Make a figure of panels [row, column], with room for a legend below."""
    figure = new_figure(max(min(width * columns, 10), 5.2), PANEL[1] * rows + 0.45)
    return figure, figure.subplots(rows, columns, squeeze=False)


def legend_below(figure: Figure) -> None:
    """Give a figure one legend for all of its panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        fitting = max(1, int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, entries)))))
        placing: dict[str, Any] = {"loc": "outside lower center", "ncols": fitting}
        figure.set_figheight(figure.get_figheight() + 0.2 * ((len(entries) - 1) // fitting))
        figure.legend(entries.values(), entries, **placing)


def look(k: int) -> dict[str, Any]:
    """The style of curve k of several, which are told apart by more than colour."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def a_few(items: Sequence[T], count: int) -> list[T]:
    """Pick at most so many items, evenly from the first to the last."""
    return [items[round(k)] for k in np.linspace(0, len(items) - 1, min(count, len(items)))]


def wrapped(text: str, width: int = 34) -> str:
    """Break text into lines that fit a panel. A user's $ starts no formula."""
    unbroken = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    return textwrap.fill(unbroken, width, break_long_words=False).replace("$", r"\$")


def title(results: CaseResults, lead: str = "") -> str:
    return wrapped(lead + values_text(results.place))
