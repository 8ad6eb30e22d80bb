"""Charts of curves: quantities against time, and means against the step, a parameter or a distance.

Each public function returns one `Chart`. Its `cases` are those on the finest mesh at a few points
of the sweep, and each gets a column of panels.
"""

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
from ergoflow.report import figures
from ergoflow.report.figures import COLOURS, MARKERS, WIDE_RATIO, Chart, a_few, line_style, wrapped
from ergoflow.report.table import Row, columns_of, with_place
from ergoflow.report.words import described, step_text, values_text
from ergoflow.store.results import INCREMENT, CaseResults, Scalar, SweepPoint, grouped

MAX_PATHS, MAX_TIMES, MAX_CURVES = 100, 2048, 10
STEEP_FALL = 20  # a series that ends below its peak over this gets a logarithmic axis

Sizes = Mapping[CaseResults, Estimate]  # of an error or a distance, in each case


def _thinned(length: int) -> slice:
    """Return a slice that takes about MAX_TIMES at most of so many times, at even intervals."""
    return slice(None, None, 1 + (length - 2) // MAX_TIMES if length > 1 else 1)


def _draw_paths(axes: Axes, results: CaseResults, scalar: Scalar) -> dict[str, Any]:
    """Draw a scalar's kept paths, their mean and spread, and the noise-free run."""
    series = results.series[scalar]
    shown = _thinned(len(series.time))
    time, mean, noise_free = series.time[shown], series.mean[shown], series.deterministic[shown]
    deviation, least = np.sqrt(series.variance[shown]), series.minimum[shown]
    paths = series.paths[:MAX_PATHS, shown]

    alpha = min(1, 2.5 / np.sqrt(len(paths) + 1))
    if len(paths) and results.noisy:
        lines = [np.column_stack([time, path]) for path in paths]
        axes.add_collection(LineCollection(lines, color="0.6", lw=0.3, alpha=alpha))
        axes.plot([], [], color="0.6", lw=0.8, label="sample paths")
    lower = mean - deviation
    # On a linear axis, a much larger noise-free run or a steep decay would hide everything else.
    noisy = np.fmax(abs(mean_of(results, scalar).value), deviation[-1])
    dwarfed = abs(deterministic_mean(results, scalar)) > WIDE_RATIO * noisy > 0
    if (least >= 0).all() and (dwarfed or mean.max() > STEEP_FALL * mean[-1]):
        axes.set_yscale("log", nonpositive="mask")
        lower = np.maximum(lower, least)
    elif dwarfed:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(noisy)))
    if (deviation > 0).any():
        band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.3, "linewidth": 0, "zorder": 2.5}
        axes.fill_between(time, lower, mean + deviation, label="standard deviation", **band)
    axes.plot(time, mean, color=COLOURS[0], label="mean" if results.noisy else None, zorder=3)
    if results.noisy:
        axes.plot(time, noise_free, color=COLOURS[1], ls="--", label="without noise", zorder=3)
    if burn_in := results.case.burn_in * results.case.step:
        axes.axvline(burn_in, color="black", ls=":", lw=0.8, label="start of the average")
    axes.set(xlabel="time", ylabel=wrapped(described(scalar)))
    columns = {"time": time, "mean": mean, "standard_deviation": deviation}
    kept = {f"sample_{k}": path for k, path in zip(results.kept_samples, paths, strict=False)}
    return columns | {"deterministic": noise_free} | kept


def paths(cases: Sequence[CaseResults], scalars: Sequence[Scalar], name: str, what: str) -> Chart:
    """Draw scalars against time, with a row for each scalar and a column for each case."""
    caption = f"{what} against time."
    if cases[0].noisy:
        caption += " The band reaches one standard deviation to each side of the samples' mean."
    rows = {f"-{k}" if len(scalars) > 1 else "": scalar for k, scalar in enumerate(scalars)}
    return figures.chart_of_cases(f"{name}-paths", caption, cases, _draw_paths, rows)


def running_increments(points: Sequence[SweepPoint]) -> Chart:
    """Draw the running average of the steps' squared increments, with a curve for each step."""
    finest = [point.finest for point in points]
    caption = (
        "The mean of ‖uⁿ⁺¹ − uⁿ‖², averaged from the start to each time. It tends to the mean "
        f"squared increment c(τ). {figures.origin(finest, with_steps=False)}"
    )
    chart, axes = figures.new_chart("increments-running-average", caption, 1, len(points))
    steps = sorted({r.case.step for point in points for r in point.ladder}, reverse=True)
    for panel, point, title in zip(axes[0], points, figures.labels(finest), strict=True):
        for results in point.ladder:
            case, average = results.case, running_average(results, INCREMENT)
            shown = _thinned(len(average))
            time, average = (case.step * case.kept[1:])[shown], average[shown]
            label = f"τ = {step_text(case.step)}"
            panel.plot(time, average, label=label, **line_style(steps.index(case.step)))
            chart.data[case.name] = {"time": time, "running_average": average}
        if average.max() > 0:
            panel.set_yscale("log", nonpositive="mask")
        panel.set(xlabel="time", ylabel="running average of increments", title=title)
    return chart


def _draw_ladder(axes: Axes, k: int, ladder: Sequence[CaseResults], sizes: Sizes) -> None:
    """Draw one ladder's sizes against the step, as curve k of its panel."""
    style = figures.marked_style(k)
    steps, estimates = [r.case.step for r in ladder], [sizes[r] for r in ladder]
    values = [abs(estimate.value) for estimate in estimates]
    label = values_text(ladder[0].place_without("step"))
    axes.plot(steps, values, label=label, **style)
    for step, value, estimate in zip(steps, values, estimates, strict=True):
        width = estimate.half_width()
        if width < value:
            axes.errorbar(step, value, width, color=style["color"])
        elif not estimate.is_resolved and math.isfinite(width):
            # The interval reaches below zero, so only its upper half fits a logarithmic axis.
            hollow = {"color": style["color"], "marker": style["marker"], "mfc": "white", "ms": 5}
            axes.errorbar(step, value, np.array([[0], [width]]), **hollow)


def against_step(name: str, caption: str, labelled: Mapping[str, Sizes]) -> Chart:
    """Draw magnitudes against the step on logarithmic axes, with a panel for each label."""
    columns = 2 if len(labelled) == 4 else min(len(labelled), 3)
    caption += " Bars are 95% intervals of sampling alone; at a hollow marker they include zero."
    chart, axes = figures.new_chart(name, caption, math.ceil(len(labelled) / columns), columns)
    rows = []
    for spare in axes.flat[len(labelled) :]:
        spare.remove()
    for panel, (label, sizes) in zip(axes.flat, labelled.items(), strict=False):
        for k, ladder in enumerate(grouped(sizes, "step")):
            _draw_ladder(panel, k, ladder, sizes)
        panel.set(xlabel="time step τ", ylabel=wrapped(label))
        panel.set_xscale("log", base=2)
        ticks = sorted({results.case.step for results in sizes})
        ticks = ticks[:: 1 + len(ticks) // 7]
        figures.set_ticks(panel, ticks, list(map(step_text, ticks)))
        if any(abs(size.value) > 0 for size in sizes.values()):
            panel.set_yscale("log", nonpositive="mask")
        for results, size in sizes.items():
            numbers = {"value": size.value, "standard_error": size.error}
            rows.append(with_place(results.place, numbers, quantity=label))
    chart.data["points"] = columns_of(rows)
    return chart


def _lines_along(cases: Sequence[CaseResults], name: str) -> list[list[CaseResults]]:
    """Return, for each choice of the other parameters, the longest line of cases along `name`.

    Of lines that are equally long, the one at the finest step is taken.
    """
    best = {}
    for line in sorted(grouped(cases, name), key=lambda line: (len(line), -line[0].case.step)):
        best[tuple(line[0].place_without(name, "step", "refinements").values())] = line
    return [best[others] for others in sorted(best)]


def _plotted_numbers(results: CaseResults, first: CaseResults, scalar: Scalar, limit: Limit) -> Row:
    """Return what is plotted for one case. Its change is that from the `first` of its line."""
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
    """Whether the values are positive and so far apart that a logarithmic axis suits them."""
    known = [value for value in values if math.isfinite(value)]
    return bool(known) and 0 < WIDE_RATIO * min(known) < max(known)


def _mark_values(axes: Axes, name: str, values: Sequence[float]) -> None:
    """Lay out the horizontal axis for a parameter's values."""
    # Even spacing speaks for a linear axis, however wide the range.
    if _is_wide(values) and np.ptp(np.diff(values)) > np.diff(values).min():
        axes.set_xscale("log")
    figures.set_ticks(axes, ticks := a_few(values, 6), [f"{tick:.4g}" for tick in ticks])
    axes.set_xlabel(name)


def against_parameter(
    scalar: Scalar, name: str, limits: Mapping[SweepPoint, Limit], limits_alone: bool
) -> Chart:
    """Draw a stationary mean, its paired change and its limit against one swept name.

    With `limits_alone`, the first two are left out if there is any limit.
    """
    by_case = {results: limit for point, limit in limits.items() for results in point.cases}
    lines = _lines_along(list(by_case), name)
    # Points with plans of their own may share no step and mesh at which to compare them.
    paired = name == "refinements" or sum(map(len, lines)) == len(limits)
    if not paired:
        lines = grouped([point.finest for point in limits], name, "step", "refinements")
    numbers = {r: _plotted_numbers(r, line[0], scalar, by_case[r]) for line in lines for r in line}
    table, values = columns_of(numbers.values()), sorted({r.place[name] for r in numbers})
    titles = {"mean": "stationary mean", "change": f"its change from {name} = {values[0]:.4g}"}
    if not paired:
        titles = {"mean": "stationary mean, at each smallest τ"}
    if name != "refinements" and np.isfinite(table["limit"]).any():
        one_mesh = all(math.isnan(limit.mesh_error) for limit in limits.values())
        titles["limit"] = "its limit in τ, on this mesh" if one_mesh else "its limit in τ and h"
    if limits_alone := limits_alone and "limit" in titles:
        titles = {"limit": ""}
    # The parameters that all lines share go into the caption, and the others into the legend.
    varying = [name] if paired and not limits_alone else [name, "step", "refinements"]
    others = [line[0].place_without(*varying) for line in lines]
    shared = {n: value for n, value in others[0].items() if all(p[n] == value for p in others)}
    subject = "The limit of the mean" if limits_alone else "The stationary mean"
    caption = (
        f"{subject} of the {described(scalar)} against {name}{', for ' if shared else ''}"
        f"{values_text(shared)}."
    )
    if "limit" in titles:
        caption += " The bar of a limit is its 95% bound."
    if "mean" in titles and lines[0][0].noisy:
        caption += " The bar of a mean is its 95% interval of sampling alone."
    if "change" in titles and lines[0][0].noisy:
        caption += f" Changes are taken sample by sample, and show best what {name} does."
    if not (paired or limits_alone):
        caption += " The points have different time steps or meshes, so compare only their limits."
    stem = "-".join([scalar.quantity, *map(str, scalar.index), "against", name])
    chart, axes = figures.new_chart(stem, caption, 1, len(titles), width=4.2)
    chart.data["points"] = columns_of(with_place(r.place, row) for r, row in numbers.items())
    if titles.keys() >= {"mean", "limit"}:
        axes[0, -1].sharey(axes[0, 0])

    drawn = a_few(range(len(lines)), MAX_CURVES)
    for panel, (column, heading) in zip(axes[0], titles.items(), strict=True):
        for k, index in enumerate(drawn):
            x = [results.place[name] for results in lines[index]]
            curve = columns_of(numbers[results] for results in lines[index])
            many = len(drawn) > len(COLOURS)
            colour = colormaps["viridis"](0.9 * k / (len(drawn) - 1)) if many else COLOURS[k]
            label = values_text({n: v for n, v in others[index].items() if n not in shared})
            style = {"color": colour, "marker": MARKERS[k % len(MARKERS)]}
            errors = curve[f"{column}_half_width"]
            noisy = column == "mean" and lines[index][0].noisy
            label = label or ("with noise" if noisy else "")
            panel.errorbar(x, curve[column], errors, label=label, **style)
            if noisy:
                panel.plot(x, curve["deterministic"], ":", color=colour, lw=1)
        _mark_values(panel, name, values)
        panel.set(title=heading, ylabel=wrapped(described(scalar)))
    if _is_wide(table["limit"] + ([] if limits_alone else table["mean"] + table["deterministic"])):
        axes[0, 0].set_yscale("log")
    if lines[0][0].noisy and not limits_alone:
        axes[0, -1].plot([], [], ":", color="0.3", lw=1, label="without noise")
    return chart


def structure_rows(results: CaseResults) -> list[Row]:
    """Return a row for each separation, with the structure functions and their flatness."""
    return [
        {"separation": r} | {f"order {q}": S[q] for q in S} | {"flatness": flatness(S)}
        for r, S in structure_functions(results).items()
    ]


def against_separation(cases: Sequence[CaseResults]) -> Chart:
    """Draw the structure functions, and below them the flatness."""
    caption = (
        "The magnitude of the stationary structure functions, and the flatness S₄/S₂², against the "
        "separation. A Gaussian has the flatness 3. Bars are 95% intervals of sampling alone. "
        f"{figures.origin(cases)}"
    )
    chart, axes = figures.new_chart("structure-functions", caption, 2, len(cases))
    for (upper, lower), results, title in zip(axes.T, cases, figures.labels(cases), strict=True):
        rows = structure_rows(results)
        columns = chart.data[results.case.name] = columns_of(rows)
        separations = columns["separation"]
        for k, label in enumerate(list(rows[0])[1:]):
            values, errors = np.abs(columns[label]), [row[label].half_width() for row in rows]
            style = figures.marked_style(k)
            panel = lower if label == "flatness" else upper
            panel.errorbar(separations, values, np.nan_to_num(errors), label=label, **style)
        lower.axhline(3, color="0.5", lw=0.8, ls=":")
        if np.max(columns["order 2"]) > 0:
            upper.set_yscale("log", nonpositive="mask")
            # Odd orders may vanish but for rounding, which would squeeze the others.
            even = np.array([columns[f"order {order}"] for order in (2, 4, 6)])
            upper.set_ylim(bottom=max(upper.get_ylim()[0], 1e-2 * even[even > 0].min()))
        upper.set(ylabel="|structure function|", title=title)
        lower.set(ylabel="flatness")
        for panel in (upper, lower):
            panel.set(xlabel="separation", xscale="log")
            ticks = a_few(separations, 4)
            figures.set_ticks(panel, ticks, [f"{tick:.3g}" for tick in ticks])
    return chart
