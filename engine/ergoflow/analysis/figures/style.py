"""The look that all figures share, and what a figure consists of."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.words import values_text

T = TypeVar("T")

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":")
PANEL = (3.3, 2.7)  # inches
DWARFS = 4  # beyond this ratio, two values do not share a linear axis or a colour scale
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


def panels(rows: int, columns: int, width: float = PANEL[0]) -> tuple[Figure, np.ndarray]:
    """With room for a legend below."""
    figure = new_figure(max(min(width * columns, 10), 5.2), PANEL[1] * rows + 0.45)
    return figure, figure.subplots(rows, columns, squeeze=False)


def legend_below(figure: Figure) -> None:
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
    """Curve k of several, told apart by more than colour."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def a_few(items: Sequence[T], count: int) -> list[T]:
    """At most so many, evenly from the first to the last."""
    return [items[round(k)] for k in np.linspace(0, len(items) - 1, min(count, len(items)))]


def plain(text: str, width: int = 34) -> str:
    """Broken into lines that fit a panel. A user's $ starts no formula."""
    unbroken = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    return textwrap.fill(unbroken, width, break_long_words=False).replace("$", r"\$")


def title(results: CaseResults, lead: str = "") -> str:
    return plain(lead + values_text(results.place))
