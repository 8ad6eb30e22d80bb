"""Quantities against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import COLOURS, Chart
from ergoflow.analysis.runs import CaseResults
from ergoflow.job.formula import VELOCITIES

MAX_PATHS, MAX_TIMES = 100, 2048
DECADES = 20  # a series that falls to below its peak over this gets a logarithmic axis


def _thinned(length: int) -> slice:
    return slice(None, None, 1 + (length - 2) // MAX_TIMES if length > 1 else 1)


def _draw_paths(axes: Axes, results: CaseResults, name: str) -> dict[str, Any]:
    mean = results[f"moments/{name}/mean"]
    time = results["time" if len(mean) > results.case.steps else "midpoint_time"]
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
    if (least >= 0).all() and mean.max() > DECADES * mean[-1] and mean.max() > 0:
        axes.set_yscale("log", nonpositive="mask")
        lower = np.maximum(lower, least)
    if (deviation > 0).any():
        band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.3, "linewidth": 0, "zorder": 2.5}
        axes.fill_between(time, lower, mean + deviation, label="±1 standard deviation", **band)
    axes.plot(time, mean, color=COLOURS[0], label="mean", zorder=3)
    axes.plot(time, twin, color=COLOURS[1], ls="--", label="without noise", zorder=3)
    if burn_in := results.case.burn_in * results.case.step:
        axes.axvline(burn_in, color="black", ls=":", lw=0.8, label="end of burn-in")
    axes.set(xlabel="time", ylabel=style.spoken(name), title=style.title(results.case))
    columns = {"time": time, "mean": mean, "standard_deviation": deviation, "deterministic": twin}
    samples = results["paths/sample"]
    return columns | {f"sample_{k}": path for k, path in zip(samples, paths, strict=False)}


def paths(finest: Sequence[CaseResults], names: Sequence[str], stem: str, subject: str) -> Chart:
    figure, axes = style.panels(len(names), len(finest))
    caption = (
        f"{subject}: paths, their mean and spread over all samples, and the flow without noise."
    )
    chart = Chart(f"{stem}-paths", caption, figure)
    for row, name in enumerate(names):
        for panel, results in zip(axes[row], finest, strict=True):
            part = f"{results.case.name}-{VELOCITIES[row]}" if names[1:] else results.case.name
            chart.data[part] = _draw_paths(panel, results, name)
    style.legend_below(figure)
    return chart


def running_increments(ladders: Sequence[Sequence[CaseResults]]) -> Chart:
    figure, axes = style.panels(1, len(ladders))
    caption = "The mean of ‖uⁿ⁺¹ − uⁿ‖², averaged over time from 0. It ends at c(τ)."
    chart = Chart("increments-running-average", caption, figure)
    steps = sorted({results.case.step for ladder in ladders for results in ladder}, reverse=True)
    for panel, ladder in zip(axes[0], ladders, strict=True):
        for results in ladder:
            case, mean = results.case, results["moments/velocity_increment/mean"]
            shown = _thinned(case.steps)
            time = results["time"][1:][shown]
            average = (np.cumsum(mean) / np.arange(1, case.steps + 1))[shown]
            label = f"τ = {style.step_text(case.step)}"
            panel.plot(time, average, label=label, **style.look(steps.index(case.step)))
            chart.data[case.name] = {"time": time, "running_average": average}
        if average.max() > 0:
            panel.set_yscale("log", nonpositive="mask")
        panel.set(xlabel="time", ylabel="running average of increments", title=f"p = {case.p:g}")
    style.legend_below(figure)
    return chart
