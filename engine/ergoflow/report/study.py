"""The convergence study as papers print it: strong errors against τ and against h.

Each error gets a figure on logarithmic axes, with 95% intervals, fitted orders and slope triangles,
and a table with the experimental orders of convergence (EOC). Both take any number of runs, such
as one for each scheme. analysis/convergence.py chooses the cases of a curve, and fits its order.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from ergoflow.analysis import convergence
from ergoflow.analysis.convergence import Curve, Verdict
from ergoflow.analysis.estimates import UNKNOWN
from ergoflow.analysis.extrapolation import local_orders
from ergoflow.report import cautions, figures
from ergoflow.report.sections import Section
from ergoflow.report.table import Row, Table, columns_of
from ergoflow.report.words import VERDICTS, step_text, values_text
from ergoflow.store.results import ENERGY, Results

# For each error in the results: the name of its files, and what it is.
ERRORS = {
    "final_l2": ("convergence", "L² error at the end"),
    "max_l2": ("convergence-max_l2", "largest L² error"),
    "natural": ("convergence-natural", "error in the natural distance"),
}
SIZES = {"τ": "time step τ", "h": "mesh size h"}
MAX_CURVES = 8  # in a figure; its table has all


def _labels(runs: Sequence[Results]) -> list[str]:
    """Name each run by its scheme, or by its file if the schemes do not tell the runs apart."""
    schemes = [run.settings.scheme.title for run in runs]
    if len(set(schemes)) == len(runs):
        return schemes
    names = [run.name.removesuffix(".h5") for run in runs]
    return names if len(set(names)) == len(runs) else [str(run.files[0]) for run in runs]


def section(runs: Sequence[Results]) -> Section:
    """Yield a figure and a table for each strong error that any of the runs has."""
    points = []
    for run, label in zip(runs, _labels(runs), strict=True):
        for point in run.points:
            place = values_text(point.place) if len(run.points) > 1 else ""
            points.append((", ".join(filter(None, [label, place])), run, point))
    references = {
        "the exact solution" if run.settings.observe.exact else "the finest time step or mesh"
        for run in runs
    }
    for name, (stem, words) in ERRORS.items():
        curves = {label: convergence.curves(run, point, name) for label, run, point in points}
        if not (curves := {label: found for label, found in curves.items() if found}):
            continue
        caption = f"The root mean square of the {words}, against {' or '.join(sorted(references))}."
        rows = [row for label in curves for c in curves[label].items() for row in _rows(label, *c)]
        sizes = [size for size in SIZES if any(size in found for found in curves.values())]
        bars = (
            "Bars and ± are 95% intervals of sampling alone. Each order is fitted where its line "
            "is thick."
        )
        chart, axes = figures.new_chart(stem, f"{caption} {bars}", 1, len(sizes), width=4.2)
        chart.figure.set_figheight(3.9)
        drawn = figures.a_few(list(curves), MAX_CURVES)
        for panel, size in zip(axes[0], sizes, strict=True):
            _draw_panel(panel, size, {label: curves[label].get(size) for label in drawn})
            panel.set(xlabel=SIZES[size], ylabel=words)
        chart.data["points"] = columns_of(rows)
        yield chart
        orders = "EOC is the experimental order of convergence, from the row before."
        yield Table(stem, f"{caption} {orders}", rows)


def _rows(label: str, size: str, curve: Curve) -> list[Row]:
    """Return a row for each case of a curve. The last that is fitted has the fitted order too."""
    decay, rows = curve.decay, []
    orders = [UNKNOWN, *local_orders(curve.sizes, decay.sizes)]
    for results, error, order in zip(curve.cases, decay.sizes, orders, strict=True):
        row: Row = {"run": label, "against": size, "step": results.case.step}
        row |= {"h": convergence.mesh_size(results), "samples": error.count}
        row |= {"error": error, "EOC": order, "fitted order": UNKNOWN}
        fault = "" if math.isfinite(error.value) else "observe.exact is not finite on some path"
        rows.append(row | {"remark": fault or cautions.of_a_mean(None, results, ENERGY)})
    last = rows[curve.sizes.index(decay.fitted[-1]) if len(decay.fitted) > 1 else -1]
    last["fitted order"] = decay.order
    if decay.verdict != Verdict.ASYMPTOTIC and decay.sizes[-1].value > 0:
        verdict = VERDICTS[decay.verdict].replace("step sizes", "sizes")
        last["remark"] = "; ".join(filter(None, [last["remark"], verdict]))
    return rows


def _draw_panel(axes: Axes, size: str, curves: dict[str, Curve | None]) -> None:
    """Draw the errors against one size. A label keeps its style from panel to panel."""
    lowest: dict[float, float] = {}  # the least error at each size
    slopes, unit = set[float](), 0.5 if size == "τ" else 1
    for k, (label, curve) in enumerate(curves.items()):
        if curve is None:
            continue
        decay, style = curve.decay, figures.marked_style(k)
        x, y = np.array(curve.sizes), np.array([error.value for error in decay.sizes])
        widths = np.nan_to_num([error.half_width() for error in decay.sizes])
        axes.errorbar(x, y, widths, lw=0.8, label=figures.wrapped(label, 60), **style)
        lowest |= {at: min(error, lowest.get(at, error)) for at, error in zip(x, y, strict=True)}
        if math.isfinite(decay.order.value):
            fitted = np.isin(x, decay.fitted)
            axes.plot(x[fitted], y[fitted], lw=2, **style)
            order, error = decay.order.value, decay.order.half_width()
            text = f"order {order:.2f} ± {error:.2f}" if error >= 0.005 else f"order {order:.2f}"
            axes.text(0.03, 0.94 - 0.06 * k, text, c=style["color"], transform=axes.transAxes)
            slopes.add(unit * round(order / unit))
    axes.set(xscale="log", yscale="log" if max(lowest.values(), default=0) > 0 else "linear")
    ticks = sorted(lowest)
    # Each slope gets a triangle under the curves, between two neighbouring sizes of its own.
    rising = sorted(slope for slope in slopes if slope > 0)
    for slope, (left, right) in zip(rising, pairwise(ticks), strict=False):
        low = 0.75 * min(lowest[left], lowest[right] * (left / right) ** slope)
        ratios = (right / left) ** np.array([0.25, 0.75])
        x, y = left * ratios, low * ratios**slope
        axes.fill(x[[0, 1, 1]], y[[0, 0, 1]], fill=False, color="0.3", lw=0.8)
        axes.text(x[1], y.prod() ** 0.5, f" {slope:g}", va="center", color="0.3")
    ticks = ticks[:: 1 + len(ticks) // 8]
    figures.set_ticks(axes, ticks, [step_text(x) if size == "τ" else f"{x:.3g}" for x in ticks])
