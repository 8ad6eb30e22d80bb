"""The report's figures: each module here draws one kind.

This file has what they share: the `Chart` that each of them returns, the style, and the layout of
panels and legends. No figure goes through pyplot, so none needs a display or leaves global state.
"""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ergoflow.analysis.convergence import mesh_size
from ergoflow.report.words import step_text, values_text
from ergoflow.store.results import CaseResults

T = TypeVar("T")
Columns = Mapping[str, Any]  # the numbers that were plotted, as the columns of a CSV file

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":")
PANEL_WIDTH, PANEL_HEIGHT = 3.3, 2.7  # in inches
WIDE_RATIO = 4  # beyond this ratio, two values do not share a linear axis or a colour scale
STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 4),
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
    """A chart is a figure with its caption and the numbers that it shows.

    The figure has no title, since a paper gives it a caption. Nor has it a legend yet: page.py adds
    one below it, from the labels of what was drawn.
    """

    name: str  # of its files
    caption: str
    figure: Figure
    data: dict[str, Columns] = field(default_factory=dict)  # by the rest of each CSV file's name


def styled() -> AbstractContextManager[None]:
    """Return a context within which figures get the report's style."""
    return matplotlib.rc_context(STYLE)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def new_chart(
    name: str, caption: str, rows: int, columns: int, width: float = PANEL_WIDTH
) -> tuple[Chart, np.ndarray]:
    """Return an empty chart with room for a legend below, and its panels [row, column]."""
    figure = new_figure(max(min(width * columns, 10), 5.2), PANEL_HEIGHT * rows + 0.45)
    return Chart(name, caption, figure), figure.subplots(rows, columns, squeeze=False)


def chart_of_cases(
    name: str,
    caption: str,
    cases: Sequence[CaseResults],
    draw: Callable[[Axes, CaseResults, T], Columns],
    rows: Mapping[str, T],
) -> Chart:
    """Return a chart with a column for each case, and a row for each entry of `rows`.

    `draw(panel, case, entry)` fills a panel and returns what it plotted. That goes into a CSV file,
    whose name ends in the case's name and the entry's key.
    """
    chart, axes = new_chart(name, f"{caption} {origin(cases)}", len(rows), len(cases))
    for panel, label in zip(axes[0], labels(cases), strict=True):
        panel.set_title(label)
    for panels, (suffix, entry) in zip(axes, rows.items(), strict=True):
        for panel, results in zip(panels, cases, strict=True):
            chart.data[results.case.name + suffix] = draw(panel, results, entry)
    return chart


def legend_below(figure: Figure) -> None:
    """Give a figure one legend for all of its panels, if anything in them has a label."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        columns = max(1, int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, entries)))))
        placing: dict[str, Any] = {"loc": "outside lower center", "ncols": columns}
        figure.set_figheight(figure.get_figheight() + 0.2 * ((len(entries) - 1) // columns))
        figure.legend(entries.values(), entries, **placing)


def line_style(k: int) -> dict[str, Any]:
    """Return the style of curve k of several, which are told apart by more than colour."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def marked_style(k: int) -> dict[str, Any]:
    """Return the style of line k, with a marker at each of its points."""
    return line_style(k) | {"marker": MARKERS[k % len(MARKERS)]}


def set_ticks(axes: Axes, ticks: Sequence[float], labels: Sequence[str]) -> None:
    """Give the horizontal axis these ticks, and no others."""
    axes.set_xticks(ticks, labels)
    axes.set_xticks([], minor=True)


def a_few(items: Sequence[T], count: int) -> list[T]:
    """Pick at most so many items, evenly from the first to the last."""
    return [items[round(k)] for k in np.linspace(0, len(items) - 1, min(count, len(items)))]


def wrapped(text: str, width: int = 34) -> str:
    """Break text into lines that fit a panel, and keep a user's $ from starting a formula."""
    unbroken = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    return textwrap.fill(unbroken, width, break_long_words=False).replace("$", r"\$")


def _shared_place(cases: Sequence[CaseResults]) -> dict[str, float]:
    """Return the values in the sweep that all of these cases have, without step and mesh."""
    first = cases[0].place_without("step", "refinements")
    return {name: v for name, v in first.items() if all(r.place[name] == v for r in cases)}


def labels(cases: Sequence[CaseResults]) -> list[str]:
    """Return what tells each case's panel from the others. For a single case that is nothing."""
    left_out = "step", "refinements", *_shared_place(cases)
    return [wrapped(values_text(results.place_without(*left_out))) for results in cases]


def shared_values(cases: Sequence[CaseResults]) -> str:
    """Return a sentence for the caption, with the values that `labels` leaves out, if any."""
    return f"Here {values_text(shared)}." if (shared := _shared_place(cases)) else ""


def _in_turn(texts: Sequence[str]) -> str:
    """Write the value of each panel, or only one if all have the same."""
    return texts[0] if len(set(texts)) == 1 else f"{', '.join(texts)} in turn"


def origin(cases: Sequence[CaseResults], with_steps: bool = True) -> str:
    """Return a sentence for the caption, which says from which meshes and steps a figure comes."""
    meshes = _in_turn([f"{mesh_size(results):.3g}" for results in cases])
    steps = f" and τ = {_in_turn([step_text(r.case.step) for r in cases])}" if with_steps else ""
    shared = f"{values_text(place)}, " if (place := _shared_place(cases)) else ""
    return f"Here {shared}h = {meshes}{steps}."
