"""Estimates against the step size."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ergoflow.analysis.convergence import is_resolved
from ergoflow.analysis.estimates import Estimate
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import Chart

# For each p, the steps and the estimates at them.
Curves = Mapping[float, tuple[Sequence[float], Sequence[Estimate]]]


def _draw(
    axes: Axes, k: int, p: float, steps: Sequence[float], estimates: Sequence[Estimate]
) -> None:
    marker, look = style.MARKERS[k % len(style.MARKERS)], style.look(k)
    values = [abs(estimate.value) for estimate in estimates]
    axes.plot(steps, values, marker=marker, label=f"p = {p:g}", **look)
    for step, value, estimate in zip(steps, values, estimates, strict=True):
        width = estimate.half_width()
        if width < value:
            axes.errorbar(step, value, width, color=look["color"])
        elif not is_resolved(estimate) and math.isfinite(width):
            hollow = {"color": look["color"], "mfc": "white", "ms": 5}
            axes.errorbar(step, value, np.array([[0], [width]]), marker=marker, **hollow)


def against_step(name: str, caption: str, panels: Mapping[str, Curves]) -> Chart:
    """Magnitudes on logarithmic axes, a panel for each label."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    figure, axes = style.panels(math.ceil(len(panels) / columns), columns)
    bars = " Bars are 95% intervals; at a hollow marker, the interval holds zero."
    chart = Chart(name, caption + bars, figure)
    points = []
    for spare in axes.flat[len(panels) :]:
        spare.remove()
    for panel, (label, curves) in zip(axes.flat, panels.items(), strict=False):
        rows = [(p, *pair) for p, curve in curves.items() for pair in zip(*curve, strict=True)]
        for k, (p, curve) in enumerate(curves.items()):
            _draw(panel, k, p, *curve)
        panel.set(xlabel="step τ", ylabel=label)
        panel.set_xscale("log", base=2)
        ticks = sorted({step for _, step, _ in rows})
        ticks = ticks[:: 1 + len(ticks) // 7]
        panel.set_xticks(ticks, list(map(style.step_text, ticks)))
        panel.xaxis.set_minor_formatter(NullFormatter())
        if any(abs(estimate.value) > 0 for *_, estimate in rows):
            panel.set_yscale("log", nonpositive="mask")
        points += [(label, p, step, size.value, size.error) for p, step, size in rows]
    heads = "quantity", "p", "step", "value", "standard_error"
    chart.data["points"] = dict(zip(heads, zip(*points, strict=True), strict=True))
    style.legend_below(figure)
    return chart
