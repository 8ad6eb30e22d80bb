"""What a plane cuts from a mesh: fields as pixels, and the boundary as closed loops.

Maps of the domain: the stationary velocity's streamlines and spread, and the particles.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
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

from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.mesh.locating import Locator
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients
from ergoflow.report.figures import (
    COLOURS,
    WIDE_RATIO,
    Chart,
    a_few,
    legend_below,
    new_figure,
    title,
)
from ergoflow.store.results import CaseResults, Results

PIXELS = 200  # along each side of a square


class Raster:
    """A grid of pixels that spans two axes, through a point. Outside the mesh, values are NaN."""

    def __init__(
        self, mesh: Mesh, nodes: Nodes, axes: tuple[int, int], through: np.ndarray
    ) -> None:
        self.axes, self.through, spanned = axes, through, list(axes)
        self.outline = outline(mesh, spanned, through)
        low, high = mesh.points.min(axis=0)[spanned], mesh.points.max(axis=0)[spanned]
        extent = high - low
        shape = np.clip(PIXELS * np.sqrt(extent / extent[::-1]), 50, 4 * PIXELS).astype(int)
        self.x, self.y = map(np.linspace, low, high, shape)
        points = np.tile(through.astype(float), (shape.prod(), 1))
        points[:, spanned] = np.stack(np.meshgrid(self.x, self.y), axis=2).reshape(-1, 2)
        cells, barycentric = Locator(mesh)(points)
        self._inside = cells >= 0
        self._nodes = nodes.cells[cells[self._inside]]
        self._basis = nodes.basis(barycentric[self._inside])

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """Turn a field [node, component] into images [component, y, x]."""
        pixels = np.full((field.shape[1], len(self._inside)), np.nan)
        pixels[:, self._inside] = np.einsum("nk,nkc->cn", self._basis, field[self._nodes])
        return pixels.reshape(-1, len(self.y), len(self.x))


def _segments(mesh: Mesh, axes: list[int], through: np.ndarray) -> tuple[np.ndarray, ...]:
    """The boundary facets that the plane cuts, each cut's ends, and the edges that these lie on."""
    facets = mesh.facets[mesh.boundary]
    if mesh.dimension == 2:
        return np.arange(len(facets)), mesh.points[facets], np.stack([facets, facets], axis=2)
    across = 3 - sum(axes)
    height = mesh.points[:, across] - through[across]
    # A little into the fluid, so that the plane is no wall and meets no vertex.
    height -= np.copysign(1e-7 * np.ptp(height), height.mean())
    edges = np.sort(facets[:, [(0, 1), (0, 2), (1, 2)]], axis=2)
    crossing = (height[edges[..., 0]] > 0) != (height[edges[..., 1]] > 0)
    edges = edges[crossing].reshape(-1, 2, 2)
    (a, b), (start, end) = np.moveaxis(height[edges], 2, 0), np.moveaxis(mesh.points[edges], 2, 0)
    ends = start + (a / (a - b))[..., None] * (end - start)
    return np.flatnonzero(crossing.any(axis=1)), ends, edges


def walls(mesh: Mesh, free: Collection[str], axes: list[int], through: np.ndarray) -> np.ndarray:
    """The outline as [segment, end, axis], without the periodic sides and these free ones."""
    cut, ends, _ = _segments(mesh, axes, through)
    is_open = (mesh.joined | mesh.covered(free))[mesh.boundary]
    return ends[~is_open[cut]][..., axes]


def outline(mesh: Mesh, axes: list[int], through: np.ndarray) -> list[np.ndarray]:
    """The boundary as closed loops [point, axis], each with the fluid on its left."""
    cut, ends, edges = _segments(mesh, axes, through)
    cells, opposite = (index[cut] for index in mesh.boundary)
    inward = barycentric_gradients(mesh.corners[cells])[np.arange(len(cut)), opposite][:, axes]
    ends = ends[..., axes]
    along = ends[:, 1] - ends[:, 0]
    firsts = (along[:, 0] * inward[:, 1] < along[:, 1] * inward[:, 0]).astype(int)
    onward = defaultdict(list)
    for first, points, pair in zip(firsts, ends, edges.tolist(), strict=True):
        onward[tuple(pair[first])].append((points[first], tuple(pair[1 - first])))
    loops = []
    for edge in list(onward):
        loop = []
        while onward[edge]:
            point, edge = onward[edge].pop()
            loop.append(point)
        if loop:
            loops.append(np.array([*loop, loop[0]]))
    return loops


PARTICLE_TIMES = 4
SEEDS = 100  # on each of four lines
FLOWS = {"deterministic": "without noise", "mean": "mean"}


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane that a map shows. It spans two axes, and goes through a point."""

    axes: tuple[int, int]
    through: np.ndarray
    free_sides: Sequence[str]  # these are not drawn as walls

    @property
    def words(self) -> tuple[str, str]:
        """The end of a file's name, and that of a caption."""
        if len(self.through) == 2:
            return "", ""
        across = 3 - sum(self.axes)
        name = COORDINATES[across]
        return f"-{name}", f", in the slice {name} = {self.through[across]:g}"

    def rasters(self, cases: Sequence[CaseResults]) -> list[Raster]:
        grids = (results.grid for results in cases)
        return [Raster(g.mesh, g.velocity_nodes, self.axes, self.through) for g in grids]


def planes(results: Results) -> list[Plane]:
    """The whole of a plane mesh, or three slices through the first probe or else the centre."""
    points = results.cases[0].grid.mesh.points
    probes = results.settings.observe.probes
    through = np.array(probes[0]) if probes else (points.min(axis=0) + points.max(axis=0)) / 2
    spans = [(0, 1)] if len(through) == 2 else [(0, 1), (0, 2), (2, 1)]
    return [Plane(axes, through, results.settings.free_sides) for axes in spans]


def _grid(raster: Raster, rows: int, columns: int, bars: int = 1) -> tuple[Figure, np.ndarray]:
    """Make panels [row, column]. A lone column is laid on its side, unless its maps are wide."""
    aspect = np.ptp(raster.y) / np.ptp(raster.x)
    if columns == 1 < rows and aspect >= 0.6:
        figure, axes = _grid(raster, 1, rows)
        return figure, axes.T
    width = 9.9 / columns if aspect < 0.6 else 3.3
    height = np.clip((width - 0.6) * aspect, 0.6, 4.5) + 0.85
    figure = new_figure(width * columns, height * rows + 0.7 * bars)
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


def _draw_walls(axes: Axes, plane: Plane, results: CaseResults) -> None:
    segments = walls(results.grid.mesh, plane.free_sides, list(plane.axes), plane.through)
    lines = LineCollection(list(segments), color="black", lw=1.4, capstyle="round", zorder=3)
    lines.set(clip_on=False, in_layout=False)
    axes.add_collection(lines, autolim=False)
    axes.spines[:].set_visible(False)  # they would pass for walls


def _colour_bar(image: AxesImage, above: Sequence[Axes] | np.ndarray, label: str) -> None:
    placing: dict[str, Any] = {"location": "bottom", "shrink": 0.85, "pad": 0.02}
    placing |= {"ticks": MaxNLocator(4), "label": label}
    # As thick under a wide map or a row of maps as under a small one.
    placing["aspect"] = 9 * sum({p.bbox.x0: p.bbox.width / p.figure.dpi for p in above}.values())
    above[0].figure.colorbar(image, ax=list(above), **placing)


def _seeds(raster: Raster) -> np.ndarray:
    """The streamlines start on the diagonals and two lines through the probe, corners first."""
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
    """Draw the streamlines of a velocity [component, y, x] whose top speed is about one."""
    u, v = np.ma.masked_invalid(velocity[list(raster.axes)])
    if np.hypot(u, v).filled(0).max() > 1e-9:
        density = 1.5 * (len(raster.x) / len(raster.y)) ** np.array([0.5, -0.5])
        lines: dict[str, Any] = {"color": "white", "linewidth": 0.45, "arrowsize": 0.5}
        lines |= {"minlength": 0.05, "start_points": _seeds(raster)}
        axes.streamplot(raster.x, raster.y, u, v, tuple(density), **lines)
    axes.set(xlim=raster.x[[0, -1]], ylim=raster.y[[0, -1]])  # lines may overshoot


def streamlines(finest: Sequence[CaseResults], plane: Plane) -> Chart:
    rasters, (suffix, where) = plane.rasters(finest), plane.words
    flows = FLOWS if finest[0].noisy else {"mean": "without noise"}
    images = [
        [raster(results.field("velocity", name)) for name in flows]
        for results, raster in zip(finest, rasters, strict=True)
    ]
    speeds = [np.linalg.norm(pair, axis=1) for pair in images]
    tops = np.array([np.nan_to_num(pair).max(axis=(1, 2)) for pair in speeds])  # [case, flow]
    apart = bool((tops.max(axis=1) ** 2 > WIDE_RATIO * tops.min(axis=1) ** 2).any())  # as energies
    if not apart:
        tops[:] = tops.max(axis=1, keepdims=True)
    figure, axes = _grid(rasters[0], len(flows), len(finest), bars=2 if apart else 1)
    caption = f"Streamlines and speed of the velocity averaged over the stationary steps{where}."
    caption += " Each has its own scale." if apart else ""
    chart = Chart(f"streamlines{suffix}", caption, figure)
    for k, results in enumerate(finest):
        for row, (panel, label) in enumerate(zip(axes[:, k], flows.values(), strict=True)):
            painted = _paint(panel, rasters[k], speeds[k][row], tops[k, row], "viridis")
            _draw_walls(panel, plane, results)
            _stream(panel, rasters[k], images[k][row] / (tops[k, row] or 1))
            panel.set_title(title(results, f"{label}: "))
            if apart or row == len(flows) - 1:
                _colour_bar(painted, [panel] if apart else axes[:, k], "speed")
        fields = {name: results.field("velocity", name) for name in (*FLOWS, "standard_error")}
        chart.data[results.case.name] = _nodal_columns(results, fields)
    return chart


def deviations(finest: Sequence[CaseResults], plane: Plane) -> Chart:
    rasters, (suffix, where) = plane.rasters(finest), plane.words
    figure, axes = _grid(rasters[0], len(plane.through), len(finest))
    caption = f"Each component's standard deviation over samples and stationary steps{where}."
    chart = Chart(f"standard-deviation{suffix}", caption, figure)
    for column, results, raster in zip(axes.T, finest, rasters, strict=True):
        deviation = np.sqrt(results.field("velocity", "variance"))
        images = raster(deviation)
        for panel, image, name in zip(column, images, VELOCITIES, strict=False):
            painted = _paint(panel, raster, image, np.nan_to_num(images).max(), "cividis")
            _draw_walls(panel, plane, results)
            panel.set_title(title(results, f"{name}: "))
        _colour_bar(painted, column, "standard deviation")
        chart.data[results.case.name] = _nodal_columns(results, {"standard_deviation": deviation})
    return chart


def _draw_particles(
    axes: Axes, results: CaseResults, loops: list[np.ndarray], points: np.ndarray
) -> None:
    for loop in loops:
        axes.plot(*loop.T, color="black", lw=0.6)
    size = np.clip(3500 / len(points), 0.3, 16)
    for colour, half, paint, marker in zip((-1, 1), ("left", "right"), COLOURS, "o^", strict=False):
        x, y = points[results.published["particle_colour"] == colour, :2].T
        label = f"started in the {half} half"
        axes.scatter(x, y, size, paint, marker=marker, lw=0, label=label, rasterized=True)
    axes.set(aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)


def particles(finest: Sequence[CaseResults]) -> Chart:
    """Draw the particles at a few snapshots, for each case's first kept path and noise-free run."""
    rows = []
    for results in finest:
        kept = results.outputs["particle_position"]
        if len(kept):
            rows.append((results, f"sample {kept.samples[0]}", kept.values[0]))
        rows.append((results, "without noise", results.deterministic_outputs["particle_position"]))
    mesh = finest[0].grid.mesh
    loops = outline(mesh, [0, 1], (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2)
    width, height = np.ptp(mesh.points, axis=0)[:2]
    shown = a_few(range(len(finest[0].snapshot_times)), PARTICLE_TIMES if height > width / 2 else 2)
    inches = 2.2 if height > width / 2 else 4.4
    tall = np.clip(inches * height / width, 0.6, 3.5) + 0.3
    figure = new_figure(max(inches * len(shown) + 0.6, 5.2), tall * len(rows) + 0.4)
    caption = "The particles at the snapshots, coloured by the half that they start in."
    caption += " They are seen along z." if mesh.dimension == 3 else ""
    chart = Chart("particles", caption, figure)
    grid = figure.subplots(len(rows), len(shown), squeeze=False)
    for axes, (results, label, path) in zip(grid, rows, strict=True):
        columns = {"colour": results.published["particle_colour"]}
        for panel, k in zip(axes, shown, strict=True):
            k = min(k, len(path) - 1)  # a coarser step may have merged two snapshots
            time = results.snapshot_times[k]
            _draw_particles(panel, results, loops, path[k])
            panel.set_title(f"t = {time:.4g}")
            columns |= {f"{x} at {time:g}": c for x, c in zip(COORDINATES, path[k].T, strict=False)}
        axes[0].set_ylabel(f"{label}\n{title(results)}", fontsize="small")
        chart.data[f"{results.case.name}-{label.replace(' ', '-')}"] = columns
    legend_below(figure)
    return chart
