"""Stationary densities, from the histograms."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ergoflow.analysis.cases import CaseResults, Scalar
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import COLOURS, Chart
from ergoflow.analysis.laws import Law
from ergoflow.job.formula import COORDINATES

BINS = 60
MEASURES = {"integer": "at integer times", "midpoint": "at midpoints"}


def _is_point(edges: np.ndarray) -> bool:
    return not edges[-1] - edges[0] > max(1e-6 * np.abs(edges).max(), 1e-100)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _shown(value: float) -> str:
    return f"{value if abs(value) > 1e-100 else 0:.6g}"


def _draw_density(axes: Axes, results: CaseResults, scalar: Scalar, name: str) -> dict[str, Any]:
    kept = [measure for measure in MEASURES if f"histograms/{measure}/{name}/edges" in results]
    laws = {measure: Law.of(results, measure, name) for measure in kept}
    # Without the far tails, which would squeeze the bulk into a few bins.
    ends = np.sort(np.concatenate([law.quantile([1e-4, 1 - 1e-4]) for law in laws.values()]))
    axes.set(xlabel=style.plain(scalar.words), ylabel="density", title=style.title(results))
    if _is_point(ends):
        _say(axes, f"every value is {_shown(ends[0])}")
        return {"value": ends[:1]}
    logarithmic = ends[0] > 0 and ends[-1] > 50 * ends[0]
    bins = int(np.clip(np.sqrt(laws["integer"].counts.sum()), 8, BINS))
    edges = (np.geomspace if logarithmic else np.linspace)(ends[0], ends[-1], bins + 1)
    widths = np.diff(np.log10(edges) if logarithmic else edges)
    columns = {"from": edges[:-1], "to": edges[1:]}
    for k, (measure, law) in enumerate(laws.items()):
        density = np.diff(law.distribution(edges)) / widths
        axes.stairs(density, edges, label=MEASURES[measure], lw=1.3, **style.look(2 * k))
        columns[f"{measure}_density{'_per_decade' * bool(logarithmic)}"] = density
    if logarithmic:
        axes.set(xscale="log", ylabel="density per decade")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    twin = results.twin(scalar.key)
    if abs(twin - ends.mean()) < 2 * np.ptp(ends) and (twin > 0 or not logarithmic):
        axes.axvline(twin, color=COLOURS[1], ls="--", label="without noise")
    else:
        axes.set_xlabel(style.plain(f"{scalar.words} ({twin:.3g} without noise)", 40))
    return columns


def density(finest: Sequence[CaseResults], scalar: Scalar, histogram: str, stem: str) -> Chart:
    figure, axes = style.panels(1, len(finest))
    caption = f"The stationary density of the {scalar.words}."
    chart = Chart(f"{stem}-density", caption, figure)
    for panel, results in zip(axes[0], finest, strict=True):
        chart.data[results.case.name] = _draw_density(panel, results, scalar, histogram)
    style.legend_below(figure)
    return chart


def _draw_joint(
    axes: Axes, results: CaseResults, scalars: Sequence[Scalar], group: str, pair: tuple[int, int]
) -> dict[str, Any]:
    across, up = (scalars[i] for i in pair)
    counts = results[f"{group}/counts"]
    x, y = (results[f"{group}/edges_{COORDINATES[i]}"] for i in pair)
    counts = counts.sum(axis=tuple(i for i in range(counts.ndim) if i not in pair))
    axes.set(xlabel=style.plain(across.words), ylabel=style.plain(up.words, 20))
    if _is_point(x) and _is_point(y):
        _say(axes, f"every value is\n({_shown(x[0])}, {_shown(y[0])})")
        axes.set_title(style.title(results))
        return {across.name: x[:1], up.name: y[:1]}
    # Few points would only speckle fine bins.
    join = max(1, round(max(counts.shape) / max(8, counts.sum() ** (1 / 3))))
    counts = np.pad(counts, [(0, -n % join) for n in counts.shape])
    counts = counts.reshape(len(counts) // join, join, -1, join).sum(axis=(1, 3))
    x, y = (
        e[0] + (e[1] - e[0]) * join * np.arange(n + 1)
        for e, n in zip((x, y), counts.shape, strict=True)
    )
    dx, dy = x[1] - x[0], y[1] - y[0]
    joint = counts / counts.sum() / dx / dy

    image = axes.pcolormesh(x, y, np.ma.masked_equal(joint.T, 0), cmap="viridis", rasterized=True)
    twin = results.twin(across.key), results.twin(up.key)
    if all(abs(t - e.mean()) < 2 * np.ptp(e) for t, e in zip(twin, (x, y), strict=True)):
        look: dict[str, Any] = {"color": COLOURS[1], "mec": "white", "ms": 8, "clip_on": False}
        axes.plot(*twin, "X", label="without noise", **look)
    else:
        axes.set_xlabel(f"{axes.get_xlabel()}\nwithout noise: ({twin[0]:.3g}, {twin[1]:.3g})")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.get_offset_text().set(x=-0.02, ha="right")  # clear of the marginal
    top = axes.inset_axes((0, 1.03, 1, 0.2), sharex=axes)
    side = axes.inset_axes((1.03, 0, 0.2, 1), sharey=axes)
    top.stairs(joint.sum(axis=1) * dy, x, fill=True, color="0.6")
    side.stairs(joint.sum(axis=0) * dx, y, fill=True, color="0.6", orientation="horizontal")
    top.set_title(style.title(results))
    top.axis("off")
    side.axis("off")
    axes.figure.colorbar(image, ax=axes, location="bottom", label="density", ticks=MaxNLocator(4))
    centres = np.meshgrid(x[:-1] + dx / 2, y[:-1] + dy / 2, indexing="ij")
    columns = {scalars[i].name: grid.ravel() for i, grid in zip(pair, centres, strict=True)}
    return columns | {"density": joint.ravel()}


def joint_density(
    finest: Sequence[CaseResults], scalars: Sequence[Scalar], group: str, stem: str, subject: str
) -> Chart:
    pairs = list(itertools.combinations(range(len(scalars)), 2))
    figure, axes = style.panels(len(pairs), len(finest))
    figure.set_figheight(3.9 * len(pairs) + 0.3)
    caption = f"{subject}: its joint stationary density at integer times, with the marginals."
    chart = Chart(f"{stem}-density", caption, figure)
    for row, pair in zip(axes, pairs, strict=True):
        for panel, results in zip(row, finest, strict=True):
            part = f"{results.case.name}-{pair[0]}{pair[1]}"
            chart.data[part] = _draw_joint(panel, results, scalars, group, pair)
    style.legend_below(figure)
    return chart
