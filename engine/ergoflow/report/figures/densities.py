"""Charts of stationary densities: of a scalar, of pairs of components, and of spatial increments.

They come from the run's histograms, which count every stationary step of every sample. Each public
function returns one `Chart`, with a column of panels for each of its `cases`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ergoflow.analysis import distributions, mixing
from ergoflow.analysis.distributions import Distribution
from ergoflow.analysis.estimates import deterministic_mean
from ergoflow.report.figures import COLOURS, Chart, a_few, chart_of_cases, line_style, wrapped
from ergoflow.report.words import described
from ergoflow.store.results import CaseResults, Scalar

INCREMENT_REACH, INCREMENT_BINS = 10, 41  # the reach is in root mean squares to either side
MOST_BINS = 60
MEASURES = {"integer": "at the ends of the time steps", "midpoint": "at their midpoints"}


def _is_point(edges: np.ndarray) -> bool:
    """Whether these edges lie so close together that all values are the same, to rounding."""
    return not edges[-1] - edges[0] > max(1e-6 * np.abs(edges).max(), 1e-100)


def _say_instead(axes: Axes, text: str) -> None:
    """Fill a panel with a sentence, where there is no density to draw."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _value_text(value: float) -> str:
    """Write a value, and as 0 one that only marks the edge of a bin at zero."""
    return f"{value if abs(value) > 1e-100 else 0:.6g}"


def _draw_density(axes: Axes, results: CaseResults, scalar: Scalar) -> dict[str, Any]:
    """Draw a scalar's density at integer times, and at midpoints if it is counted there too."""
    kept = {m: results.histogram(scalar.quantity, *scalar.index[:1], measure=m) for m in MEASURES}
    laws = {measure: Distribution.of(bins) for measure, bins in kept.items() if bins}
    # The far tails are left out, since they would squeeze the bulk into a few bins.
    ends = np.sort(np.concatenate([law.quantile([1e-4, 1 - 1e-4]) for law in laws.values()]))
    axes.set(xlabel=wrapped(described(scalar)), ylabel="density")
    if _is_point(ends):
        _say_instead(axes, f"every value is {_value_text(ends[0])}")
        return {"value": ends[:1]}
    logarithmic = ends[0] > 0 and ends[-1] > 50 * ends[0]
    bins = int(np.clip(np.sqrt(laws["integer"].counts.sum()), 8, MOST_BINS))
    edges = (np.geomspace if logarithmic else np.linspace)(ends[0], ends[-1], bins + 1)
    widths = np.diff(np.log10(edges) if logarithmic else edges)
    columns = {"from": edges[:-1], "to": edges[1:]}
    for k, (measure, law) in enumerate(laws.items()):
        density = law.probabilities(edges) / widths
        axes.stairs(density, edges, label=MEASURES[measure], lw=1.3, **line_style(2 * k))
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
    cases: Sequence[CaseResults], scalars: Sequence[Scalar], stem: str, subject: str
) -> Chart:
    """Draw the density of the one scalar in `scalars`."""
    caption = f"{subject}: its stationary density."
    return chart_of_cases(f"{stem}-density", caption, cases, _draw_density, {"": scalars[0]})


def _draw_joint(axes: Axes, results: CaseResults, scalars: tuple[Scalar, Scalar]) -> dict[str, Any]:
    """Draw the joint density of two components, with their own densities in the margins."""
    across, up = scalars
    bins = results.histogram(across.quantity, *across.index[:1])
    pair = across.index[-1], up.index[-1]
    assert bins
    x, y = (bins.edges[i] for i in pair)
    axes.set(xlabel=wrapped(described(across)), ylabel=wrapped(described(up), 20))
    if _is_point(x) and _is_point(y):
        _say_instead(axes, f"every value is\n({_value_text(x[0])}, {_value_text(y[0])})")
        return {across.name: x[:1], up.name: y[:1]}
    x, y, joint = distributions.joint_density(bins, pair)
    dx, dy = x[1] - x[0], y[1] - y[0]

    image = axes.pcolormesh(x, y, np.ma.masked_equal(joint.T, 0), cmap="viridis", rasterized=True)
    noise_free = [deterministic_mean(results, scalar) for scalar in scalars]
    if all(abs(t - e.mean()) < 2 * np.ptp(e) for t, e in zip(noise_free, (x, y), strict=True)):
        cross: dict[str, Any] = {"color": COLOURS[1], "mec": "white", "ms": 8, "clip_on": False}
        axes.plot(*noise_free, "X", label="without noise", **cross)
    else:
        far_away = f"without noise: ({noise_free[0]:.3g}, {noise_free[1]:.3g})"
        axes.set_xlabel(f"{axes.get_xlabel()}\n{far_away}")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.get_offset_text().set(x=-0.02, ha="right")  # clear of the marginal
    top = axes.inset_axes((0, 1.03, 1, 0.2), sharex=axes)
    side = axes.inset_axes((1.03, 0, 0.2, 1), sharey=axes)
    top.stairs(joint.sum(axis=1) * dy, x, fill=True, color="0.6")
    side.stairs(joint.sum(axis=0) * dx, y, fill=True, color="0.6", orientation="horizontal")
    top.set_title(axes.get_title())  # above the margin, and not under it
    axes.set_title("")
    top.axis("off")
    side.axis("off")
    axes.figure.colorbar(image, ax=axes, location="bottom", label="density", ticks=MaxNLocator(4))
    at_x, at_y = np.meshgrid(x[:-1] + dx / 2, y[:-1] + dy / 2, indexing="ij")
    return {across.name: at_x.ravel(), up.name: at_y.ravel(), "density": joint.ravel()}


def joint_density(
    cases: Sequence[CaseResults], scalars: Sequence[Scalar], stem: str, subject: str
) -> Chart:
    """Draw the joint density of each pair of a vector's components, with a row for each pair."""
    pairs = {f"-{a.index[-1]}{b.index[-1]}": (a, b) for a, b in itertools.combinations(scalars, 2)}
    caption = f"{subject}: the joint stationary density of its components, and their own."
    chart = chart_of_cases(f"{stem}-density", caption, cases, _draw_joint, pairs)
    chart.figure.set_figheight(3.9 * len(pairs) + 0.3)
    return chart


def _draw_increments(axes: Axes, results: CaseResults, edges: np.ndarray) -> dict[str, Any]:
    """Draw the increments' density for a few separations, and a Gaussian to compare them with."""
    centres = (edges[:-1] + edges[1:]) / 2
    columns = {f"r = {r:g}": d for r, d in mixing.increment_densities(results, edges).items()}
    for k, label in enumerate(a_few(list(columns), len(COLOURS) - 1)):
        density = np.where(columns[label] > 0, columns[label], np.nan)
        axes.plot(centres, density, label=label, **line_style(k))
    x = np.linspace(-4.5, 4.5, 91)
    gaussian = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(x, gaussian, color="0.5", lw=0.8, label="Gaussian", zorder=1)
    axes.set(xlabel="increment / root mean square", ylabel="density", yscale="log")
    return {"increment": centres} | columns


def increment_densities(cases: Sequence[CaseResults]) -> Chart:
    """Draw the densities of the velocity's increments in space."""
    caption = "The stationary density of the increments in space, over their root mean square."
    # The bins are wider in the tails, as the histogram's own are.
    edges = np.sinh(np.linspace(-1, 1, INCREMENT_BINS + 1) * np.arcsinh(INCREMENT_REACH))
    name = "spatial-increment-density"
    return chart_of_cases(name, caption, cases, _draw_increments, {"": edges})
