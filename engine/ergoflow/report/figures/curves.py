"""Curves: of quantities against time, and of their means against the step or a parameter."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ergoflow.analysis.estimates import Estimate, deterministic_mean, mean_of, paired_change
from ergoflow.analysis.limits import Limit
from ergoflow.analysis.mixing import flatness, structure_functions
from ergoflow.analysis.stationarity import running_average
from ergoflow.report.figures import (
    COLOURS,
    MARKERS,
    WIDE_RATIO,
    Chart,
    a_few,
    legend_below,
    look,
    panels,
    title,
    wrapped,
)
from ergoflow.report.table import Row, columns_of, with_place
from ergoflow.report.words import described, step_text, values_text
from ergoflow.store.results import INCREMENT, CaseResults, Scalar, SweepPoint, grouped

MAX_PATHS, MAX_TIMES, MAX_CURVES = 100, 2048, 10
STEEP_FALL = 20  # a series that ends below its peak over this gets a logarithmic axis

Sizes = Mapping[CaseResults, Estimate]


def _thinned(length: int) -> slice:
    return slice(None, None, 1 + (length - 2) // MAX_TIMES if length > 1 else 1)


def _draw_paths(axes: Axes, results: CaseResults, scalar: Scalar) -> dict[str, Any]:
    series = results.series[scalar]
    shown = _thinned(len(series.time))
    time, mean, noise_free = series.time[shown], series.mean[shown], series.deterministic[shown]
    deviation, least = np.sqrt(series.variance[shown]), series.minimum[shown]
    paths = series.paths[:MAX_PATHS, shown]

    alpha = min(1, 2.5 / np.sqrt(len(paths) + 1))
    if len(paths):
        lines = [np.column_stack([time, path]) for path in paths]
        axes.add_collection(LineCollection(lines, color="0.6", lw=0.3, alpha=alpha))
        axes.plot([], [], color="0.6", lw=0.8, label="sample paths")
    lower = mean - deviation
    noisy = np.fmax(abs(mean_of(results, scalar).value), deviation[-1])
    dwarfed = abs(deterministic_mean(results, scalar)) > WIDE_RATIO * noisy > 0
    if (least >= 0).all() and (dwarfed or mean.max() > STEEP_FALL * mean[-1]):
        axes.set_yscale("log", nonpositive="mask")
        lower = np.maximum(lower, least)
    elif dwarfed:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(noisy)))
    if (deviation > 0).any():
        band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.3, "linewidth": 0, "zorder": 2.5}
        axes.fill_between(time, lower, mean + deviation, label="±1 standard deviation", **band)
    axes.plot(time, mean, color=COLOURS[0], label="mean", zorder=3)
    axes.plot(time, noise_free, color=COLOURS[1], ls="--", label="without noise", zorder=3)
    if burn_in := results.case.burn_in * results.case.step:
        axes.axvline(burn_in, color="black", ls=":", lw=0.8, label="end of burn-in")
    axes.set(xlabel="time", ylabel=wrapped(described(scalar)), title=title(results))
    columns = {"time": time, "mean": mean, "standard_deviation": deviation}
    kept = {f"sample_{k}": path for k, path in zip(results.kept_samples, paths, strict=False)}
    return columns | {"deterministic": noise_free} | kept


def paths(
    finest: Sequence[CaseResults], scalars: Sequence[Scalar], stem: str, subject: str
) -> Chart:
    """Draw scalars against time, with a row for each scalar and a column for each case."""
    figure, axes = panels(len(scalars), len(finest))
    caption = (
        f"{subject}: paths, their mean and spread over all samples, and the flow without noise."
    )
    chart = Chart(f"{stem}-paths", caption, figure)
    for row, scalar in enumerate(scalars):
        for panel, results in zip(axes[row], finest, strict=True):
            part = f"{results.case.name}-{row}" if len(scalars) > 1 else results.case.name
            chart.data[part] = _draw_paths(panel, results, scalar)
    legend_below(figure)
    return chart


def running_increments(points: Sequence[SweepPoint]) -> Chart:
    figure, axes = panels(1, len(points))
    caption = "The mean of ‖uⁿ⁺¹ − uⁿ‖², averaged over the series from its start. It tends to c(τ)."
    chart = Chart("increments-running-average", caption, figure)
    steps = sorted({r.case.step for point in points for r in point.ladder}, reverse=True)
    for panel, point in zip(axes[0], points, strict=True):
        for results in point.ladder:
            case, average = results.case, running_average(results, INCREMENT)
            shown = _thinned(len(average))
            time, average = (case.step * case.kept[1:])[shown], average[shown]
            label = f"τ = {step_text(case.step)}"
            panel.plot(time, average, label=label, **look(steps.index(case.step)))
            chart.data[case.name] = {"time": time, "running_average": average}
        if average.max() > 0:
            panel.set_yscale("log", nonpositive="mask")
        place = wrapped(values_text(results.place_without("step")))
        panel.set(xlabel="time", ylabel="running average of increments", title=place)
    legend_below(figure)
    return chart


def _set_ticks(axes: Axes, ticks: Sequence[float], labels: Sequence[str]) -> None:
    axes.set_xticks(ticks, labels)
    axes.set_xticks([], minor=True)


def _draw_ladder(axes: Axes, k: int, ladder: Sequence[CaseResults], sizes: Sizes) -> None:
    marker, line = MARKERS[k % len(MARKERS)], look(k)
    steps, estimates = [r.case.step for r in ladder], [sizes[r] for r in ladder]
    values = [abs(estimate.value) for estimate in estimates]
    axes.plot(
        steps, values, marker=marker, label=values_text(ladder[0].place_without("step")), **line
    )
    for step, value, estimate in zip(steps, values, estimates, strict=True):
        width = estimate.half_width()
        if width < value:
            axes.errorbar(step, value, width, color=line["color"])
        elif not estimate.is_resolved and math.isfinite(width):
            hollow = {"color": line["color"], "mfc": "white", "ms": 5}
            axes.errorbar(step, value, np.array([[0], [width]]), marker=marker, **hollow)


def against_step(name: str, caption: str, labelled: Mapping[str, Sizes]) -> Chart:
    """Draw magnitudes against the step on logarithmic axes, with a panel for each label."""
    columns = 2 if len(labelled) == 4 else min(len(labelled), 3)
    figure, axes = panels(math.ceil(len(labelled) / columns), columns)
    bars = " Bars are 95% intervals; at a hollow marker, the interval holds zero."
    rows = []
    for spare in axes.flat[len(labelled) :]:
        spare.remove()
    for panel, (label, sizes) in zip(axes.flat, labelled.items(), strict=False):
        for k, ladder in enumerate(grouped(sizes, "step")):
            _draw_ladder(panel, k, ladder, sizes)
        panel.set(xlabel="step τ", ylabel=wrapped(label))
        panel.set_xscale("log", base=2)
        ticks = sorted({results.case.step for results in sizes})
        ticks = ticks[:: 1 + len(ticks) // 7]
        _set_ticks(panel, ticks, list(map(step_text, ticks)))
        if any(abs(size.value) > 0 for size in sizes.values()):
            panel.set_yscale("log", nonpositive="mask")
        for results, size in sizes.items():
            numbers = {"value": size.value, "standard_error": size.error}
            rows.append(with_place(results.place, numbers, quantity=label))
    legend_below(figure)
    return Chart(name, caption + bars, figure, {"points": columns_of(rows)})


def _lines(cases: Sequence[CaseResults], name: str) -> list[list[CaseResults]]:
    """For each choice of the other parameters, the longest run of cases along this one.

    Among equals, it is the one at the finest step.
    """
    best = {}
    for line in sorted(grouped(cases, name), key=lambda line: (len(line), -line[0].case.step)):
        best[tuple(line[0].place_without(name, "step", "refinements").values())] = line
    return [best[others] for others in sorted(best)]


def _numbers(results: CaseResults, first: CaseResults, scalar: Scalar, limit: Limit) -> Row:
    mean, change = mean_of(results, scalar), paired_change(first, results, scalar)
    return {
        "mean": mean.value,
        "mean_half_width": mean.half_width(),
        "change": change.value,
        "change_half_width": change.half_width(),
        "limit": limit.estimate.value,
        "limit_half_width": limit.bound,
        "deterministic": deterministic_mean(results, scalar),
    }


def _is_wide(values: Sequence[float] | np.ndarray) -> bool:
    """Whether a logarithmic axis suits them."""
    known = [value for value in values if math.isfinite(value)]
    return bool(known) and 0 < WIDE_RATIO * min(known) < max(known)


def _mark_values(axes: Axes, name: str, values: Sequence[float]) -> None:
    # Even spacing speaks for a linear axis, however wide the range.
    if _is_wide(values) and np.ptp(np.diff(values)) > np.diff(values).min():
        axes.set_xscale("log")
    _set_ticks(axes, ticks := a_few(values, 6), [f"{tick:.4g}" for tick in ticks])
    axes.set_xlabel(name)


def against_parameter(scalar: Scalar, name: str, limits: Mapping[SweepPoint, Limit]) -> Chart:
    """Draw a stationary mean, its paired change and its limit against one swept name."""
    by_case = {results: limit for point, limit in limits.items() for results in point.cases}
    lines = _lines(list(by_case), name)
    numbers = {r: _numbers(r, line[0], scalar, by_case[r]) for line in lines for r in line}
    table, values = columns_of(numbers.values()), sorted({r.place[name] for r in numbers})
    titles = {"mean": "stationary mean", "change": f"its change from {name} = {values[0]:.4g}"}
    if name != "refinements" and np.isfinite(table["limit"]).any():
        one_mesh = all(math.isnan(limit.mesh_error) for limit in limits.values())
        titles["limit"] = "its limit in τ, on this mesh" if one_mesh else "its limit in τ and h"
    figure, axes = panels(1, len(titles), width=4.2)
    if "limit" in titles:
        axes[0, -1].sharey(axes[0, 0])

    drawn = a_few(range(len(lines)), MAX_CURVES)
    others = [line[0].place_without(name) for line in lines]
    shared = {n: value for n, value in others[0].items() if all(p[n] == value for p in others)}
    for panel, (column, heading) in zip(axes[0], titles.items(), strict=True):
        for k, index in enumerate(drawn):
            x = [results.place[name] for results in lines[index]]
            curve = columns_of(numbers[results] for results in lines[index])
            many = len(drawn) > len(COLOURS)
            colour = colormaps["viridis"](0.9 * k / (len(drawn) - 1)) if many else COLOURS[k]
            label = values_text({n: v for n, v in others[index].items() if n not in shared})
            style = {"color": colour, "marker": MARKERS[k % len(MARKERS)]}
            errors = curve[f"{column}_half_width"]
            panel.errorbar(x, curve[column], errors, label=label or "with noise", **style)
            if column == "mean":
                panel.plot(x, curve["deterministic"], ":", color=colour, lw=1)
        _mark_values(panel, name, values)
        panel.set(title=heading, ylabel=wrapped(described(scalar)))
    if _is_wide(table["mean"] + table["deterministic"] + table["limit"]):
        axes[0, 0].set_yscale("log")
    axes[0, -1].plot([], [], ":", color="0.3", lw=1, label="without noise")
    legend_below(figure)

    caption = (
        f"The stationary {described(scalar)} against {name}{', for ' if shared else ''}"
        f"{values_text(shared)}. Bars are 95% intervals. Those of the changes are paired, sample "
        f"by sample, and so are the ones to judge an effect of {name} by."
    )
    stem = "-".join([scalar.quantity, *map(str, scalar.index)])
    points = columns_of(with_place(results.place, row) for results, row in numbers.items())
    return Chart(f"{stem}-against-{name}", caption, figure, {"points": points})


def against_separation(finest: Sequence[CaseResults]) -> Chart:
    """Draw the structure functions, and below them the flatness."""
    figure, axes = panels(2, len(finest))
    caption = (
        "The magnitude of the stationary structure functions, and the flatness S₄/S₂², against the "
        "separation. A Gaussian has the flatness 3."
    )
    chart = Chart("structure-functions", caption, figure)
    for (upper, lower), results in zip(axes.T, finest, strict=True):
        means = structure_functions(results)
        columns = chart.data[results.case.name] = columns_of(
            {"separation": r} | {f"order {q}": S[q] for q in S} | {"flatness": flatness(S)}
            for r, S in means.items()
        )
        for k, label in enumerate(list(columns)[1::2]):
            values, errors = np.abs(columns[label]), columns[f"{label}: standard error"]
            panel, style = lower if label == "flatness" else upper, look(k) | {"marker": MARKERS[k]}
            panel.errorbar(list(means), values, np.nan_to_num(errors), label=label, **style)
        lower.axhline(3, color="0.5", lw=0.8, ls=":")
        if np.max(columns["order 2"]) > 0:
            upper.set_yscale("log", nonpositive="mask")
            # Odd orders may vanish but for rounding, which would squeeze the others.
            even = np.array([columns[f"order {order}"] for order in (2, 4, 6)])
            upper.set_ylim(bottom=max(upper.get_ylim()[0], 1e-2 * even[even > 0].min()))
        upper.set(ylabel="|structure function|", title=title(results))
        lower.set(ylabel="flatness")
        for panel in (upper, lower):
            panel.set(xlabel="separation", xscale="log")
            _set_ticks(panel, ticks := a_few(list(means), 4), [f"{tick:.3g}" for tick in ticks])
    legend_below(figure)
    return chart
