"""Find the faults of a mesh that a user brings, and say where they are.

A mesh is refused if its cells are flat, overlap, or fall into separate pieces. `seams` only finds
its fault, since a job may declare a seam to be a thin wall.
"""

from collections.abc import Iterable

import numpy as np

from ergoflow.mesh.simplicial import MAX_CELLS, Mesh, barycentric_gradients, label_rows, volumes


class MeshError(Exception):
    """A fault of a mesh. The message gives only the cause, and the caller adds file and key."""


class RegionError(MeshError):
    """A fault that `mesh.regions` can mend: it is not clear which cells hold fluid."""


def show_point(point: Iterable[float]) -> str:
    """Return a point as text for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def show_facet(mesh: Mesh, facets: np.ndarray) -> str:
    """Return the centre of the first of these facets [facet, vertex] as text for a message."""
    return show_point(mesh.points[facets[0]].mean(axis=0))


def check_coordinates(points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse too many cells, coordinates that are not finite, and triangles off a plane.

    The points have three coordinates, as a file gives them even for a plane mesh.
    """
    if len(cells) > MAX_CELLS:
        raise MeshError(f"{len(cells):,} cells are more than the limit of {MAX_CELLS:,}")
    used = points[np.unique(cells)]
    if not np.isfinite(used).all():
        raise MeshError("a node's coordinate is not finite")
    dimension, extent = cells.shape[1] - 1, np.ptp(used, axis=0)
    if dimension == 2 and extent[2] > 1e-9 * extent.max():
        cure = _turn_into_plane(used) or (
            "for three dimensions, mesh with gmsh -3 and add a Physical Volume"
        )
        raise MeshError(f"the triangles do not lie in a plane z = constant; {cure}")


def _turn_into_plane(points: np.ndarray) -> str | None:
    """Return how to turn these points into a plane z = constant, or None if they are not plane."""
    _, spreads, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if spreads[2] > 1e-6 * spreads[0]:
        return None
    normal = directions[2] * np.sign(directions[2, np.abs(directions[2]).argmax()])
    axis = np.cross(normal, [0, 0, 1])
    angle = np.arctan2(np.linalg.norm(axis), normal[2])
    along = ", ".join(f"{x:.12g}" for x in (axis / np.linalg.norm(axis)).round(12) + 0)
    turn = "Pi/2" if abs(angle - np.pi / 2) < 1e-12 else f"{angle:.12g}"
    return (
        f"they lie in the plane with the normal {show_point(normal.round(9) + 0)}, so draw the "
        f"geometry in x and y, or turn it with Rotate {{{{{along}}}, {{0, 0, 0}}, {turn}}} "
        "{ Surface{:}; }"
    )


def check_cells(mesh: Mesh) -> None:
    """Refuse cells that are flat, that overlap, or that fall into separate pieces."""
    diameters = np.ptp(mesh.corners, axis=1).max(axis=1)
    flat = volumes(mesh.corners) <= 1e-12 * diameters**mesh.dimension
    if flat.any():
        corners = ", ".join(map(show_point, mesh.corners[flat.argmax()]))
        size = "area" if mesh.dimension == 2 else "volume"
        raise MeshError(f"the cell with corners {corners} is degenerate: it has no {size}")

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
    """Return the mask of the boundary facets at which cells meet without sharing their nodes.

    Behind such a facet lies another cell, at `reach` times the height of the facet's own cell.
    """
    from scipy.spatial import KDTree

    cells, opposite = mesh.boundary
    corners, facets = mesh.corners[cells], mesh.facets[cells, opposite]
    # Look a little off the centres, which often lie on vertices of the seam's other face.
    weights = np.sqrt(np.arange(2, mesh.dimension + 2))
    centres = weights / weights.sum() @ mesh.points[facets]
    heights = centres - mesh.corners[cells, opposite]
    behind = centres + reach * heights
    _, near = KDTree(centres).query(behind, k=min(8, len(cells)))
    offsets = behind[:, None] - corners.mean(axis=1)[near]
    barycentric = np.einsum("fkia,fka->fki", barycentric_gradients(corners)[near], offsets)
    overlap = (barycentric.min(axis=2) + 1 / (mesh.dimension + 1) > -1e-9).any(axis=1)

    # The two faces of a coarse curved seam may lie further apart than that. Such a seam shows only
    # by its ends, where two vertices coincide. The two closest to a vertex include itself.
    vertices = np.unique(facets)
    closest = vertices[KDTree(mesh.points[vertices]).query(mesh.points[facets], k=2)[1]]
    gaps = np.linalg.norm(np.diff(mesh.points[closest], axis=2), axis=3)[..., 0]
    doubled = gaps < 1e-7 * np.linalg.norm(heights, axis=1, keepdims=True)
    unexplained = doubled & ~np.isin(closest, facets[overlap]).any(axis=2)
    found = np.zeros(mesh.cells.shape, dtype=bool)
    found[cells, opposite] = overlap | unexplained.any(axis=1)
    return found
