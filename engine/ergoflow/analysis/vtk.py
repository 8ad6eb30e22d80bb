"""Export the fields for ParaView, as VTK's Lagrange cells of the velocity's own degree."""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.runs import Run
from ergoflow.analysis.vtk_particles import write_particles
from ergoflow.errors import writing
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import Nodes, Polynomials

CELL_TYPES = {2: "VTK_LAGRANGE_TRIANGLE", 3: "VTK_LAGRANGE_TETRAHEDRON"}
EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
FACES = ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1))

Fields = Mapping[str, np.ndarray]  # on the nodes of the results
Frames = Iterable[tuple[float, Fields]]


def vtk_order(corners: int, degree: int) -> np.ndarray:
    """The nodes' multi-indices: vertices, edges, faces, and then the inside in the same way."""
    if degree <= 0:
        return np.zeros((int(degree == 0), corners), dtype=int)
    unit, along = np.eye(corners, dtype=int), np.arange(1, degree)[:, None]
    parts = [degree * unit]
    parts += [(degree - along) * unit[a] + along * unit[b] for a, b in EDGES[: 3 * corners - 6]]
    if corners == 4:
        parts += [(vtk_order(3, degree - 3) + 1) @ unit[list(face)] for face in FACES]
    return np.vstack([*parts, vtk_order(corners, degree - corners) + 1])


class LagrangeCells:
    """Nodes on which both the velocity and the pressure are polynomials of VTK's."""

    def __init__(self, grid: Grid) -> None:
        mesh, pressure = grid.mesh, grid.pressure_nodes
        self._spaces = {"velocity": grid.velocity_nodes, "pressure": pressure}
        continuous = len(pressure) < pressure.cells.size
        self._nodes = nodes = Nodes.on(mesh, Polynomials(grid.velocity_nodes.degree, continuous))
        number = {tuple(alpha): k for k, alpha in enumerate(nodes.multi_index)}
        order = vtk_order(mesh.dimension + 1, nodes.degree)
        mirrored = order[:, [1, 0, *range(2, mesh.dimension + 1)]]
        turns = [nodes.cells[:, [number[tuple(alpha)] for alpha in o]] for o in (order, mirrored)]
        positive = np.linalg.det(mesh.corners[:, 1:] - mesh.corners[:, :1]) > 0
        self._cells = [(CELL_TYPES[mesh.dimension], np.where(positive[:, None], *turns))]

    def _resampled(self, name: str, field: np.ndarray) -> np.ndarray:
        space, nodes = self._spaces[name], self._nodes
        basis = space.basis(nodes.multi_index / nodes.degree)
        values = np.zeros((len(nodes), *field.shape[1:]))
        values[nodes.cells] = np.einsum("nk,ck...->cn...", basis, field[space.cells])
        return _in_space(values) if values.ndim == 2 else values

    def write(self, path: Path, fields: Fields) -> None:
        """Each field's name starts with velocity or pressure."""
        data = {name: self._resampled(name.partition("_")[0], f) for name, f in fields.items()}
        meshio.Mesh(_in_space(self._nodes.points), self._cells, data).write(path)

    def write_series(self, frames: Frames, folder: Path, name: str, stem: str) -> Path:
        """Gives the file that lists the frames with their times."""
        (folder / name).mkdir(parents=True, exist_ok=True)
        series = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(series, "Collection")
        for k, (time, fields) in enumerate(frames):
            file = f"{name}/{stem}-{k}.vtu"
            self.write(folder / file, fields)
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
        ElementTree.ElementTree(series).write(folder / f"{name}.pvd", xml_declaration=True)
        return folder / f"{name}.pvd"


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _statistics(results: CaseResults, group: str, *more: str) -> Fields:
    return {
        f"{name}_{statistic}": results[f"fields/{group}/{name}/{statistic}"]
        for name in ("velocity", "pressure")
        for statistic in ("mean", "variance", "deterministic", *more)
    }


def write_vtk(run: Run, folder: Path) -> list[Path]:
    """Gives the files to open: for each case, a time series and the stationary fields."""
    cells_of, written = functools.cache(LagrangeCells), []
    with writing(folder):
        for results in run.cases:
            name, cells = results.case.name, cells_of(results.grid)
            snapshots = _statistics(results, "snapshots")
            frames = [
                (time, {field: values[k] for field, values in snapshots.items()})
                for k, time in enumerate(results["fields/snapshots/snapshot_time"].tolist())
            ]
            written.append(cells.write_series(frames, folder, name, "snapshot"))
            written.append(folder / f"{name}-stationary.vtu")
            cells.write(written[-1], _statistics(results, "stationary", "standard_error"))
            if run.ledger.settings.observe.particles:
                written.append(write_particles(results, folder))
    return written


def write_sample(frames: Frames, grid: Grid, folder: Path, name: str) -> Path:
    with writing(folder):
        return LagrangeCells(grid).write_series(frames, folder, name, "frame")
