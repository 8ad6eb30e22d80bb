"""Where a mesh's boundary meets a plane, as closed loops, and which part of it is wall."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from ergoflow.mesh.simplicial import Mesh, barycentric_gradients


def _segments(mesh: Mesh, axes: list[int], through: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each cut facet: which it is, its two ends, and the edges of the mesh that they lie on."""
    facets = mesh.facets[mesh.boundary]
    if mesh.dimension == 2:
        return np.arange(len(facets)), mesh.points[facets], np.stack([facets, facets], axis=2)
    across = 3 - sum(axes)
    height = mesh.points[:, across] - through[across]
    # A little into the fluid, so that the plane is no wall and meets no vertex.
    height -= np.copysign(1e-7 * np.ptp(height), height.mean())
    edges = np.sort(facets[:, [(0, 1), (0, 2), (1, 2)]], axis=2)
    crossing = (height[edges[..., 0]] > 0) != (height[edges[..., 1]] > 0)
    edges = edges[crossing].reshape(-1, 2, 2)
    (a, b), (start, end) = np.moveaxis(height[edges], 2, 0), np.moveaxis(mesh.points[edges], 2, 0)
    ends = start + (a / (a - b))[..., None] * (end - start)
    return np.flatnonzero(crossing.any(axis=1)), ends, edges


def walls(mesh: Mesh, free: Collection[str], axes: list[int], through: np.ndarray) -> np.ndarray:
    """[segment, end, axis]: the outline without the periodic sides and these free ones."""
    cut, ends, _ = _segments(mesh, axes, through)
    is_open = (mesh.joined | mesh.covered(free))[mesh.boundary]
    return ends[~is_open[cut]][..., axes]


def outline(mesh: Mesh, axes: list[int], through: np.ndarray) -> list[np.ndarray]:
    """Each loop is [point, axis], and has the fluid on its left."""
    cut, ends, edges = _segments(mesh, axes, through)
    cells, opposite = (index[cut] for index in mesh.boundary)
    inward = barycentric_gradients(mesh.corners[cells])[np.arange(len(cut)), opposite][:, axes]
    ends = ends[..., axes]
    along = ends[:, 1] - ends[:, 0]
    firsts = (along[:, 0] * inward[:, 1] < along[:, 1] * inward[:, 0]).astype(int)
    onward = defaultdict(list)
    for first, points, pair in zip(firsts, ends, edges.tolist(), strict=True):
        onward[tuple(pair[first])].append((points[first], tuple(pair[1 - first])))
    loops = []
    for edge in list(onward):
        loop = []
        while onward[edge]:
            point, edge = onward[edge].pop()
            loop.append(point)
        if loop:
            loops.append(np.array([*loop, loop[0]]))
    return loops
