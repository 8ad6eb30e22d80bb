"""Quantities against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ergoflow.analysis.cases import CaseResults, Point, Scalar
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import COLOURS, DWARFS, Chart
from ergoflow.analysis.words import step_text, values_text

MAX_PATHS, MAX_TIMES = 100, 2048
DECADES = 20  # a series that falls to below its peak over this gets a logarithmic axis


def _thinned(length: int) -> slice:
    return slice(None, None, 1 + (length - 2) // MAX_TIMES if length > 1 else 1)


def _draw_paths(axes: Axes, results: CaseResults, scalar: Scalar) -> dict[str, Any]:
    name = scalar.key
    mean = results[f"moments/{name}/mean"]
    time = results["time" if len(mean) == len(results["time"]) else "midpoint_time"]
    shown = _thinned(len(time))
    time, mean, twin = time[shown], mean[shown], results[f"deterministic/{name}"][shown]
    deviation = np.sqrt(results[f"moments/{name}/variance"][shown])
    paths = results[f"paths/{name}"][:MAX_PATHS, shown]
    least = results[f"moments/{name}/min"][shown]

    alpha = min(1, 2.5 / np.sqrt(len(paths) + 1))
    if len(paths):
        lines = [np.column_stack([time, path]) for path in paths]
        axes.add_collection(LineCollection(lines, color="0.6", lw=0.3, alpha=alpha))
        axes.plot([], [], color="0.6", lw=0.8, label="sample paths")
    lower = mean - deviation
    noisy = np.fmax(abs(results.estimate(name).value), deviation[-1])
    dwarfed = abs(results.twin(name)) > DWARFS * noisy > 0
    if (least >= 0).all() and (dwarfed or mean.max() > DECADES * mean[-1]):
        axes.set_yscale("log", nonpositive="mask")
        lower = np.maximum(lower, least)
    elif dwarfed:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(noisy)))
    if (deviation > 0).any():
        band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.3, "linewidth": 0, "zorder": 2.5}
        axes.fill_between(time, lower, mean + deviation, label="±1 standard deviation", **band)
    axes.plot(time, mean, color=COLOURS[0], label="mean", zorder=3)
    axes.plot(time, twin, color=COLOURS[1], ls="--", label="without noise", zorder=3)
    if burn_in := results.case.burn_in * results.case.step:
        axes.axvline(burn_in, color="black", ls=":", lw=0.8, label="end of burn-in")
    axes.set(xlabel="time", ylabel=style.plain(scalar.words), title=style.title(results))
    columns = {"time": time, "mean": mean, "standard_deviation": deviation, "deterministic": twin}
    samples = results["paths/sample"]
    return columns | {f"sample_{k}": path for k, path in zip(samples, paths, strict=False)}


def paths(
    finest: Sequence[CaseResults], scalars: Sequence[Scalar], stem: str, subject: str
) -> Chart:
    figure, axes = style.panels(len(scalars), len(finest))
    caption = (
        f"{subject}: paths, their mean and spread over all samples, and the flow without noise."
    )
    chart = Chart(f"{stem}-paths", caption, figure)
    for row, scalar in enumerate(scalars):
        for panel, results in zip(axes[row], finest, strict=True):
            part = f"{results.case.name}-{row}" if scalars[1:] else results.case.name
            chart.data[part] = _draw_paths(panel, results, scalar)
    style.legend_below(figure)
    return chart


def running_increments(points: Sequence[Point]) -> Chart:
    figure, axes = style.panels(1, len(points))
    caption = "The mean of ‖uⁿ⁺¹ − uⁿ‖², averaged over the series from its start. It tends to c(τ)."
    chart = Chart("increments-running-average", caption, figure)
    steps = sorted({r.case.step for point in points for r in point.ladder}, reverse=True)
    for panel, point in zip(axes[0], points, strict=True):
        for results in point.ladder:
            case, mean = results.case, results["moments/velocity_increment/mean"]
            shown = _thinned(len(mean))
            time = results["time"][1:][shown]
            average = (np.cumsum(mean) / np.arange(1, len(mean) + 1))[shown]
            label = f"τ = {step_text(case.step)}"
            panel.plot(time, average, label=label, **style.look(steps.index(case.step)))
            chart.data[case.name] = {"time": time, "running_average": average}
        if average.max() > 0:
            panel.set_yscale("log", nonpositive="mask")
        title = style.plain(values_text(results.place_without("step")))
        panel.set(xlabel="time", ylabel="running average of increments", title=title)
    style.legend_below(figure)
    return chart
