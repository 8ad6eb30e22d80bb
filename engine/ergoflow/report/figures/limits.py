"""The figure of a limit: a mean against the time step and the mesh size, with the limit's band."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ergoflow.analysis.answers import Answer
from ergoflow.analysis.convergence import mesh_size
from ergoflow.analysis.estimates import Estimate, telescoped
from ergoflow.analysis.limits import Limit
from ergoflow.report import figures
from ergoflow.report.figures import MARKERS, Chart, wrapped
from ergoflow.report.table import Bounded, columns_of, with_place
from ergoflow.report.words import described, step_text
from ergoflow.store.results import CaseResults, grouped

# Each size by its symbol: the name that it has in a case's place, and its label on an axis.
SIZES = {"τ": ("step", "time step τ"), "h": ("refinements", "mesh size h")}
# The curves against τ differ in h, and those against h in τ. Finer ones are darker.
SHADES = {"τ": "Blues", "h": "Oranges"}

Sizes = Mapping[str, Mapping[CaseResults, float]]  # each case's τ and h


def _size_text(symbol: str, size: float) -> str:
    return step_text(size) if symbol == "τ" else f"{size:.3g}"


def _means(answer: Answer) -> dict[CaseResults, Estimate]:
    """Return each case's mean, telescoped from the case with most samples if that is sharper.

    Otherwise the cases with few samples would all be off alike, and the curves would jump where
    the number of samples changes.
    """
    cases, averages = answer.point.cases, answer.averages
    most = max(cases, key=lambda results: len(results.samples))
    means = {results: averages[results].mean() for results in cases}
    for results in (r for r in cases if len(r.samples) < len(most.samples)):
        paired = telescoped([averages[most], averages[results]])
        if paired.error < means[results].error:
            means[results] = paired
    return means


def _draw_means(
    axes: Axes, symbol: str, means: Mapping[CaseResults, Estimate], sizes: Sizes
) -> None:
    """Draw the means against one size, with a curve for each value of the other."""
    (name, label), other = SIZES[symbol], "h" if symbol == "τ" else "τ"
    others = sorted(set(sizes[other].values()), reverse=True)
    # A lone point against h is on a curve against τ already.
    curves = [cases for cases in grouped(means, name) if symbol == "τ" or len(cases) > 1]
    for cases in curves or grouped(means, name):
        k = others.index(sizes[other][cases[0]])
        axes.errorbar(
            [sizes[symbol][results] for results in cases],
            [means[results].value for results in cases],
            np.nan_to_num([means[results].half_width() for results in cases]),
            color=colormaps[SHADES[symbol]](0.3 + 0.65 * (k + 1) / len(others)),
            marker=MARKERS[k % len(MARKERS)],
            elinewidth=0.8,
            label=f"{other} = {_size_text(other, others[k])}",
        )
    axes.set(xscale="log", xlabel=label)
    ticks = sorted({sizes[symbol][results] for results in means})
    ticks = ticks[:: 1 + len(ticks) // 8]
    figures.set_ticks(axes, ticks, [_size_text(symbol, tick) for tick in ticks])
    axes.margins(x=0.08, y=0.12)


def _draw_limit(axes: Axes, limit: Limit, label: str, dashes: str) -> None:
    axes.axhline(limit.value, color="black", lw=0.9, ls=dashes, label=label, zorder=1)
    band = limit.value - limit.bound, limit.value + limit.bound
    axes.axhspan(*band, color="0.9", lw=0, label="95% bound", zorder=0)
    axes.use_sticky_edges = False  # so that the band's edges show


def has_chart(answer: Answer) -> bool:
    """Whether there are several time steps or meshes to draw a mean against."""
    return len(answer.point.cases) > 1


def approach(found: Sequence[Answer]) -> Chart:
    """Draw one scalar at a few points of the sweep, each with a panel against τ and one against h.

    The panels of a point lie in a column, or side by side if it is the only one.
    """
    scalar, cases = found[0].scalar, [r for answer in found for r in answer.point.cases]
    sizes = {"τ": {r: r.case.step for r in cases}, "h": {r: mesh_size(r) for r in cases}}
    symbols = [
        s for s in SIZES if any(len({sizes[s][r] for r in a.point.cases}) > 1 for a in found)
    ]
    against = " and ".join(f"the {SIZES[symbol][1]}" for symbol in symbols)
    caption = f"The stationary mean of the {described(scalar)} against {against}."
    if cases[0].noisy:
        caption += " Bars are 95% intervals of sampling alone."
    name = "-".join([scalar.quantity, *map(str, scalar.index), "limit"])
    shape = (len(symbols), len(found)) if len(found) > 1 else (1, len(symbols))
    chart, axes = figures.new_chart(name, caption, *shape, width=4.2)
    labels, rows = figures.labels([answer.point.finest for answer in found]), []
    for panels, answer, label in zip(
        axes.T if len(found) > 1 else axes, found, labels, strict=True
    ):
        means, limit = _means(answer), answer.limit
        for panel, symbol in zip(panels, symbols, strict=True):
            _draw_means(panel, symbol, means, sizes)
            if not limit.reason:
                _draw_limit(panel, limit, "limit", "-")
            elif limit.in_step_alone and symbol == "τ":
                h = next(sizes["h"][r] for r in means if r.case.refinements == limit.base)
                _draw_limit(panel, limit.in_step_alone, f"limit in τ for h = {h:.3g}", "--")
            if panel is not panels[0]:
                panel.sharey(panels[0])
        panels[0].set_title(label)
        for results, mean in means.items():
            cells = {"h": sizes["h"][results], "mean": mean.value}
            cells["mean_half_width"] = mean.half_width()
            rows.append(
                with_place(results.place, cells | {"limit": Bounded(limit.value, limit.bound)})
            )
    for panel in axes[:, 0]:
        panel.set_ylabel(wrapped(described(scalar)))
    if any(len({len(r.samples) for r in answer.point.cases}) > 1 for answer in found):
        chart.caption += (
            " Where it narrows the bar, a mean is that of the case with most samples, plus the "
            "difference on the samples that both have."
        )
    if cases[0].controls:
        chart.caption += " Control variates have taken out the part that the noise's path explains."
    if any(math.isfinite(answer.limit.value) for answer in found):
        chart.caption += " The line is the limit, and the band its 95% bound."
    chart.data["points"] = columns_of(rows)
    return chart
