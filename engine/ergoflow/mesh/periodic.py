"""Make a mesh periodic, by joining facets of its boundary in pairs.

The pairs come from a Gmsh file, or are found by their coordinates. Both facets of a pair keep their
nodes, so fields are stored and drawn on the whole domain. Nodes that the pairs identify share the
unknowns of one of them, which is called their *master*.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, components, outward_normals, sorted_pairs
from ergoflow.mesh.soundness import MeshError, show_facet

TOLERANCE = 1e-6  # positions coincide if they differ by less than this share of a facet's size


def wrapped(mesh: Mesh) -> Mesh:
    """Return the mesh with all the pairs of its file joined."""
    if (rotated := is_rotated(mesh, mesh.pairs)).any():
        where = show_facet(mesh, mesh.pairs[rotated, 0])
        raise MeshError(f"the side at {where} is paired by a rotation; only a shift will do")
    return replace(mesh, wraps=True)


def wrapped_along(mesh: Mesh, axes: Collection[int]) -> Mesh:
    """Return the mesh joined across these axes and no others.

    The file's pairs are used where it has them. Other flat sides at the two ends of an axis are
    paired by their coordinates.
    """
    given, pairs = mesh.pairs, []
    for axis in axes:
        stated, (found, unmatched) = given[axes_of(mesh, given) == axis], _match_ends(mesh, axis)
        if not len(stated) and (len(unmatched) or not len(found)):
            cause = f"the mesh has no flat sides at both ends of {'xyz'[axis]}"
            if len(unmatched):
                where = show_facet(mesh, unmatched)
                cause = f"the side at {where} has no matching nodes across {'xyz'[axis]}"
            raise MeshError(f"{cause}; pair the sides with Gmsh's Periodic, and save as 4.1")
        pairs += [stated, found]
    return replace(mesh, periodic=sorted_pairs(np.concatenate(pairs)), wraps=True)


def periodic_masters(mesh: Mesh, nodes: Nodes) -> np.ndarray:
    """Return each node's master: the first of the nodes that the pairs identify it with."""
    one, other = (_facet_nodes(mesh, nodes, mesh.joined_pairs[:, k]).ravel() for k in (0, 1))
    labels = components(len(nodes), one, other)
    return np.unique(labels, return_index=True)[1][labels]


def _facet_nodes(mesh: Mesh, nodes: Nodes, facets: np.ndarray) -> np.ndarray:
    """Return the nodes on each facet, as [facet, node], in an order that follows its vertices.

    So the nodes of two facets correspond if their vertices do.
    """
    cells = mesh.find(facets) // (mesh.dimension + 1)
    on_facet = nodes.multi_index[nodes.multi_index[:, 0] == 0, 1:]
    corner_of_vertex = facets[:, :, None] == mesh.cells[cells][:, None]
    # A multi-index is looked up by the number that has its entries as digits.
    base = (nodes.degree + 1) ** np.arange(mesh.dimension + 1)
    codes, wanted = nodes.multi_index @ base, corner_of_vertex @ base @ on_facet.T
    order = codes.argsort()
    return nodes.cells[cells[:, None], order[np.searchsorted(codes[order], wanted)]]


def _tolerance(mesh: Mesh, facets: np.ndarray) -> float:
    """Return the distance below which two positions on these facets count as the same."""
    return TOLERANCE * np.ptp(mesh.points[facets], axis=1).max(initial=0)


def is_rotated(mesh: Mesh, pairs: np.ndarray) -> np.ndarray:
    """Return, for each pair, whether it takes more than a shift to map one facet to the other."""
    shifts = mesh.points[pairs[:, 1]] - mesh.points[pairs[:, 0]]
    return np.ptp(shifts, axis=1).max(axis=1) > _tolerance(mesh, pairs[:, 0])


def axes_of(mesh: Mesh, pairs: np.ndarray) -> np.ndarray:
    """Return, for each pair, the axis along which it is shifted, or −1 if there is no such axis."""
    shifts = mesh.points[pairs[:, 1]] - mesh.points[pairs[:, 0]]
    moved = np.abs(shifts).max(axis=1) > _tolerance(mesh, pairs[:, 0])
    return np.where((moved.sum(axis=1) == 1) & ~is_rotated(mesh, pairs), moved.argmax(axis=1), -1)


def _unpaired(mesh: Mesh) -> np.ndarray:
    """Return the mask of the boundary facets that are in none of the file's pairs."""
    outer = mesh.marked(mesh.facets[mesh.boundary])
    return outer & ~mesh.marked(mesh.pairs)


def _match_ends(mesh: Mesh, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Pair the unpaired facets at the two ends of an axis by their coordinates.

    Return the pairs, and the facets at those ends that have no partner.
    """
    from scipy.spatial import KDTree

    facets, position = mesh.facets[_unpaired(mesh)], mesh.points[:, axis]
    tolerance = _tolerance(mesh, facets)
    near, far = (
        facets[(np.abs(position[facets] - end) <= tolerance).all(axis=1)]
        for end in (position.min(), position.max())
    )
    across, vertices = np.delete(mesh.points, axis, axis=1), np.unique(near)
    _, found = KDTree(across[vertices]).query(across[far], distance_upper_bound=tolerance)
    partners = np.append(vertices, -1)[found]
    matched = np.isin(mesh.find(partners), mesh.find(near))
    unmatched = near[~np.isin(mesh.find(near), mesh.find(partners))]
    return np.stack([far, partners], axis=1)[matched], np.concatenate([far[~matched], unmatched])


def possibly_lost_pairs(mesh: Mesh) -> tuple[list[int], np.ndarray]:
    """Return the axes and the facets that a file may have paired before it was saved.

    Gmsh's format 2.2 drops the pairs of sides that have no physical group. Such a side is suspect
    if it matches another across an axis, or if it lies next to a paired side and has a parallel
    facet of its own size opposite.
    """
    from scipy.spatial import KDTree

    unpaired = _unpaired(mesh)
    in_no_group = unpaired & ~mesh.covered(mesh.sides) & mesh.may_lack_pairs
    beside = in_no_group & np.isin(mesh.facets, mesh.pairs).any(axis=2)
    normals = outward_normals(mesh, *beside.nonzero())
    gaps, _ = KDTree(outward_normals(mesh, *unpaired.nonzero())).query(-normals)
    axes, facets = [], [mesh.facets[beside][gaps < TOLERANCE * np.linalg.norm(normals, axis=1)]]
    for axis in range(mesh.dimension):
        pairs, unmatched = _match_ends(mesh, axis)
        ends = pairs.reshape(-1, mesh.dimension)
        if not len(unmatched) and in_no_group.flat[mesh.find(ends)].any():
            axes.append(axis)
            facets.insert(0, ends)
    return axes, np.concatenate(facets)
