"""Join the sides that a mesh pairs. The nodes of both stay, and share their unknowns."""

from dataclasses import replace

import numpy as np

from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, components
from ergoflow.mesh.soundness import MeshError, show_point


def wrapped(mesh: Mesh) -> Mesh:
    """The mesh whose fluid passes from each facet of a pair to the other."""
    if mesh.periodic is None:
        raise MeshError("the file pairs no sides; use Gmsh's Periodic Curve or Periodic Surface")
    copies, originals = mesh.points[mesh.periodic].swapaxes(0, 1)
    turned = np.ptp(originals - copies, axis=1).max(axis=1) > 1e-6 * np.ptp(copies, axis=1).max()
    if turned.any():
        where = show_point(copies[turned][0].mean(axis=0))
        raise MeshError(f"the side at {where} is paired by a rotation; only a shift will do")
    return replace(mesh, wraps=True)


def _facet_nodes(mesh: Mesh, nodes: Nodes, facets: np.ndarray) -> np.ndarray:
    """[facet, node], in an order that follows that of each facet's vertices."""
    cells = mesh.find(facets) // (mesh.dimension + 1)
    on_facet = nodes.multi_index[nodes.multi_index[:, 0] == 0, 1:]
    corner_of_vertex = facets[:, :, None] == mesh.cells[cells][:, None]
    base = (nodes.degree + 1) ** np.arange(mesh.dimension + 1)
    codes, wanted = nodes.multi_index @ base, corner_of_vertex @ base @ on_facet.T
    order = codes.argsort()
    return nodes.cells[cells[:, None], order[np.searchsorted(codes[order], wanted)]]


def originals(mesh: Mesh, nodes: Nodes) -> np.ndarray:
    """For each node of a continuous space, the first of those that the pairs make one."""
    if mesh.periodic is None or not mesh.wraps:
        return np.arange(len(nodes))
    one, other = (_facet_nodes(mesh, nodes, mesh.periodic[:, k]).ravel() for k in (0, 1))
    labels = components(len(nodes), one, other)
    return np.unique(labels, return_index=True)[1][labels]
