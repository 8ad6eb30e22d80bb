"""Stationary means against a swept parameter."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ergoflow.analysis.cases import CaseResults, Point, Scalar, grouped
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import COLOURS, DWARFS, MARKERS, Chart
from ergoflow.analysis.limits import Limit
from ergoflow.analysis.report.table import with_place
from ergoflow.analysis.words import values_text

MOST_CURVES = 10
Curve = dict[str, list[Any]]  # its columns


def _lines(cases: Sequence[CaseResults], name: str) -> list[list[CaseResults]]:
    """For each choice of the other parameters, the longest run of cases along this one.

    Among equals, it is the one at the finest step.
    """
    best = {}
    for line in sorted(grouped(cases, name), key=lambda line: (len(line), -line[0].case.step)):
        best[tuple(line[0].place_without(name, "step", "refinements").values())] = line
    return [best[others] for others in sorted(best)]


def _curve(line: Sequence[CaseResults], key: str, limits: Mapping[CaseResults, Limit]) -> Curve:
    rows = []
    for results in line:
        mean, change = results.estimate(key), results.minus(line[0], key)
        numbers = {
            "mean": mean.value,
            "mean_half_width": mean.half_width(),
            "change": change.value,
            "change_half_width": change.half_width(),
            "limit": limits[results].estimate.value,
            "limit_half_width": limits[results].bound,
            "deterministic": results.twin(key),
        }
        rows.append(numbers)
    return {column: [row[column] for row in rows] for column in rows[0]}


def _look(k: int, count: int) -> dict[str, Any]:
    colour = COLOURS[k] if count <= len(COLOURS) else colormaps["viridis"](0.9 * k / (count - 1))
    return {"color": colour, "marker": MARKERS[k % len(MARKERS)]}


def _is_wide(values: Sequence[float] | np.ndarray) -> bool:
    """Whether a logarithmic axis suits them."""
    known = [value for value in values if math.isfinite(value)]
    return bool(known) and 0 < DWARFS * min(known) < max(known)


def _mark_values(axes: Axes, name: str, values: Sequence[float]) -> None:
    # Even spacing speaks for a linear axis, however wide the range.
    if _is_wide(values) and np.ptp(np.diff(values)) > np.diff(values).min():
        axes.set_xscale("log")
    ticks = style.a_few(values, 6)
    axes.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
    axes.set_xticks([], minor=True)
    axes.set_xlabel(name)


def against_parameter(scalar: Scalar, name: str, limits: Mapping[Point, Limit]) -> Chart:
    by_case = {results: limit for point, limit in limits.items() for results in point.cases}
    lines = _lines(list(by_case), name)
    curves = [_curve(line, scalar.key, by_case) for line in lines]
    table = {column: [x for curve in curves for x in curve[column]] for column in curves[0]}
    cases = [results for line in lines for results in line]
    places = {n: [results.place[n] for results in cases] for n in cases[0].place}
    points, values = with_place(places, table), sorted(set(places[name]))
    titles = {"mean": "stationary mean", "change": f"its change from {name} = {values[0]:.4g}"}
    if name != "refinements" and np.isfinite(table["limit"]).any():
        one_mesh = all(math.isnan(limit.mesh_error) for limit in limits.values())
        titles["limit"] = "its limit in τ, on this mesh" if one_mesh else "its limit in τ and h"
    figure, axes = style.panels(1, len(titles), width=4.2)
    if "limit" in titles:
        axes[0, -1].sharey(axes[0, 0])

    drawn = style.a_few(range(len(lines)), MOST_CURVES)
    others = [line[0].place_without(name) for line in lines]
    shared = {n: value for n, value in others[0].items() if all(p[n] == value for p in others)}
    for panel, (column, title) in zip(axes[0], titles.items(), strict=True):
        for k, index in enumerate(drawn):
            curve, look = curves[index], _look(k, len(drawn))
            label = values_text({n: v for n, v in others[index].items() if n not in shared})
            errors = curve[f"{column}_half_width"]
            x = [results.place[name] for results in lines[index]]
            panel.errorbar(x, curve[column], errors, label=label or "with noise", **look)
            if column == "mean":
                panel.plot(x, curve["deterministic"], ":", color=look["color"], lw=1)
        _mark_values(panel, name, values)
        panel.set(title=title, ylabel=style.plain(scalar.words))
    if _is_wide(table["mean"] + table["deterministic"] + table["limit"]):
        axes[0, 0].set_yscale("log")
    axes[0, -1].plot([], [], ":", color="0.3", lw=1, label="without noise")
    style.legend_below(figure)

    caption = (
        f"The stationary {scalar.words} against {name}{', for ' * bool(shared)}"
        f"{values_text(shared)}. Bars are 95% intervals. Those of the changes are paired, sample "
        f"by sample, and so are the ones to judge an effect of {name} by."
    )
    stem = re.sub(r"\W+", "-", scalar.key).strip("-")
    return Chart(f"{stem}-against-{name}", caption, figure, {"points": points})
