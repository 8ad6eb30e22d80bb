"""Collect what a Gmsh file tells about the true wall: its entities, and nodes of a higher order.

A file saves the facets of physical groups only. Format 4.1 also says which entity each node lies
on, and that gives the entities of the other facets. In format 2.2 those stay unknown.
"""

import itertools

import numpy as np

from ergoflow.mesh.msh import EDGES, Entity, MeshFile, NodeTable
from ergoflow.mesh.simplicial import UNKNOWN, Mesh, WallData, label_rows, rims, shared_rims
from ergoflow.mesh.soundness import MeshError

UNDECIDED = -2  # the tag of a facet that lies on some entity, but could lie on several


def wall_data(file: MeshFile, nodes: NodeTable, mesh: Mesh, rows: np.ndarray) -> WallData:
    """Return the file's data on the mesh's wall. `rows` has each vertex's row in `nodes`."""
    facets = np.unique(np.concatenate([mesh.facets[mesh.boundary], *mesh.sides.values()]), axis=0)
    ends = list(itertools.combinations(range(mesh.dimension), 2))
    edges = np.unique(facets[:, ends].reshape(-1, 2), axis=0)
    return WallData(
        facets=facets,
        entities=_entities(file, nodes, rows[facets]),
        dimensions=nodes.entities[rows, 0],
        edges=edges,
        edge_nodes=_edge_nodes(file, nodes, rows[edges], mesh.dimension),
    )


def _look_up(wanted: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the place of each wanted row among these rows, or −1."""
    labels = label_rows(np.concatenate([rows, wanted]))
    places = np.full(len(labels), -1)
    places[labels[: len(rows)]] = np.arange(len(rows))
    return places[labels[len(rows) :]]


def _entities(file: MeshFile, nodes: NodeTable, facets: np.ndarray) -> np.ndarray:
    """Return the tag of the curve or surface that each of these facets lies on."""
    dimension = facets.shape[1] - 1  # of the facets
    dimensions, tags = nodes.entities[facets].transpose(2, 0, 1)
    classified = ((dimensions >= 0) & (dimensions <= dimension)).all(axis=1)
    entities = np.where(dimensions == dimension, tags, UNDECIDED).max(axis=1)
    entities[~classified] = UNKNOWN

    blocks = [block for block in file.blocks if block.dimension == dimension]
    if blocks:
        saved = _look_up(np.sort(facets), np.sort(np.vstack([nodes.corners(b) for b in blocks])))
        saved_tags = np.repeat([b.entity for b in blocks], [len(b.nodes) for b in blocks])
        entities[saved >= 0] = saved_tags[saved[saved >= 0]]
    if dimension == 1:
        return entities  # an undecided edge joins two corners, so it is a curve of its own

    # A triangle whose vertices all lie on curves belongs to a surface that those curves bound.
    surfaces = _surfaces_at(file, without={block.entity for block in blocks})
    for k in np.flatnonzero(entities == UNDECIDED):
        at_vertices = [surfaces.get((d, tag), set()) for d, tag in nodes.entities[facets[k]]]
        if len(common := set.intersection(*at_vertices)) == 1:
            entities[k] = common.pop()
    # If two surfaces share those curves, its longest edge is a chord that stays within its own.
    one, other = shared_rims(facets)
    across = np.arange(facets.size)
    across[one], across[other] = other, one
    lengths = np.linalg.norm(np.diff(nodes.points[rims(facets)], axis=2), axis=(2, 3))
    neighbours = across.reshape(-1, 3)[np.arange(len(facets)), lengths.argmax(axis=1)] // 3
    while (decided := (entities == UNDECIDED) & (entities[neighbours] != UNDECIDED)).any():
        entities[decided] = entities[neighbours[decided]]
    return entities


def _surfaces_at(file: MeshFile, without: set[int]) -> dict[Entity, set[int]]:
    """Return the tags of the surfaces that each curve and each point bounds."""
    surfaces: dict[Entity, set[int]] = {}
    for (dimension, tag), curves in file.bounds.items():
        if dimension == 2 and tag not in without and (dimension, tag) not in file.parents:
            points = [point for curve in curves for point in file.bounds.get(curve, ())]
            for entity in curves + points:
                surfaces.setdefault(entity, set()).add(tag)
    return surfaces


def _edge_nodes(file: MeshFile, nodes: NodeTable, edges: np.ndarray, dimension: int) -> np.ndarray:
    """Return the nodes between the ends of these edges, as [edge, node, axis].

    They are taken from the cells, since the facets may not be saved.
    """
    blocks = [block for block in file.blocks if block.dimension == dimension]
    orders = {block.order for block in blocks}
    if len(orders) > 1 or orders == {1}:
        return np.zeros((len(edges), 0, dimension))
    count, cells = orders.pop() - 1, np.concatenate([block.nodes for block in blocks])
    ends = cells[:, EDGES[dimension]].reshape(-1, 2)
    between = cells[:, dimension + 1 :][:, : count * len(EDGES[dimension])].reshape(-1, count)
    near = np.isin(ends, nodes.tags[edges]).all(axis=1)
    ends, between = (np.concatenate([tags[near], tags[near, ::-1]]) for tags in (ends, between))
    points = nodes.points[nodes.rows(between[_look_up(nodes.tags[edges], ends)])]
    if not np.isfinite(points).all():
        raise MeshError("a node's coordinate is not finite")
    return points[..., :dimension]
