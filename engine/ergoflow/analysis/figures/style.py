"""The look that all figures share, and what a figure consists of."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ergoflow.analysis.estimates import Estimate

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":")
PANEL = (3.3, 2.7)  # inches
STYLE: Any = {
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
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


def panels(titles: Sequence[str], columns: int = 3) -> tuple[Figure, list[Axes]]:
    """With room for a legend below."""
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = new_figure(max(PANEL[0] * columns, 5.2), PANEL[1] * rows + 0.45)
    axes = [figure.add_subplot(rows, columns, k + 1, title=t) for k, t in enumerate(titles)]
    return figure, axes


def legend_below(figure: Figure) -> None:
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        fitting = max(1, int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, entries)))))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=fitting)


def look(k: int) -> dict[str, Any]:
    """Curve k of several, told apart by more than colour."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def error_bars(
    axes: Axes, k: int, steps: Sequence[float], estimates: Sequence[Estimate], label: str
) -> dict[str, Any]:
    """Against the step size, with 95% intervals. Gives the columns for a CSV file."""
    values = [estimate.value for estimate in estimates]
    widths = [estimate.half_width() for estimate in estimates]
    bars = [width if math.isfinite(width) else 0 for width in widths]
    axes.errorbar(steps, values, bars, marker=MARKERS[k % len(MARKERS)], label=label, **look(k))
    axes.set_xscale("log", base=2)
    axes.set_xlabel("step τ")
    return {"step": steps, "value": values, "standard_error": [e.error for e in estimates]}


def step_text(step: float) -> str:
    exponent = math.log2(step)
    if not exponent.is_integer():
        return f"{step:.4g}"
    return "2" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
