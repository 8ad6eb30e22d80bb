"""Uniform meshes of rectangles and boxes."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ergoflow.mesh.simplicial import Mesh

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def box_mesh(cells: Sequence[int], size: Sequence[float], periodic: Collection[int] = ()) -> Mesh:
    """Two triangles to a rectangle, or six tetrahedra to a brick, with a corner at the origin."""
    dimension = len(cells)
    shape = [n + 1 for n in cells]
    grid = np.indices(shape).reshape(dimension, -1).T
    origins = np.indices(cells).reshape(dimension, -1).T
    simplices = []
    for axes in itertools.permutations(np.eye(dimension, dtype=int)):
        walk = np.cumsum([np.zeros(dimension, dtype=int), *axes], axis=0)
        # Mirrored in x, the diagonal falls to the right, as in Firedrake and the paper.
        walk[:, 0] = 1 - walk[:, 0]
        simplices.append(np.ravel_multi_index(tuple((origins[:, None] + walk).T), shape).T)
    mesh = Mesh(grid / cells * size, np.concatenate(simplices)).canonical()

    walls = mesh.facets[mesh.boundary]
    for axis in range(dimension):
        for name, position in zip(SIDES[axis], (0.0, size[axis]), strict=True):
            mesh.sides[name] = walls[(mesh.points[walls, axis] == position).all(axis=1)]
    if not periodic:
        return mesh
    # The points are sorted along the axes, so those of opposite sides come in the same order.
    pairs = []
    for axis in sorted(periodic):
        near, far = (mesh.sides[name] for name in SIDES[axis])
        across = np.unique(far)[np.searchsorted(np.unique(near), near)]
        pairs.append(np.stack([across, near], axis=1))
    return replace(mesh, periodic=np.concatenate(pairs), wraps=True)
