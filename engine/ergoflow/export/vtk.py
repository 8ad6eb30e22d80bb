"""Write results for ParaView: fields on cells of their own degree, and particles as points.

A .vtu file holds one time. A .pvd file lists such files with their times, and is the one to open.
VTK's Lagrange cells show a quadratic or higher field exactly, with no refinement of the mesh.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from ergoflow.ensemble.block import NOISE_FREE
from ergoflow.errors import writing
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import Nodes, Polynomials
from ergoflow.store.results import CaseResults, Results

CELL_TYPES = {2: "VTK_LAGRANGE_TRIANGLE", 3: "VTK_LAGRANGE_TETRAHEDRON"}
# VTK numbers a tetrahedron's edges and faces so. A triangle has the first three edges.
EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
FACES = ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1))

NodalFields = Mapping[str, np.ndarray]  # on the nodes of the results


def vtk_order(corners: int, degree: int) -> np.ndarray:
    """Return the multi-indices of a simplex's nodes, [node, corner], in VTK's order.

    That order is vertices, edges, faces, and then the inner nodes as a smaller simplex.
    """
    if degree <= 0:
        return np.zeros((int(degree == 0), corners), dtype=int)
    unit, along = np.eye(corners, dtype=int), np.arange(1, degree)[:, None]
    parts = [degree * unit]
    parts += [(degree - along) * unit[a] + along * unit[b] for a, b in EDGES[: 3 * corners - 6]]
    if corners == 4:
        parts += [(vtk_order(3, degree - 3) + 1) @ unit[list(face)] for face in FACES]
    return np.vstack([*parts, vtk_order(corners, degree - corners) + 1])


class LagrangeCells:
    """These are VTK's cells for one grid, of a degree that holds both velocity and pressure."""

    def __init__(self, grid: Grid) -> None:
        mesh, pressure = grid.mesh, grid.pressure_nodes
        self._spaces = {"velocity": grid.velocity_nodes, "pressure": pressure}
        # A discontinuous pressure needs each cell to have nodes of its own.
        continuous = len(pressure) < pressure.cells.size
        self._nodes = nodes = Nodes.on(mesh, Polynomials(grid.velocity_nodes.degree, continuous))
        number = {tuple(alpha): k for k, alpha in enumerate(nodes.multi_index)}
        order = vtk_order(mesh.dimension + 1, nodes.degree)
        # VTK wants positive volumes, so a cell of the other orientation has two corners swapped.
        mirrored = order[:, [1, 0, *range(2, mesh.dimension + 1)]]
        choices = [nodes.cells[:, [number[tuple(a)] for a in o]] for o in (order, mirrored)]
        positive = np.linalg.det(mesh.corners[:, 1:] - mesh.corners[:, :1]) > 0
        self._cells = [(CELL_TYPES[mesh.dimension], np.where(positive[:, None], *choices))]

    def _resampled(self, name: str, field: np.ndarray) -> np.ndarray:
        """Evaluate the "velocity" or the "pressure", given on its own nodes, at those of VTK."""
        space, nodes = self._spaces[name], self._nodes
        basis = space.basis(nodes.multi_index / nodes.degree)
        values = np.zeros((len(nodes), *field.shape[1:]))
        values[nodes.cells] = np.einsum("nk,ck...->cn...", basis, field[space.cells])
        return _padded_to_3d(values) if values.ndim == 2 else values

    def with_fields(self, fields: NodalFields) -> meshio.Mesh:
        """Return the cells with these fields, whose names start with "velocity" or "pressure"."""
        data = {name: self._resampled(name.partition("_")[0], f) for name, f in fields.items()}
        return meshio.Mesh(_padded_to_3d(self._nodes.points), self._cells, data)


def _padded_to_3d(vectors: np.ndarray) -> np.ndarray:
    """Add a zero third component to vectors in the plane, since VTK needs three."""
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _write_series(frames: Iterable[tuple[float, meshio.Mesh]], path: Path, stem: str) -> Path:
    """Write the frames as STEM-K.vtu, and at `path` the file that lists them with their times."""
    (path.parent / stem).parent.mkdir(parents=True, exist_ok=True)
    series = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(series, "Collection")
    for k, (time, mesh) in enumerate(frames):
        mesh.write(path.parent / f"{stem}-{k}.vtu")
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=f"{stem}-{k}.vtu")
    ElementTree.ElementTree(series).write(path, xml_declaration=True)
    return path


def _statistics(results: CaseResults, times: str, *more: str) -> NodalFields:
    """Return the fields' mean, variance, noise-free value and any more, by their names in VTK."""
    return {
        f"{name}_{statistic}": results.field(name, statistic, times)
        for name in ("velocity", "pressure")
        for statistic in ("mean", "variance", "deterministic", *more)
    }


def _particles(results: CaseResults) -> Iterator[tuple[float, meshio.Mesh]]:
    """Yield the kept paths' particles at each snapshot, with the noise-free run as sample −1."""
    samples, paths = results.kept_samples, results.outputs["particle_position"].values
    if np.isfinite(noise_free := results.deterministic_outputs["particle_position"]).all():
        samples, paths = np.append(NOISE_FREE, samples), np.concatenate([noise_free[None], paths])
    count = paths.shape[2]
    data = {
        "sample": np.repeat(samples, count),
        "particle": np.tile(np.arange(count), len(samples)),
        "colour": np.tile(results.published["particle_colour"], len(samples)),
    }
    for k, time in enumerate(results.snapshot_times if len(samples) else ()):
        points = _padded_to_3d(np.concatenate(paths[:, k]))
        yield time, meshio.Mesh(points, [("vertex", np.arange(len(points))[:, None])], data)


def write_vtk(results: Results, folder: Path) -> Iterator[Path]:
    """Write each case's snapshots, stationary fields and particles. Yield the files to open."""
    cells_of = functools.cache(LagrangeCells)
    with writing(folder):
        for case in results.cases:
            name, cells = case.case.name, cells_of(case.grid)
            snapshots = _statistics(case, "snapshots").items()
            frames = (
                (time, cells.with_fields({field: values[k] for field, values in snapshots}))
                for k, time in enumerate(case.snapshot_times)
            )
            yield _write_series(frames, folder / f"{name}.pvd", f"{name}/snapshot")
            stationary = folder / f"{name}-stationary.vtu"
            cells.with_fields(_statistics(case, "stationary", "standard_error")).write(stationary)
            yield stationary
            if results.settings.observe.particles:
                path = folder / f"{name}-particles.pvd"
                yield _write_series(_particles(case), path, f"{name}/particles")


def write_sample(
    frames: Iterable[tuple[float, NodalFields]], grid: Grid, folder: Path, name: str
) -> Path:
    """Write the fields of one sample over time, and return the file to open."""
    cells = LagrangeCells(grid)
    with writing(folder):
        meshes = ((time, cells.with_fields(fields)) for time, fields in frames)
        return _write_series(meshes, folder / f"{name}.pvd", f"{name}/frame")
