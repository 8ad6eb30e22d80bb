"""Maps of the stationary velocity: streamlines and standard deviations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import distance_transform_edt

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import DWARFS, Chart
from ergoflow.analysis.outline import walls
from ergoflow.analysis.raster import Raster
from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.sampling.ledger import Ledger

SEEDS = 100  # on each of four lines
VELOCITY = "fields/stationary/velocity"
FLOWS = {"deterministic": "without noise", "mean": "mean"}


@dataclass(frozen=True, eq=False)
class Plane:
    """Spans two axes, through a point."""

    axes: tuple[int, int]
    through: np.ndarray

    @property
    def words(self) -> tuple[str, str]:
        """For a file's name, and for a caption."""
        if len(self.through) == 2:
            return "", ""
        across = 3 - sum(self.axes)
        name = COORDINATES[across]
        return f"-{name}", f", in the slice {name} = {self.through[across]:g}"

    def rasters(self, cases: Sequence[CaseResults]) -> list[Raster]:
        grids = (results.grid for results in cases)
        return [Raster(g.mesh, g.velocity_nodes, self.axes, self.through) for g in grids]


def planes(ledger: Ledger) -> list[Plane]:
    """In three dimensions, the three slices through the first probe, or else the centre."""
    points = ledger.grid(ledger.settings.cases[0]).mesh.points
    probes = ledger.settings.observe.probes
    through = np.array(probes[0]) if probes else (points.min(axis=0) + points.max(axis=0)) / 2
    spans = [(0, 1)] if len(through) == 2 else [(0, 1), (0, 2), (2, 1)]
    return [Plane(axes, through) for axes in spans]


def _grid(raster: Raster, rows: int, columns: int, bars: int = 1) -> tuple[Figure, np.ndarray]:
    """The panels are [row, column]. A lone column is laid on its side, unless its maps are wide."""
    aspect = np.ptp(raster.y) / np.ptp(raster.x)
    if columns == 1 < rows and aspect >= 0.6:
        figure, axes = _grid(raster, 1, rows)
        return figure, axes.T
    width = 9.9 / columns if aspect < 0.6 else 3.3
    height = np.clip((width - 0.6) * aspect, 0.6, 4.5) + 0.85
    figure = style.new_figure(width * columns, height * rows + 0.7 * bars)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _paint(axes: Axes, raster: Raster, values: np.ndarray, top: float, colours: str) -> AxesImage:
    extent = raster.x[0], raster.x[-1], raster.y[0], raster.y[-1]
    axes.set(xlabel=COORDINATES[raster.axes[0]], ylabel=COORDINATES[raster.axes[1]])
    axes.set_facecolor("0.85")  # shows in holes
    # The colours run on past the walls, and the mesh's own outline cuts them off.
    nearest = distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    filled = values[tuple(nearest)]
    image = axes.imshow(filled, colours, vmin=0, vmax=top or 1, origin="lower", extent=extent)
    loops = (Path(loop, closed=True) for loop in raster.outline)
    image.set_clip_path(Path.make_compound_path(*loops), axes.transData)
    return image


def _draw_walls(axes: Axes, raster: Raster, results: CaseResults) -> None:
    free = results.ledger.settings.free_sides
    segments = walls(results.grid.mesh, free, list(raster.axes), raster.through)
    lines = LineCollection(list(segments), color="black", lw=1.4, capstyle="round", zorder=3)
    lines.set(clip_on=False, in_layout=False)
    axes.add_collection(lines, autolim=False)
    axes.spines[:].set_visible(False)  # they would pass for walls


def _colour_bar(image: AxesImage, panels: Sequence[Axes] | np.ndarray, label: str) -> None:
    placing: dict[str, Any] = {"location": "bottom", "shrink": 0.85, "pad": 0.02}
    placing |= {"ticks": MaxNLocator(4), "label": label}
    # As thick under a wide map or a row of maps as under a small one.
    placing["aspect"] = 9 * sum({p.bbox.x0: p.bbox.width / p.figure.dpi for p in panels}.values())
    panels[0].figure.colorbar(image, ax=list(panels), **placing)


def _seeds(raster: Raster) -> np.ndarray:
    """On both diagonals, and on the two lines through the probe; those near corners go first."""
    s = (np.arange(SEEDS) + 0.5) / SEEDS
    s = s[np.argsort(-np.abs(s - 0.5), kind="stable")]
    low = np.array([raster.x[0], raster.y[0]])
    extent = np.array([np.ptp(raster.x), np.ptp(raster.y)])
    a, b = np.clip((raster.through[list(raster.axes)] - low) / extent, 1e-6, 1 - 1e-6)
    lines = [(np.full(SEEDS, a), s), (s, s), (s, 1 - s), (s, np.full(SEEDS, b))]
    return low + extent * np.concatenate([np.column_stack(line) for line in lines])


def _nodal_columns(results: CaseResults, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    columns = dict(zip(COORDINATES, results.grid.velocity_nodes.points.T, strict=False))
    for name, field in fields.items():
        columns |= {f"{u}_{name}": values for u, values in zip(VELOCITIES, field.T, strict=False)}
    return columns


def _stream(axes: Axes, raster: Raster, velocity: np.ndarray) -> None:
    """The velocity is [component, y, x], and scaled to a top speed of about one."""
    u, v = np.ma.masked_invalid(velocity[list(raster.axes)])
    if np.hypot(u, v).filled(0).max() > 1e-9:
        density = 1.5 * (len(raster.x) / len(raster.y)) ** np.array([0.5, -0.5])
        lines: dict[str, Any] = {"color": "white", "linewidth": 0.45, "arrowsize": 0.5}
        lines |= {"minlength": 0.05, "start_points": _seeds(raster)}
        axes.streamplot(raster.x, raster.y, u, v, tuple(density), **lines)
    axes.set(xlim=raster.x[[0, -1]], ylim=raster.y[[0, -1]])  # lines may overshoot


def streamlines(finest: Sequence[CaseResults], plane: Plane) -> Chart:
    rasters, (suffix, where) = plane.rasters(finest), plane.words
    flows = FLOWS if finest[0].ledger.settings.flow.noisy else {"mean": "without noise"}
    images = [
        [raster(results[f"{VELOCITY}/{name}"]) for name in flows]
        for results, raster in zip(finest, rasters, strict=True)
    ]
    speeds = [np.linalg.norm(pair, axis=1) for pair in images]
    tops = np.array([np.nan_to_num(pair).max(axis=(1, 2)) for pair in speeds])  # [case, flow]
    apart = bool((tops.max(axis=1) ** 2 > DWARFS * tops.min(axis=1) ** 2).any())  # as energies
    if not apart:
        tops[:] = tops.max(axis=1, keepdims=True)
    figure, axes = _grid(rasters[0], len(flows), len(finest), bars=1 + apart)
    caption = f"Streamlines and speed of the velocity averaged over the stationary steps{where}."
    chart = Chart(f"streamlines{suffix}", caption + " Each has its own scale." * apart, figure)
    for k, results in enumerate(finest):
        for row, (panel, label) in enumerate(zip(axes[:, k], flows.values(), strict=True)):
            painted = _paint(panel, rasters[k], speeds[k][row], tops[k, row], "viridis")
            _draw_walls(panel, rasters[k], results)
            _stream(panel, rasters[k], images[k][row] / (tops[k, row] or 1))
            panel.set_title(style.title(results, f"{label}: "))
            if apart or row == len(flows) - 1:
                _colour_bar(painted, [panel] if apart else axes[:, k], "speed")
        fields = {name: results[f"{VELOCITY}/{name}"] for name in (*FLOWS, "standard_error")}
        chart.data[results.case.name] = _nodal_columns(results, fields)
    return chart


def deviations(finest: Sequence[CaseResults], plane: Plane) -> Chart:
    rasters, (suffix, where) = plane.rasters(finest), plane.words
    figure, axes = _grid(rasters[0], len(plane.through), len(finest))
    caption = f"Each component's standard deviation over samples and stationary steps{where}."
    chart = Chart(f"standard-deviation{suffix}", caption, figure)
    for column, results, raster in zip(axes.T, finest, rasters, strict=True):
        deviation = np.sqrt(results[f"{VELOCITY}/variance"])
        images = raster(deviation)
        for panel, image, name in zip(column, images, VELOCITIES, strict=False):
            painted = _paint(panel, raster, image, np.nan_to_num(images).max(), "cividis")
            _draw_walls(panel, raster, results)
            panel.set_title(style.title(results, f"{name}: "))
        _colour_bar(painted, column, "standard deviation")
        chart.data[results.case.name] = _nodal_columns(results, {"standard_deviation": deviation})
    return chart
