"""Find the faults of a mesh that a user brings."""

from collections.abc import Iterable

import numpy as np

from ergoflow.mesh.simplicial import MAX_CELLS, Mesh, barycentric_gradients, label_rows, volumes


class MeshError(Exception):
    """The cause alone; the caller knows the file."""


def show_point(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def sound_mesh(points: np.ndarray, cells: np.ndarray, sides: dict[str, np.ndarray]) -> Mesh:
    """The mesh of these cells, from points with three columns."""
    if len(cells) > MAX_CELLS:
        raise MeshError(f"{len(cells):,} cells are more than the limit of {MAX_CELLS:,}")
    used = points[np.unique(cells)]
    if not np.isfinite(used).all():
        raise MeshError("a node's coordinate is not finite")
    dimension, extent = cells.shape[1] - 1, np.ptp(used, axis=0)
    if dimension == 2 and extent[2] > 1e-9 * extent.max():
        raise MeshError(
            "the triangles do not lie in a plane z = constant; for three dimensions, "
            "mesh with gmsh -3 and add a Physical Volume"
        )
    mesh = Mesh(points[:, :dimension], cells, sides).canonical()
    _check_cells(mesh)
    _check_neighbours(mesh)
    return mesh


def _check_cells(mesh: Mesh) -> None:
    diameters = np.ptp(mesh.corners, axis=1).max(axis=1)
    flat = volumes(mesh.corners) <= 1e-12 * diameters**mesh.dimension
    if flat.any():
        corners = ", ".join(map(show_point, mesh.corners[flat.argmax()]))
        size = "area" if mesh.dimension == 2 else "volume"
        raise MeshError(f"the cell with corners {corners} is degenerate: it has no {size}")


def _check_neighbours(mesh: Mesh) -> None:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    labels = mesh.facet_labels.ravel()
    order = np.argsort(labels, kind="stable")
    shared = np.flatnonzero(np.diff(labels[order]) == 0)
    one, other = order[shared], order[shared + 1]
    cell, neighbour = one // (mesh.dimension + 1), other // (mesh.dimension + 1)

    inward = barycentric_gradients(mesh.corners).reshape(-1, mesh.dimension)
    same_side = (inward[one] * inward[other]).sum(axis=1) > 0
    folded = same_side | (np.bincount(labels)[labels[one]] > 2)
    if folded.any():
        where = show_point(mesh.corners[cell[folded.argmax()]].mean(axis=0))
        raise MeshError(f"cells overlap near {where}")

    graph = coo_array((np.ones(len(cell)), (cell, neighbour)), shape=(len(mesh.cells),) * 2)
    pieces, _ = connected_components(graph, directed=False)
    if pieces > 1:
        doubled = label_rows(mesh.points).max() + 1 < len(mesh.points)
        hint = "; some nodes coincide, which Gmsh's Coherence mends" if doubled else ""
        raise MeshError(f"the mesh falls into {pieces} pieces that share no facet{hint}")
