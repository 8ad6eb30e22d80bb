"""Figures of the increments in space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ergoflow.analysis import structure
from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import Estimate
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import COLOURS, MARKERS, Chart
from ergoflow.analysis.laws import Law
from ergoflow.observers.structure import ORDERS

REACH, BINS = 10, 41  # of a density, in root mean squares to either side


def _error_bars(
    axes: Axes, x: Sequence[float], estimates: Sequence[Estimate], k: int, label: str
) -> dict[str, Any]:
    values, errors = np.array([(e.value, e.error) for e in estimates]).T
    look: dict[str, Any] = style.look(k) | {"marker": MARKERS[k], "label": label}
    axes.errorbar(x, np.abs(values), np.nan_to_num(errors), **look)
    return {label: values, f"{label}: standard error": errors}


def structure_functions(finest: Sequence[CaseResults]) -> Chart:
    figure, axes = style.panels(2, len(finest))
    caption = (
        "The magnitude of the stationary structure functions, and the flatness S₄/S₂², against the "
        "separation. A Gaussian has the flatness 3."
    )
    chart = Chart("structure-functions", caption, figure)
    for (upper, lower), results in zip(axes.T, finest, strict=True):
        means = structure.means(results)
        r, columns = list(means), dict[str, Any]()
        for k, order in enumerate(ORDERS):
            columns |= _error_bars(
                upper, r, [S[order] for S in means.values()], k, f"order {order}"
            )
        columns |= _error_bars(
            lower, r, list(map(structure.flatness, means.values())), 6, "flatness"
        )
        lower.axhline(3, color="0.5", lw=0.8, ls=":")
        if np.max(columns["order 2"]) > 0:
            upper.set_yscale("log", nonpositive="mask")
            # Odd orders may vanish but for rounding, which would squeeze the others.
            even = np.array([columns[f"order {order}"] for order in (2, 4, 6)])
            upper.set_ylim(bottom=max(upper.get_ylim()[0], 1e-2 * even[even > 0].min()))
        upper.set(ylabel="|structure function|", title=style.title(results))
        lower.set(ylabel="flatness")
        for panel in (upper, lower):
            panel.set(xlabel="separation", xscale="log")
            panel.set_xticks(ticks := style.a_few(r, 4), [f"{tick:.3g}" for tick in ticks])
            panel.xaxis.set_minor_formatter(NullFormatter())
        chart.data[results.case.name] = {"separation": r} | columns
    style.legend_below(figure)
    return chart


def increment_densities(finest: Sequence[CaseResults]) -> Chart:
    figure, axes = style.panels(1, len(finest))
    caption = "The stationary density of the increments in space, over their root mean square."
    chart = Chart("spatial-increment-density", caption, figure)
    # Wider in the tails, as the histogram's own bins are.
    edges = np.sinh(np.linspace(-1, 1, BINS + 1) * np.arcsinh(REACH))
    centres = (edges[:-1] + edges[1:]) / 2
    for panel, results in zip(axes[0], finest, strict=True):
        listed, means = results["separation"].tolist(), structure.means(results)
        columns = {"increment": centres}
        for r, S in means.items():
            group = f"histograms/integer/structure_function/{listed.index(r)}"
            if S[2].value > 0:
                law = Law(results[f"{group}/edges"] / S[2].value ** 0.5, results[f"{group}/counts"])
                columns[f"r = {r:g}"] = np.diff(law.distribution(edges)) / np.diff(edges)
        for k, label in enumerate(style.a_few(list(columns)[1:], len(COLOURS) - 1)):
            density = np.where(columns[label] > 0, columns[label], np.nan)
            panel.plot(centres, density, label=label, **style.look(k))
        x = np.linspace(-4.5, 4.5, 91)
        gaussian = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        panel.plot(x, gaussian, color="0.5", lw=0.8, label="Gaussian", zorder=1)
        panel.set(xlabel="increment / root mean square", ylabel="density", yscale="log")
        panel.set_title(style.title(results))
        chart.data[results.case.name] = columns
    style.legend_below(figure)
    return chart
