"""What a plane cuts from a mesh: fields as pixels, and the boundary as closed loops."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.scatter import Locator
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients

PIXELS = 200  # along each side of a square


class Raster:
    """A grid of pixels that spans two axes, through a point. Outside the mesh, values are NaN."""

    def __init__(
        self, mesh: Mesh, nodes: Nodes, axes: tuple[int, int], through: np.ndarray
    ) -> None:
        self.axes, self.through, spanned = axes, through, list(axes)
        self.outline = outline(mesh, spanned, through)
        low, high = mesh.points.min(axis=0)[spanned], mesh.points.max(axis=0)[spanned]
        extent = high - low
        shape = np.clip(PIXELS * np.sqrt(extent / extent[::-1]), 50, 4 * PIXELS).astype(int)
        self.x, self.y = map(np.linspace, low, high, shape)
        points = np.tile(through.astype(float), (shape.prod(), 1))
        points[:, spanned] = np.stack(np.meshgrid(self.x, self.y), axis=2).reshape(-1, 2)
        cells, barycentric = Locator(mesh)(points)
        self._inside = cells >= 0
        self._nodes = nodes.cells[cells[self._inside]]
        self._basis = nodes.basis(barycentric[self._inside])

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """Turn a field [node, component] into images [component, y, x]."""
        pixels = np.full((field.shape[1], len(self._inside)), np.nan)
        pixels[:, self._inside] = np.einsum("nk,nkc->cn", self._basis, field[self._nodes])
        return pixels.reshape(-1, len(self.y), len(self.x))


def _segments(mesh: Mesh, axes: list[int], through: np.ndarray) -> tuple[np.ndarray, ...]:
    """The boundary facets that the plane cuts, each cut's ends, and the edges that these lie on."""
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
    """The outline as [segment, end, axis], without the periodic sides and these free ones."""
    cut, ends, _ = _segments(mesh, axes, through)
    is_open = (mesh.joined | mesh.covered(free))[mesh.boundary]
    return ends[~is_open[cut]][..., axes]


def outline(mesh: Mesh, axes: list[int], through: np.ndarray) -> list[np.ndarray]:
    """The boundary as closed loops [point, axis], each with the fluid on its left."""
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
