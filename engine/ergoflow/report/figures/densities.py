"""Figures of the stationary densities, from the histograms."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ergoflow.analysis import distributions
from ergoflow.analysis.distributions import Distribution
from ergoflow.analysis.estimates import deterministic_mean
from ergoflow.analysis.mixing import structure_functions
from ergoflow.report.figures import (
    COLOURS,
    Chart,
    a_few,
    legend_below,
    look,
    panels,
    title,
    wrapped,
)
from ergoflow.report.words import described
from ergoflow.store.results import CaseResults, Scalar

INCREMENT_REACH, INCREMENT_BINS = 10, 41  # the reach is in root mean squares to either side
BINS = 60
MEASURES = {"integer": "at integer times", "midpoint": "at midpoints"}


def _is_point(edges: np.ndarray) -> bool:
    return not edges[-1] - edges[0] > max(1e-6 * np.abs(edges).max(), 1e-100)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _shown(value: float) -> str:
    return f"{value if abs(value) > 1e-100 else 0:.6g}"


def _draw_density(axes: Axes, results: CaseResults, scalar: Scalar) -> dict[str, Any]:
    kept = {m: results.histogram(scalar.quantity, *scalar.index[:1], measure=m) for m in MEASURES}
    laws = {measure: Distribution.of(bins) for measure, bins in kept.items() if bins}
    # Without the far tails, which would squeeze the bulk into a few bins.
    ends = np.sort(np.concatenate([law.quantile([1e-4, 1 - 1e-4]) for law in laws.values()]))
    axes.set(xlabel=wrapped(described(scalar)), ylabel="density", title=title(results))
    if _is_point(ends):
        _say(axes, f"every value is {_shown(ends[0])}")
        return {"value": ends[:1]}
    logarithmic = ends[0] > 0 and ends[-1] > 50 * ends[0]
    bins = int(np.clip(np.sqrt(laws["integer"].counts.sum()), 8, BINS))
    edges = (np.geomspace if logarithmic else np.linspace)(ends[0], ends[-1], bins + 1)
    widths = np.diff(np.log10(edges) if logarithmic else edges)
    columns = {"from": edges[:-1], "to": edges[1:]}
    for k, (measure, law) in enumerate(laws.items()):
        density = law.probabilities(edges) / widths
        axes.stairs(density, edges, label=MEASURES[measure], lw=1.3, **look(2 * k))
        columns[f"{measure}_density_per_decade" if logarithmic else f"{measure}_density"] = density
    if logarithmic:
        axes.set(xscale="log", ylabel="density per decade")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    noise_free = deterministic_mean(results, scalar)
    if abs(noise_free - ends.mean()) < 2 * np.ptp(ends) and (noise_free > 0 or not logarithmic):
        axes.axvline(noise_free, color=COLOURS[1], ls="--", label="without noise")
    else:
        axes.set_xlabel(wrapped(f"{described(scalar)} ({noise_free:.3g} without noise)", 40))
    return columns


def density(
    finest: Sequence[CaseResults], scalars: Sequence[Scalar], stem: str, subject: str
) -> Chart:
    """Draw the density of one scalar, with a panel for each case."""
    figure, axes = panels(1, len(finest))
    caption = f"{subject}: its stationary density."
    chart = Chart(f"{stem}-density", caption, figure)
    for panel, results in zip(axes[0], finest, strict=True):
        chart.data[results.case.name] = _draw_density(panel, results, scalars[0])
    legend_below(figure)
    return chart


def _draw_joint(
    axes: Axes, results: CaseResults, scalars: Sequence[Scalar], pair: tuple[int, int]
) -> dict[str, Any]:
    across, up = (scalars[i] for i in pair)
    bins = results.histogram(across.quantity, *across.index[:1])
    assert bins
    x, y = (bins.edges[i] for i in pair)
    axes.set(xlabel=wrapped(described(across)), ylabel=wrapped(described(up), 20))
    if _is_point(x) and _is_point(y):
        _say(axes, f"every value is\n({_shown(x[0])}, {_shown(y[0])})")
        axes.set_title(title(results))
        return {across.name: x[:1], up.name: y[:1]}
    x, y, joint = distributions.joint_density(bins, pair)
    dx, dy = x[1] - x[0], y[1] - y[0]

    image = axes.pcolormesh(x, y, np.ma.masked_equal(joint.T, 0), cmap="viridis", rasterized=True)
    noise_free = [deterministic_mean(results, scalar) for scalar in (across, up)]
    if all(abs(t - e.mean()) < 2 * np.ptp(e) for t, e in zip(noise_free, (x, y), strict=True)):
        cross: dict[str, Any] = {"color": COLOURS[1], "mec": "white", "ms": 8, "clip_on": False}
        axes.plot(*noise_free, "X", label="without noise", **cross)
    else:
        axes.set_xlabel(
            f"{axes.get_xlabel()}\nwithout noise: ({noise_free[0]:.3g}, {noise_free[1]:.3g})"
        )
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.get_offset_text().set(x=-0.02, ha="right")  # clear of the marginal
    top = axes.inset_axes((0, 1.03, 1, 0.2), sharex=axes)
    side = axes.inset_axes((1.03, 0, 0.2, 1), sharey=axes)
    top.stairs(joint.sum(axis=1) * dy, x, fill=True, color="0.6")
    side.stairs(joint.sum(axis=0) * dx, y, fill=True, color="0.6", orientation="horizontal")
    top.set_title(title(results))
    top.axis("off")
    side.axis("off")
    axes.figure.colorbar(image, ax=axes, location="bottom", label="density", ticks=MaxNLocator(4))
    centres = np.meshgrid(x[:-1] + dx / 2, y[:-1] + dy / 2, indexing="ij")
    columns = {scalars[i].name: grid.ravel() for i, grid in zip(pair, centres, strict=True)}
    return columns | {"density": joint.ravel()}


def joint_density(
    finest: Sequence[CaseResults], scalars: Sequence[Scalar], stem: str, subject: str
) -> Chart:
    """Draw the joint density of each pair of a vector's components, with a column for each case."""
    pairs = list(itertools.combinations(range(len(scalars)), 2))
    figure, axes = panels(len(pairs), len(finest))
    figure.set_figheight(3.9 * len(pairs) + 0.3)
    caption = f"{subject}: its joint stationary density at integer times, with the marginals."
    chart = Chart(f"{stem}-density", caption, figure)
    for row, pair in zip(axes, pairs, strict=True):
        for panel, results in zip(row, finest, strict=True):
            part = f"{results.case.name}-{pair[0]}{pair[1]}"
            chart.data[part] = _draw_joint(panel, results, scalars, pair)
    legend_below(figure)
    return chart


def increment_densities(finest: Sequence[CaseResults]) -> Chart:
    figure, axes = panels(1, len(finest))
    caption = "The stationary density of the increments in space, over their root mean square."
    chart = Chart("spatial-increment-density", caption, figure)
    # Wider in the tails, as the histogram's own bins are.
    edges = np.sinh(np.linspace(-1, 1, INCREMENT_BINS + 1) * np.arcsinh(INCREMENT_REACH))
    centres = (edges[:-1] + edges[1:]) / 2
    for panel, results in zip(axes[0], finest, strict=True):
        columns = {"increment": centres}
        entries = {s.labels.get("separation"): s.index for s in results.series}
        for r, S in structure_functions(results).items():
            if S[2].value > 0:
                law = Distribution.of(results.histogram("structure_function", entries[r][0]))
                columns[f"r = {r:g}"] = law.probabilities(edges * S[2].value ** 0.5) / np.diff(
                    edges
                )
        for k, label in enumerate(a_few(list(columns)[1:], len(COLOURS) - 1)):
            density = np.where(columns[label] > 0, columns[label], np.nan)
            panel.plot(centres, density, label=label, **look(k))
        x = np.linspace(-4.5, 4.5, 91)
        gaussian = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        panel.plot(x, gaussian, color="0.5", lw=0.8, label="Gaussian", zorder=1)
        panel.set(xlabel="increment / root mean square", ylabel="density", yscale="log")
        panel.set_title(title(results))
        chart.data[results.case.name] = columns
    legend_below(figure)
    return chart
