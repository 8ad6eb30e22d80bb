"""Points that are spread evenly over a mesh, and the cells that they lie in.

Follow points from cell to cell along straight lines, at a cost that no mesh's size affects.

Arrays end in the point's axis. All arithmetic is point by point, so none depends on the others.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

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


WALL = -1
SLACK = 1e-11  # by so much may a barycentric coordinate be negative inside a cell
MOST_CROSSINGS = 200

# From the numbers of some points, and the facets of a wall that they meet: which of them pass it.
Passes = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Places(NamedTuple):
    cells: np.ndarray
    points: np.ndarray  # [axis, point]
    local: np.ndarray  # the barycentric coordinates but the first: [coordinate, point]
    slopes: np.ndarray  # their gradients: [coordinate, axis, point]


class Arrival(NamedTuple):
    places: Places
    shifts: np.ndarray  # [axis, point]: what periodic sides have added on the way
    left: np.ndarray  # whether a point has ended on a wall that it passes


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """From [i, j, point] and [j, point] to [i, point]."""
    product = matrices[:, 0] * vectors[0]
    for j in range(1, len(vectors)):
        product += matrices[:, j] * vectors[j]
    return product


def _barycentric(local: np.ndarray) -> np.ndarray:
    return np.concatenate([[1 - sum(local)], local])


class Walker:
    def __init__(self, mesh: Mesh) -> None:
        corners = mesh.dimension + 1
        self.gradients = barycentric_gradients(mesh.corners)  # [cell, corner, axis]
        self._origins = mesh.corners[:, 0].T.copy()
        self._slopes = self.gradients[:, 1:].transpose(1, 2, 0).copy()
        # By the place of a facet in a flattened [cell, corner].
        self._beyond = np.full(mesh.cells.size, WALL)
        self._shifts = np.zeros((mesh.dimension, mesh.cells.size))
        one, other = mesh.neighbours
        self._beyond[one], self._beyond[other] = other // corners, one // corners
        if mesh.periodic is not None and mesh.wraps:
            one, other = (mesh.find(mesh.periodic[:, k]) for k in (0, 1))
            self._beyond[one], self._beyond[other] = other // corners, one // corners
            here, there = mesh.points[mesh.periodic[:, :, 0].T]
            self._shifts[:, one], self._shifts[:, other] = (there - here).T, (here - there).T

    def places(self, cells: np.ndarray, points: np.ndarray) -> Places:
        offsets, slopes = points - self._origins.take(cells, 1), self._slopes.take(cells, 2)
        return Places(cells, points, times(slopes, offsets), slopes)

    def walk(self, start: Places, ends: np.ndarray, passes: Passes | None = None) -> Arrival:
        """A wall mirrors the points that do not pass it.

        Without `passes` it keeps them all in its cell, although they lie beyond it.
        """
        local = times(start.slopes, ends - start.points)
        local += start.local
        found = Places(start.cells.copy(), ends, local, start.slopes.copy())
        cells, shifts, left = found.cells, np.zeros(ends.shape), np.zeros(len(start.cells), bool)
        outside = np.minimum(found.local.min(axis=0), 1 - sum(found.local)) < -SLACK
        moved = on = np.flatnonzero(outside)
        here, goal = start.points[:, on], _barycentric(found.local[:, on])
        for _ in range(MOST_CROSSINGS):
            if not len(on):
                break
            # Go to the first facet that the line crosses.
            near = _barycentric(self.places(cells[on], here).local).clip(min=0)
            shares = np.where(goal < -SLACK, near / np.maximum(near - goal, SLACK), np.inf)
            corners = shares.argmin(axis=0)
            here += shares.min(axis=0) * (ends[:, on] - here)
            facets = cells[on] * len(near) + corners
            beyond, shift = self._beyond[facets], self._shifts[:, facets]
            if shift.any():
                here += shift
                ends[:, on] += shift
                shifts[:, on] += shift
            going = beyond != WALL
            cells[on[going]] = beyond[going]
            if passes and len(at := np.flatnonzero(~going)):
                hit, inward = on[at], self.gradients[cells[on[at]], corners[at]].T
                left[hit] = passes(hit, cells[hit], corners[at])
                mirrored = ends[:, hit] - 2 * goal[corners[at], at] * inward / sum(inward * inward)
                ends[:, hit], going[at] = np.where(left[hit], here[:, at], mirrored), True
            goal = _barycentric(self.places(cells[on], ends[:, on]).local)
            going &= goal.min(axis=0) < -SLACK
            on, here, goal = on[going], here[:, going], goal[:, going]
        else:
            ends[:, on] = here  # caught in a sharp corner
        if len(moved):
            _, _, found.local[:, moved], found.slopes[..., moved] = self.places(
                cells[moved], ends[:, moved]
            )
        return Arrival(found, shifts, left)
