"""Maps of the domain: the stationary velocity's streamlines and spread, and the particles.

A map shows a `Plane`: the whole of a two-dimensional domain, or a slice of a three-dimensional one.
A `Raster` evaluates the finite element fields at that plane's pixels, and paints them. The last
part of this file finds where the plane meets the boundary, to clip the pixels and draw the walls.
"""

from collections import defaultdict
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

from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.mesh.locating import Locator
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients
from ergoflow.report.figures import COLOURS, WIDE_RATIO, Chart, a_few, labels, new_figure, origin
from ergoflow.store.results import CaseResults, Results

PIXELS = 200  # along each side of a square
SEEDS = 100  # streamlines start from so many points on each of four lines
PARTICLE_TIMES = 4  # the most snapshots that are drawn
LONGEST_LABEL = 30  # characters on one line over a panel
FLOWS = {
    "deterministic": "without noise",
    "mean": "mean with noise",
}  # the label of each stored field


@dataclass(frozen=True, eq=False)
class Plane:
    """This is the plane that a map shows. It spans two axes, and goes through a point."""

    axes: list[int]
    through: np.ndarray
    free_sides: Sequence[str]  # these are not drawn as walls
    suffix: str = ""  # for a slice, what the name of a file ends in
    where: str = ""  # and what its caption ends in


def planes(results: Results) -> list[Plane]:
    """Return the whole of a plane mesh, or three slices through the first probe or the centre."""
    probes, free_sides = results.settings.observe.probes, results.settings.free_sides
    through = np.array(probes[0]) if probes else _centre(results.cases[0].grid.mesh)
    if len(through) == 2:
        return [Plane([0, 1], through, free_sides)]
    slices = zip(([0, 1], [0, 2], [2, 1]), "zyx", through[::-1], strict=True)
    return [
        Plane(axes, through, free_sides, f"-{across}", f", in the slice {across} = {at:g}")
        for axes, across, at in slices
    ]


def _centre(mesh: Mesh) -> np.ndarray:
    return (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2


class Raster:
    """A raster is the pixels of a plane, each located in the mesh of one case."""

    def __init__(self, results: CaseResults, plane: Plane) -> None:
        mesh, nodes, axes = results.grid.mesh, results.grid.velocity_nodes, plane.axes
        self._plane = plane
        self._low, high = mesh.points.min(axis=0)[axes], mesh.points.max(axis=0)[axes]
        self.extent = extent = high - self._low
        shape = np.clip(PIXELS * np.sqrt(extent / extent[::-1]), 50, 4 * PIXELS).astype(int)
        self._x, self._y = map(np.linspace, self._low, high, shape)
        points = np.tile(plane.through.astype(float), (shape.prod(), 1))
        points[:, axes] = np.stack(np.meshgrid(self._x, self._y), axis=2).reshape(-1, 2)
        cells, barycentric = Locator(mesh)(points)
        self._inside = cells >= 0
        self._evaluation = nodes.evaluation(cells[self._inside], barycentric[self._inside])
        self._outline = outline(mesh, axes, plane.through)
        cut, ends, _ = _cut_boundary(mesh, axes, plane.through)
        is_open = (mesh.joined | mesh.covered(plane.free_sides))[mesh.boundary]
        self._walls = ends[~is_open[cut]][..., axes]  # [segment, end, axis]

    def images(self, field: np.ndarray) -> np.ndarray:
        """Turn a field [node, component] into images [component, y, x], NaN outside the mesh."""
        pixels = np.full((field.shape[1], len(self._inside)), np.nan)
        pixels[:, self._inside] = (self._evaluation @ field).T
        return pixels.reshape(-1, len(self._y), len(self._x))

    def paint(self, axes: Axes, label: str, image: np.ndarray, top: float, cmap: str) -> AxesImage:
        """Fill a panel with an image on a colour scale from 0 to `top`, and draw the walls."""
        across, up = (COORDINATES[axis] for axis in self._plane.axes)
        axes.set(xlabel=across, ylabel=up, title=label)
        # The colours run on past the walls, and the mesh's own outline cuts them off.
        _, nearest = distance_transform_edt(np.isnan(image), return_indices=True)
        filled, box = image[tuple(nearest)], (self._x[0], self._x[-1], self._y[0], self._y[-1])
        painted = axes.imshow(filled, cmap, vmin=0, vmax=top or 1, origin="lower", extent=box)
        loops = (Path(loop, closed=True) for loop in self._outline)
        painted.set_clip_path(Path.make_compound_path(*loops), axes.transData)
        walls = LineCollection(list(self._walls), color="black", lw=1.4, capstyle="round", zorder=3)
        walls.set(clip_on=False, in_layout=False)
        axes.add_collection(walls, autolim=False)
        axes.spines[:].set_visible(False)  # They would pass for walls.
        return painted

    def draw_streamlines(self, axes: Axes, velocity: np.ndarray) -> None:
        """Draw the streamlines of a velocity [component, y, x] whose top speed is about one."""
        x, y, (u, v) = self._x, self._y, np.ma.masked_invalid(velocity[self._plane.axes])
        if np.hypot(u, v).filled(0).max() > 1e-9:
            density = 1.5 * (len(x) / len(y)) ** np.array([0.5, -0.5])
            lines: dict[str, Any] = {"color": "white", "linewidth": 0.45, "arrowsize": 0.5}
            lines |= {"minlength": 0.05, "start_points": self._seeds()}
            axes.streamplot(x, y, u, v, tuple(density), **lines)
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]])  # The lines may overshoot the domain.

    def _seeds(self) -> np.ndarray:
        """Return where streamlines start: on the diagonals, and on two lines through the probe.

        The ends of each line come first, so that the small eddies in the corners are drawn.
        """
        s = (np.arange(SEEDS) + 0.5) / SEEDS
        s = s[np.argsort(-np.abs(s - 0.5), kind="stable")]
        probe = self._plane.through[self._plane.axes]
        a, b = np.clip((probe - self._low) / self.extent, 1e-6, 1 - 1e-6)
        lines = [(np.full(SEEDS, a), s), (s, s), (s, 1 - s), (s, np.full(SEEDS, b))]
        return self._low + self.extent * np.concatenate([np.column_stack(line) for line in lines])


def _joined(*parts: str) -> str:
    """Return a panel's label from those of its row and of its column, which may be empty."""
    fits = sum(map(len, parts)) <= LONGEST_LABEL
    return (", " if fits else "\n").join(filter(None, parts))


def streamlines(cases: Sequence[CaseResults], plane: Plane) -> Chart:
    """Draw the streamlines and the speed of the noise-free flow, and below them of the mean one."""
    rasters = [Raster(results, plane) for results in cases]
    flows = FLOWS if cases[0].noisy else {"mean": ""}
    images = [
        [raster.images(results.field("velocity", name)) for name in flows]
        for results, raster in zip(cases, rasters, strict=True)
    ]
    speeds = [np.linalg.norm(pair, axis=1) for pair in images]
    tops = np.array([np.nan_to_num(pair).max(axis=(1, 2)) for pair in speeds])  # [case, flow]
    # The two flows of a case share a colour scale, unless their energies are far apart.
    apart = bool((tops.max(axis=1) ** 2 > WIDE_RATIO * tops.min(axis=1) ** 2).any())
    if not apart:
        tops[:] = tops.max(axis=1, keepdims=True)
    figure, axes = _map_panels(rasters[0], len(flows), len(cases), bars=2 if apart else 1)
    caption = f"Streamlines and speed of the stationary mean velocity{plane.where}."
    caption += " Each panel has its own colour scale." if apart else ""
    chart = Chart(f"streamlines{plane.suffix}", f"{caption} {origin(cases)}", figure)
    for k, (results, place) in enumerate(zip(cases, labels(cases), strict=True)):
        for row, (panel, flow) in enumerate(zip(axes[:, k], flows.values(), strict=True)):
            label = _joined(flow, place)
            painted = rasters[k].paint(panel, label, speeds[k][row], tops[k, row], "viridis")
            rasters[k].draw_streamlines(panel, images[k][row] / (tops[k, row] or 1))
            if apart or row == len(flows) - 1:
                _colour_bar(painted, [panel] if apart else axes[:, k], "speed")
        fields = {name: results.field("velocity", name) for name in (*FLOWS, "standard_error")}
        chart.data[results.case.name] = _nodal_columns(results, fields)
    return chart


def deviations(cases: Sequence[CaseResults], plane: Plane) -> Chart:
    """Draw the standard deviation of each component of the velocity, in a row of its own."""
    rasters = [Raster(results, plane) for results in cases]
    figure, axes = _map_panels(rasters[0], len(plane.through), len(cases))
    caption = f"The stationary standard deviation of each component of the velocity{plane.where}."
    chart = Chart(f"standard-deviation{plane.suffix}", f"{caption} {origin(cases)}", figure)
    for column, results, raster, place in zip(axes.T, cases, rasters, labels(cases), strict=True):
        deviation = np.sqrt(results.field("velocity", "variance"))
        images = raster.images(deviation)
        for panel, image, name in zip(column, images, VELOCITIES, strict=False):
            label, top = _joined(f"component {name}", place), np.nan_to_num(images).max()
            painted = raster.paint(panel, label, image, top, "cividis")
        _colour_bar(painted, column, "standard deviation")
        chart.data[results.case.name] = _nodal_columns(results, {"standard_deviation": deviation})
    return chart


def _map_panels(raster: Raster, rows: int, columns: int, bars: int = 1) -> tuple[Figure, Any]:
    """Make a figure with room for so many rows of colour bars, and its panels [row, column].

    A lone column is laid on its side, unless its maps are wide.
    """
    aspect = raster.extent[1] / raster.extent[0]
    if columns == 1 < rows and aspect >= 0.6:
        figure, axes = _map_panels(raster, 1, rows)
        return figure, axes.T
    width = 9.9 / columns if aspect < 0.6 else 3.3
    height = np.clip((width - 0.6) * aspect, 0.6, 4.5) + 0.65
    figure = new_figure(width * columns, height * rows + 0.7 * bars)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _colour_bar(image: AxesImage, above: Sequence[Axes] | np.ndarray, label: str) -> None:
    """Put one colour bar under these panels."""
    placing: dict[str, Any] = {"location": "bottom", "shrink": 0.85, "pad": 0.02}
    # The bar should be as thick under a wide map, or a row of maps, as under a small one.
    placing["aspect"] = 9 * sum({p.bbox.x0: p.bbox.width / p.figure.dpi for p in above}.values())
    above[0].figure.colorbar(image, ax=list(above), ticks=MaxNLocator(4), label=label, **placing)


def _nodal_columns(results: CaseResults, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the columns of a map's CSV file: the nodes' coordinates, and the fields there."""
    columns = dict(zip(COORDINATES, results.grid.velocity_nodes.points.T, strict=False))
    for name, field in fields.items():
        columns |= {f"{u}_{name}": values for u, values in zip(VELOCITIES, field.T, strict=False)}
    return columns


def particles(cases: Sequence[CaseResults]) -> Chart:
    """Draw the particles at a few snapshots, for each case's first kept path and noise-free run."""
    rows = []
    for results in cases:
        kept = results.outputs["particle_position"]
        if len(kept):
            rows.append((results, f"sample {kept.samples[0]}", kept.values[0]))
        rows.append((results, "without noise", results.deterministic_outputs["particle_position"]))
    mesh = cases[0].grid.mesh
    loops = outline(mesh, [0, 1], _centre(mesh))
    width, height = np.ptp(mesh.points, axis=0)[:2]
    most, inches = (PARTICLE_TIMES, 2.2) if height > width / 2 else (2, 4.4)
    shown = a_few(range(len(cases[0].snapshot_times)), most)
    tall = np.clip(inches * height / width, 0.6, 3.5) + 0.3
    figure = new_figure(max(inches * len(shown) + 0.6, 5.2), tall * len(rows) + 0.4)
    caption = "The particles at the snapshots, coloured by the half that they start in."
    caption += " They are seen along z." if mesh.dimension == 3 else ""
    chart = Chart("particles", f"{caption} {origin(cases)}", figure)
    places = dict(zip(cases, labels(cases), strict=True))
    grid = figure.subplots(len(rows), len(shown), squeeze=False)
    for axes, (results, label, path) in zip(grid, rows, strict=True):
        columns = {"colour": results.published["particle_colour"]}
        for panel, k in zip(axes, shown, strict=True):
            k = min(k, len(path) - 1)  # A coarser step may have merged two snapshots.
            time = results.snapshot_times[k]
            _draw_particles(panel, loops, path[k], columns["colour"])
            panel.set_title(f"t = {time:.4g}")
            columns |= {f"{x} at {time:g}": c for x, c in zip(COORDINATES, path[k].T, strict=False)}
        axes[0].set_ylabel(f"{label}\n{places[results]}".strip(), fontsize="small")
        chart.data[f"{results.case.name}-{label.replace(' ', '-')}"] = columns
    return chart


def _draw_particles(axes: Axes, loops: list, points: np.ndarray, colours: np.ndarray) -> None:
    """Draw the domain's outline and the particles, whose colour is −1 or 1 by where they began."""
    for loop in loops:
        axes.plot(*loop.T, color="black", lw=0.6)
    size = np.clip(3500 / len(points), 0.3, 16)
    for colour, half, paint, marker in zip((-1, 1), ("left", "right"), COLOURS, "o^", strict=False):
        x, y = points[colours == colour, :2].T
        label = f"started in the {half} half"
        axes.scatter(x, y, size, paint, marker=marker, lw=0, label=label, rasterized=True)
    axes.set(aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)


def outline(mesh: Mesh, axes: list[int], through: np.ndarray) -> list[np.ndarray]:
    """Return where a plane meets the boundary, as closed loops [point, axis].

    Each loop has the fluid on its left, so that a hole is left out when the loops clip an image.
    """
    cut, ends, edges = _cut_boundary(mesh, axes, through)
    cells, opposite = (index[cut] for index in mesh.boundary)
    inward = barycentric_gradients(mesh.corners[cells])[np.arange(len(cut)), opposite][:, axes]
    ends = ends[..., axes]
    along = ends[:, 1] - ends[:, 0]
    # This is the end, 0 or 1, from which each segment has the fluid on its left.
    firsts = (along[:, 0] * inward[:, 1] < along[:, 1] * inward[:, 0]).astype(int)
    onward = defaultdict(list)  # for an edge: where a segment starts on it, and the edge it ends on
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


def _cut_boundary(mesh: Mesh, axes: list[int], through: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut the boundary facets with a plane, which gives a segment for each facet that it meets.

    Return the facets' numbers, the segments' ends [segment, end, axis], and the mesh's edges that
    those lie on [segment, end, vertex]. Two segments join where they name the same edge. In two
    dimensions a segment is a whole facet, and the "edge" of an end is its vertex twice.
    """
    facets = mesh.facets[mesh.boundary]
    if mesh.dimension == 2:
        return np.arange(len(facets)), mesh.points[facets], np.stack([facets, facets], axis=2)
    across = 3 - sum(axes)
    height = mesh.points[:, across] - through[across]
    # Move the plane a little into the fluid, so that it lies in no wall and meets no vertex.
    height -= np.copysign(1e-7 * np.ptp(height), height.mean())
    edges = np.sort(facets[:, [(0, 1), (0, 2), (1, 2)]], axis=2)
    crossing = (height[edges[..., 0]] > 0) != (height[edges[..., 1]] > 0)
    edges = edges[crossing].reshape(-1, 2, 2)
    (a, b), (start, end) = np.moveaxis(height[edges], 2, 0), np.moveaxis(mesh.points[edges], 2, 0)
    ends = start + (a / (a - b))[..., None] * (end - start)
    return np.flatnonzero(crossing.any(axis=1)), ends, edges
