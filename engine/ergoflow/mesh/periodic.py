"""Join the sides that a mesh pairs. The nodes of both stay, and share their unknowns."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, components, outward_normals
from ergoflow.mesh.soundness import MeshError, show_point

TOLERANCE = 1e-6  # of positions that coincide, as a share of a facet's size


def file_pairs(mesh: Mesh) -> np.ndarray:
    """`mesh.periodic`, or an empty array of its shape."""
    none = np.zeros((0, 2, mesh.dimension), dtype=np.int64)
    return none if mesh.periodic is None else mesh.periodic


def _tolerance(mesh: Mesh, facets: np.ndarray) -> float:
    return TOLERANCE * np.ptp(mesh.points[facets], axis=1).max(initial=0)


def turned(mesh: Mesh, pairs: np.ndarray) -> np.ndarray:
    """For each pair, whether more than a shift takes one facet to the other."""
    shifts = mesh.points[pairs[:, 1]] - mesh.points[pairs[:, 0]]
    return np.ptp(shifts, axis=1).max(axis=1) > _tolerance(mesh, pairs[:, 0])


def axes_of(mesh: Mesh, pairs: np.ndarray) -> np.ndarray:
    """For each pair, the axis along which it is shifted, or −1 if it is oblique or turned."""
    shifts = mesh.points[pairs[:, 1]] - mesh.points[pairs[:, 0]]
    moved = np.abs(shifts).max(axis=1) > _tolerance(mesh, pairs[:, 0])
    return np.where((moved.sum(axis=1) == 1) & ~turned(mesh, pairs), moved.argmax(axis=1), -1)


def _unpaired(mesh: Mesh) -> np.ndarray:
    """[cell, corner]: the boundary facets that are in none of the file's pairs."""
    outer = mesh.marked(mesh.facets[mesh.boundary])
    return outer & ~mesh.marked(file_pairs(mesh).reshape(-1, mesh.dimension))


def matching_ends(mesh: Mesh, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Pair the unpaired facets at the two ends of an axis by their coordinates.

    Gives the pairs, and the facets there that find no partner.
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
    alone = near[~np.isin(mesh.find(near), mesh.find(partners))]
    return np.stack([far, partners], axis=1)[matched], np.concatenate([far[~matched], alone])


def lost_pairs(mesh: Mesh) -> tuple[list[int], np.ndarray]:
    """What a file may have paired before its format dropped that: axes, and facets.

    These are sides of no group that match across an axis, or that lie next to a paired side and
    have a parallel facet of their size opposite.
    """
    from scipy.spatial import KDTree

    unpaired = _unpaired(mesh)
    nameless = unpaired & ~mesh.covered(mesh.sides) & mesh.may_lack_pairs
    beside = nameless & np.isin(mesh.facets, file_pairs(mesh)).any(axis=2)
    normals = outward_normals(mesh, *beside.nonzero())
    gaps, _ = KDTree(outward_normals(mesh, *unpaired.nonzero())).query(-normals)
    axes, facets = [], [mesh.facets[beside][gaps < TOLERANCE * np.linalg.norm(normals, axis=1)]]
    for axis in range(mesh.dimension):
        pairs, alone = matching_ends(mesh, axis)
        ends = pairs.reshape(-1, mesh.dimension)
        if not len(alone) and nameless.flat[mesh.find(ends)].any():
            axes.append(axis)
            facets.insert(0, ends)
    return axes, np.concatenate(facets)


def wrapped(mesh: Mesh) -> Mesh:
    """The mesh whose fluid passes from each facet of the file's pairs to the other."""
    pairs = file_pairs(mesh)
    for facet in pairs[turned(mesh, pairs), 0]:
        where = show_point(mesh.points[facet].mean(axis=0))
        raise MeshError(f"the side at {where} is paired by a rotation; only a shift will do")
    return replace(mesh, wraps=True)


def wrapped_along(mesh: Mesh, axes: Collection[int]) -> Mesh:
    """The mesh that is periodic along these axes alone, by the file's pairs or by coordinates."""
    given, pairs = file_pairs(mesh), []
    for axis in axes:
        stated, (found, alone) = given[axes_of(mesh, given) == axis], matching_ends(mesh, axis)
        if not len(stated) and (len(alone) or not len(found)):
            cause = f"the mesh has no flat sides at both ends of {'xyz'[axis]}"
            if len(alone):
                where = show_point(mesh.points[alone[0]].mean(axis=0))
                cause = f"the side at {where} has no matching nodes across {'xyz'[axis]}"
            raise MeshError(f"{cause}; pair the sides with Gmsh's Periodic, and save as 4.1")
        pairs += [stated, found]
    return replace(mesh, periodic=np.concatenate(pairs), wraps=True).canonical()


def _facet_nodes(mesh: Mesh, nodes: Nodes, facets: np.ndarray) -> np.ndarray:
    """[facet, node], in an order that follows that of each facet's vertices."""
    cells = mesh.find(facets) // (mesh.dimension + 1)
    on_facet = nodes.multi_index[nodes.multi_index[:, 0] == 0, 1:]
    corner_of_vertex = facets[:, :, None] == mesh.cells[cells][:, None]
    base = (nodes.degree + 1) ** np.arange(mesh.dimension + 1)
    codes, wanted = nodes.multi_index @ base, corner_of_vertex @ base @ on_facet.T
    order = codes.argsort()
    return nodes.cells[cells[:, None], order[np.searchsorted(codes[order], wanted)]]


def periodic_masters(mesh: Mesh, nodes: Nodes) -> np.ndarray:
    """For each node of a continuous space, the first of those that the pairs make one."""
    if mesh.periodic is None or not mesh.wraps:
        return np.arange(len(nodes))
    one, other = (_facet_nodes(mesh, nodes, mesh.periodic[:, k]).ravel() for k in (0, 1))
    labels = components(len(nodes), one, other)
    return np.unique(labels, return_index=True)[1][labels]
