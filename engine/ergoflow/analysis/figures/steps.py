"""Estimates against the step size."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ergoflow.analysis.cases import CaseResults, grouped
from ergoflow.analysis.convergence import is_resolved
from ergoflow.analysis.estimates import Estimate
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import Chart
from ergoflow.analysis.report.table import with_place
from ergoflow.analysis.words import step_text, values_text

Sizes = Mapping[CaseResults, Estimate]


def _draw(axes: Axes, k: int, ladder: Sequence[CaseResults], sizes: Sizes) -> None:
    marker, look = style.MARKERS[k % len(style.MARKERS)], style.look(k)
    steps, estimates = [r.case.step for r in ladder], [sizes[r] for r in ladder]
    values = [abs(estimate.value) for estimate in estimates]
    axes.plot(
        steps, values, marker=marker, label=values_text(ladder[0].place_without("step")), **look
    )
    for step, value, estimate in zip(steps, values, estimates, strict=True):
        width = estimate.half_width()
        if width < value:
            axes.errorbar(step, value, width, color=look["color"])
        elif not is_resolved(estimate) and math.isfinite(width):
            hollow = {"color": look["color"], "mfc": "white", "ms": 5}
            axes.errorbar(step, value, np.array([[0], [width]]), marker=marker, **hollow)


def against_step(name: str, caption: str, panels: Mapping[str, Sizes]) -> Chart:
    """Magnitudes on logarithmic axes, a panel for each label."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    figure, axes = style.panels(math.ceil(len(panels) / columns), columns)
    bars = " Bars are 95% intervals; at a hollow marker, the interval holds zero."
    points: dict[str, list[object]] = {}
    for spare in axes.flat[len(panels) :]:
        spare.remove()
    for panel, (label, sizes) in zip(axes.flat, panels.items(), strict=False):
        for k, ladder in enumerate(grouped(sizes, "step")):
            _draw(panel, k, ladder, sizes)
        panel.set(xlabel="step τ", ylabel=style.plain(label))
        panel.set_xscale("log", base=2)
        ticks = sorted({results.case.step for results in sizes})
        ticks = ticks[:: 1 + len(ticks) // 7]
        panel.set_xticks(ticks, list(map(step_text, ticks)))
        panel.xaxis.set_minor_formatter(NullFormatter())
        if any(abs(size.value) > 0 for size in sizes.values()):
            panel.set_yscale("log", nonpositive="mask")
        for results, size in sizes.items():
            numbers = {"value": size.value, "standard_error": size.error}
            for head, cell in ({"quantity": label} | with_place(results.place, numbers)).items():
                points.setdefault(head, []).append(cell)
    style.legend_below(figure)
    return Chart(name, caption + bars, figure, {"points": points})
