"""The picture of a run's mesh, with a colour for each side that the job names, and its probes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ergoflow.job.formula import COORDINATES
from ergoflow.job.schema import Settings
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients
from ergoflow.report.figures import COLOURS, Chart, new_figure, wrapped
from ergoflow.store.results import Results

SIDE_COLOURS = COLOURS[:-1]  # the last is black, as the walls are
WALL, PERIODIC = "black", "0.55"
MOST_VECTOR_CELLS = 5_000  # a larger mesh is drawn as pixels in the PDF too
MOST_NUMBERED = 12  # probes
ELEVATION, AZIMUTH = 22, 32  # of the view of a three-dimensional mesh, in degrees

Sides = list[tuple[str, str, np.ndarray]]  # each with its label, its colour and its facet mask


def _sides(settings: Settings, mesh: Mesh) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield the walls, the periodic sides and the named ones. A later one covers an earlier one."""
    names = dict.fromkeys([*settings.boundary, *settings.observe.loaded_sides])
    named = [name for name in names if name in mesh.sides]
    walls = np.zeros_like(mesh.joined)
    walls[mesh.walls] = True
    yield "wall at rest", WALL, walls & ~mesh.covered(named)
    yield "periodic", PERIODIC, mesh.joined
    if len(named) > len(SIDE_COLOURS):
        yield "sides that the job names", SIDE_COLOURS[0], mesh.covered(named)
        return
    for name, colour in zip(named, SIDE_COLOURS, strict=False):
        yield wrapped(f"side {name}"), colour, mesh.covered([name])


def _draw_plane(mesh: Mesh, sides: Sides) -> Figure:
    """Draw the triangles, and the sides over them."""
    across, up = np.ptp(mesh.points, axis=0)
    width = 3.5 if across < 2.5 * up else 7.5
    figure = new_figure(width, np.clip((width - 0.7) * up / across, 0.5, 2.8) + 0.9)
    axes = figure.subplots()
    thickness = np.clip(15 / len(mesh.cells) ** 0.5, 0.1, 0.5)
    edges = axes.triplot(*mesh.points.T, mesh.cells, color="0.45", lw=thickness)[0]
    edges.set_rasterized(len(mesh.cells) > MOST_VECTOR_CELLS)
    for label, colour, mask in sides:
        segments = list(mesh.points[mesh.facets[mask]])
        lines = LineCollection(segments, color=colour, lw=2, capstyle="round", zorder=3)
        axes.add_collection(lines).set_label(label)
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.margins(0.02)
    axes.spines[:].set_visible(False)  # They would pass for walls.
    return figure


def _draw_space(mesh: Mesh, sides: Sides) -> Figure:
    """Draw the facets of the sides. Those that would hide the fluid are translucent."""
    figure = new_figure(4.4, 4.2)
    axes = figure.add_subplot(projection="3d", proj_type="ortho", computed_zorder=False)
    axes.view_init(ELEVATION, AZIMUTH, vertical_axis="y")
    colours = np.zeros((*mesh.cells.shape, 4))
    for label, colour, mask in sides:
        colours[mask] = paint = to_rgba("0.85" if colour == WALL else colour)
        axes.plot([], [], [], "s", ms=7, color=paint, label=label)
    cells, corners = colours[..., 3].nonzero()
    inward = barycentric_gradients(mesh.corners[cells])[np.arange(len(cells)), corners]
    up, round_about = np.radians([ELEVATION, AZIMUTH])
    eye = np.array([np.sin(round_about), np.tan(up), np.cos(round_about)])
    faces, in_front = colours[cells, corners], inward @ eye < 0
    faces[:, 3] = np.where(in_front, 0.25, 0.8)
    edges = np.where(in_front[:, None], to_rgba("0.3", 0.25), to_rgba("0.3"))
    triangles = mesh.points[mesh.facets[cells, corners]]
    surface = Poly3DCollection(triangles, facecolors=faces, edgecolors=edges, linewidths=0.3)
    surface.set_rasterized(len(triangles) > MOST_VECTOR_CELLS)
    axes.add_collection3d(surface)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    for k, axis in enumerate((axes.xaxis, axes.yaxis, axes.zaxis)):
        name = COORDINATES[k]
        axes.set(**{f"{name}lim": (low[k], high[k]), f"{name}label": name})
        # The last ticks of x and z would meet in one corner.
        axis.set_major_locator(MaxNLocator(2, prune="upper" if name == "z" else None))
        axis.labelpad = 10
        axis.pane.set_visible(False)
    axes.set_box_aspect(high - low, zoom=0.85)
    axes.grid(False)
    return figure


def mesh_chart(run: Results) -> Chart:
    """Draw the first mesh, and say how large the finest is."""
    mesh, probes = run.first_mesh, np.array(run.settings.observe.probes)
    sides = [side for side in _sides(run.settings, mesh) if side[-1].any()]
    figure = (_draw_plane if mesh.dimension == 2 else _draw_space)(mesh, sides)
    axes: Any = figure.axes[0]  # whose methods take two coordinates, or three
    if len(probes):
        axes.plot(*probes.T, "X", color="black", mec="white", ms=7, zorder=4, label="probe")
    for k, probe in enumerate(probes if 1 < len(probes) <= MOST_NUMBERED else ()):
        axes.text(*probe, f"  {k}", zorder=4)

    counts = sorted({len(results.grid.mesh.cells) for results in run.cases})
    cells = f"{len(mesh.cells):,} {'triangles' if mesh.dimension == 2 else 'tetrahedra'}"
    if len(counts) > 1:
        caption = f"The coarsest mesh, of {cells}. The finest has {counts[-1]:,}."
    elif counts[0] > len(mesh.cells):
        caption = f"The mesh of {cells}, which is refined to {counts[0]:,}."
    else:
        caption = f"The mesh, of {cells}."
    if run.wall_error and not run.polygonal and counts[-1] > len(mesh.cells):
        caption += " Refinement follows the curved wall."
    return Chart("mesh", caption, figure)
