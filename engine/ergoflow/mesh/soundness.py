"""Find the faults of a mesh that a user brings."""

from collections.abc import Iterable

import numpy as np

from ergoflow.mesh.simplicial import MAX_CELLS, Mesh, barycentric_gradients, label_rows, volumes


class MeshError(Exception):
    """The cause alone; the caller knows the file."""


class RegionError(MeshError):
    """It is not clear which of a file's cells hold fluid."""


def show_point(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def check_points(points: np.ndarray, cells: np.ndarray) -> None:
    """The points have three columns, in a plane mesh too."""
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


def check_shape(mesh: Mesh) -> None:
    _check_cells(mesh)
    _check_neighbours(mesh)


def _check_cells(mesh: Mesh) -> None:
    diameters = np.ptp(mesh.corners, axis=1).max(axis=1)
    flat = volumes(mesh.corners) <= 1e-12 * diameters**mesh.dimension
    if flat.any():
        corners = ", ".join(map(show_point, mesh.corners[flat.argmax()]))
        size = "area" if mesh.dimension == 2 else "volume"
        raise MeshError(f"the cell with corners {corners} is degenerate: it has no {size}")


def _check_neighbours(mesh: Mesh) -> None:
    labels, (one, other) = mesh.facet_labels.ravel(), mesh.neighbours
    inward = barycentric_gradients(mesh.corners).reshape(-1, mesh.dimension)
    same_side = (inward[one] * inward[other]).sum(axis=1) > 0
    folded = same_side | (np.bincount(labels)[labels[one]] > 2)
    if folded.any():
        where = show_point(mesh.corners[one[folded.argmax()] // (mesh.dimension + 1)].mean(axis=0))
        raise MeshError(f"cells overlap near {where}")

    if (pieces := mesh.parts.max() + 1) > 1:
        doubled = label_rows(mesh.points).max() + 1 < len(mesh.points)
        hint = "; some nodes coincide, which Gmsh's Coherence mends" if doubled else ""
        raise MeshError(f"the mesh falls into {pieces} pieces that share no facet{hint}")


def seams(mesh: Mesh, reach: float) -> np.ndarray:
    """[cell, corner]: the boundary facets where cells meet without sharing their nodes.

    Such a facet has another's cell within `reach` times its own cell's height behind it.
    """
    from scipy.spatial import KDTree

    cells, opposite = mesh.boundary
    corners, facets = mesh.corners[cells], mesh.facets[cells, opposite]
    # A little off the centres, which often lie on vertices of the seam's other face.
    weights = np.sqrt(np.arange(2, mesh.dimension + 2))
    centres = weights / weights.sum() @ mesh.points[facets]
    heights = centres - mesh.corners[cells, opposite]
    behind = centres + reach * heights
    _, near = KDTree(centres).query(behind, k=min(8, len(cells)))
    offsets = behind[:, None] - corners.mean(axis=1)[near]
    barycentric = np.einsum("fkia,fka->fki", barycentric_gradients(corners)[near], offsets)
    overlap = (barycentric.min(axis=2) + 1 / (mesh.dimension + 1) > -1e-9).any(axis=1)

    # The two faces of a coarse curved seam may lie further apart, and show only by their ends.
    vertices = np.unique(facets)
    noise_free_runs = vertices[KDTree(mesh.points[vertices]).query(mesh.points[facets], k=2)[1]]
    gaps = np.linalg.norm(np.diff(mesh.points[noise_free_runs], axis=2), axis=3)[..., 0]
    doubled = gaps < 1e-7 * np.linalg.norm(heights, axis=1, keepdims=True)
    unexplained = doubled & ~np.isin(noise_free_runs, facets[overlap]).any(axis=2)
    found = np.zeros(mesh.cells.shape, dtype=bool)
    found[cells, opposite] = overlap | unexplained.any(axis=1)
    return found
