"""Points that are spread evenly over a mesh, and the cells that they lie in."""

import math
from collections.abc import Callable

import numpy as np

from ergoflow.mesh.simplicial import Mesh, barycentric_gradients

# The strides of a lattice along all axes but the first. No small fraction comes near them.
STRIDES = {2: [(5**0.5 - 1) / 2], 3: [0.7548776662466927, 0.5698402909980532]}
PAIRS = {2: 377, 3: 1597}  # for each separation and axis, by the dimension
MOST_TRIALS = 300_000


class Locator:
    """Finds the cells of many points at once, at a cost that hardly depends on the mesh."""

    def __init__(self, mesh: Mesh) -> None:
        from scipy.spatial import KDTree

        self.mesh, self._gradients = mesh, barycentric_gradients(mesh.corners)
        centres = mesh.corners.mean(axis=1)
        radii = np.linalg.norm(mesh.corners - centres[:, None], axis=2).max(axis=1) * (1 + 1e-8)
        # A tree for each size of cell, so that a graded mesh gives few candidates too.
        sizes = np.floor(np.log2(radii / radii.min()))
        classes = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        self._trees = [(cells, KDTree(centres[cells]), radii[cells].max()) for cells in classes]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the cell that it lies deepest in or −1, and its coordinates there."""
        from scipy.spatial import KDTree

        # The tree squares distances, and a user's point may lie anywhere.
        asked, candidates = KDTree(points.clip(-1e100, 1e100)), []
        for cells, tree, radius in self._trees:
            near = asked.sparse_distance_matrix(tree, radius, output_type="ndarray")
            candidates.append([near["i"], cells[near["j"]]])
        point, cell = np.concatenate(candidates, axis=1)
        offsets = points[point] - self.mesh.corners[cell, 0]
        barycentric = np.einsum("nia,na->ni", self._gradients[cell], offsets)
        barycentric[:, 0] += 1
        depth = barycentric.min(axis=1)
        inside = np.flatnonzero(depth >= -1e-9)
        ranked = inside[np.lexsort([cell[inside], -depth[inside]])]
        found, first = np.unique(point[ranked], return_index=True)
        cells, coordinates = np.full(len(points), -1), np.zeros((len(points), points.shape[1] + 1))
        cells[found], coordinates[found] = cell[ranked[first]], barycentric[ranked[first]]
        return cells, coordinates


def _spread(
    count: int, low: np.ndarray, high: np.ndarray, allowed: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """So many allowed points of a lattice in a box, or none if nearly nothing is allowed."""
    trials = count
    while trials <= max(MOST_TRIALS, 20 * count):
        k = np.arange(trials)[:, None]
        strides = np.array([1 / trials, *STRIDES[len(low)]])
        points = low + (high - low) * ((k * strides + 0.5 / trials) % 1)
        points = points[allowed(points)]
        if len(points) >= count:
            return points[(2 * np.arange(count) + 1) * len(points) // (2 * count)]
        trials = math.ceil(trials * min(1.01 * count / max(len(points), 0.1), 20))
    return np.zeros((0, len(low)))


def evenly_spread(locator: Locator, count: int) -> np.ndarray:
    """[point, axis]. They depend on the domain, and not on its cells."""
    points = locator.mesh.points
    return _spread(count, points.min(axis=0), points.max(axis=0), lambda x: locator(x)[0] >= 0)


def _period(mesh: Mesh, axis: int) -> float:
    """Infinite, unless the mesh wraps along the axis."""
    if mesh.periodic is None or not mesh.wraps:
        return math.inf
    shifts = np.abs(np.subtract(*mesh.points[mesh.periodic[:, :, 0].T]))
    along = shifts[:, axis] > (1 - 1e-9) * shifts.sum(axis=1)
    return shifts[along, axis].max() if along.any() else math.inf


def _pairs_along(locator: Locator, axis: int, separation: float) -> np.ndarray:
    low, high = locator.mesh.points.min(axis=0), locator.mesh.points.max(axis=0)
    period = _period(locator.mesh, axis)
    if period == math.inf:
        if separation > (high - low)[axis] * (1 + 1e-12):
            return np.zeros((2, 0, len(low)))
        high[axis] -= separation

    def partners(points: np.ndarray) -> np.ndarray:
        moved = points.copy()
        moved[:, axis] = low[axis] + (points[:, axis] - low[axis] + separation) % period
        return moved

    def allowed(points: np.ndarray) -> np.ndarray:
        return (locator(points)[0] >= 0) & (locator(partners(points))[0] >= 0)

    points = _spread(PAIRS[len(low)], low, high, allowed)
    return np.array([points, partners(points)])


def pairs_apart(locator: Locator, separation: float) -> dict[int, np.ndarray]:
    """For each axis e that has room for them, x and x + re in the fluid: [2, pair, axis]."""
    axes = range(locator.mesh.dimension)
    pairs = {axis: _pairs_along(locator, axis, separation) for axis in axes}
    return {axis: points for axis, points in pairs.items() if points.size}
