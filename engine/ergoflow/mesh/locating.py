"""Find the cell that a point lies in.

`Locator` is the engine's one way to do that, for probes, particles, structure functions and
pictures. A point's *depth* in a cell is its least barycentric coordinate there, which is negative
outside. The point belongs to the cell in which it lies deepest, so one on a vertex or on a wall is
never lost.

`Walker` is a locator that also follows moving points from the cells that they are known to be in.
`evenly_spread` and `pairs_apart` choose points inside the fluid for the observers.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ergoflow.mesh.simplicial import Mesh, barycentric_gradients

# A point counts as inside the mesh if no barycentric coordinate is below minus this.
ROUNDING = 1e-9

# The strides of a lattice along all axes but the first, by the dimension. No fraction with a small
# denominator comes near them, so the lattice's points do not line up.
STRIDES = {2: [(5**0.5 - 1) / 2], 3: [0.7548776662466927, 0.5698402909980532]}
PAIRS = {2: 377, 3: 1597}  # how many pairs of points there are for each separation and axis
MAX_TRIALS = 300_000  # the size of a lattice at which the search for points in the fluid ends

WALL = -1  # stands for the cell beyond a facet that has none
SLACK = 1e-11  # a walking point stays in its cell until a coordinate is below minus this
MAX_CROSSINGS = 200  # of facets, in one walk


class Locator:
    """A locator finds the cells of many points at once. Its cost hardly depends on the mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.gradients = barycentric_gradients(mesh.corners)  # [cell, corner, axis]

    @cached_property
    def _trees(self) -> list[tuple[np.ndarray, Any, float]]:
        """For each size of cell: those cells, a k-d tree of their centres, and their radius.

        With one tree for all sizes, a graded mesh would give each point very many candidates.
        """
        from scipy.spatial import KDTree

        centres = self.mesh.corners.mean(axis=1)
        # The margin keeps a point that rounding has put just outside the mesh among the candidates.
        radii = 1.001 * np.linalg.norm(self.mesh.corners - centres[:, None], axis=2).max(axis=1)
        sizes = np.floor(np.log2(radii / radii.min()))
        classes = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [(cells, KDTree(centres[cells]), radii[cells].max()) for cells in classes]

    def candidates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return every pair of a point and a cell that may hold it.

        The three arrays have a row for each pair: the point's number, the cell, and the point's
        barycentric coordinates in that cell.
        """
        from scipy.spatial import KDTree

        # The tree squares distances, and a user's point may lie anywhere.
        asked, found = KDTree(points.clip(-1e100, 1e100)), []
        for cells, tree, radius in self._trees:
            near = asked.sparse_distance_matrix(tree, radius, output_type="ndarray")
            found.append([near["i"], cells[near["j"]]])
        point, cell = np.concatenate(found, axis=1)
        offsets = points[point] - self.mesh.corners[cell, 0]
        barycentric = np.einsum("nia,na->ni", self.gradients[cell], offsets)
        barycentric[:, 0] += 1
        return point, cell, barycentric

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each point [point, axis], and its barycentric coordinates there.

        A point outside the mesh gets the cell −1. In a tie, the first cell wins.
        """
        point, cell, barycentric = self.candidates(points)
        depth = barycentric.min(axis=1)
        inside = np.flatnonzero(depth >= -ROUNDING)
        ranked = inside[np.lexsort([cell[inside], -depth[inside]])]
        found, first = np.unique(point[ranked], return_index=True)
        cells, coordinates = np.full(len(points), -1), np.zeros((len(points), points.shape[1] + 1))
        cells[found], coordinates[found] = cell[ranked[first]], barycentric[ranked[first]]
        return cells, coordinates

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return these points, with each that lies outside the mesh moved to the nearest in it.

        A point of the fluid may lie between a curved wall and the mesh's straight facets.
        """
        points, corners = (
            points.astype(float),
            self.mesh.points[self.mesh.facets[self.mesh.boundary]],
        )
        for k in np.flatnonzero(self(points)[0] < 0):
            facets, barycentric, _ = nearest_on_facets(corners, points[k])
            points[k] = barycentric[0] @ corners[facets[0]]
        return points


def nearest_on_facets(corners: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the facets [facet, corner, axis] that are nearest to a point; several may tie.

    With them come the barycentric coordinates of their nearest points, and the ways from those to
    the point.
    """
    centres = corners.mean(axis=1)
    distances = np.linalg.norm(centres - point, axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    facets = np.flatnonzero(distances - radii <= distances.min())
    corners, count = corners[facets], corners.shape[1]
    least, best = np.full(len(facets), np.inf), np.zeros(corners.shape[:2])
    # The nearest point is the projection onto a corner, an edge or the whole facet.
    for first, *rest in (
        c for n in range(count) for c in itertools.combinations(range(count), n + 1)
    ):
        edges, barycentric = corners[:, rest] - corners[:, [first]], np.zeros(best.shape)
        along = edges @ (point - corners[:, first])[..., None]
        barycentric[:, rest] = np.linalg.solve(edges @ edges.swapaxes(1, 2), along)[..., 0]
        barycentric[:, first] = 1 - barycentric.sum(axis=1)
        distances = np.linalg.norm(point - np.einsum("fc,fca->fa", barycentric, corners), axis=1)
        better = (barycentric.min(axis=1) >= 0) & (distances < least)
        least[better], best[better] = distances[better], barycentric[better]
    tied = least <= least.min() * (1 + ROUNDING)
    return facets[tied], best[tied], (point - np.einsum("fc,fca->fa", best, corners))[tied]


# Decides which points pass through a wall, such as an outlet. It is given their numbers, and the
# cells and opposite corners of the facets that they meet.
Passes = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Places(NamedTuple):
    """Some points with their cells. The last axis of each array runs over the points."""

    cells: np.ndarray  # [point]
    points: np.ndarray  # [axis, point]
    local: np.ndarray  # the barycentric coordinates but the first: [coordinate, point]
    slopes: np.ndarray  # their gradients: [coordinate, axis, point]


class Arrival(NamedTuple):
    """The end of a walk."""

    places: Places
    shifts: np.ndarray  # [axis, point]: what periodic sides have added on the way
    left: np.ndarray  # whether a point has ended on a wall that it passes


class Walker(Locator):
    """A walker follows points from cell to cell along straight lines.

    Its cost depends on how many facets the points cross, and not on the mesh's size. All arithmetic
    is done point by point, so a point's bits do not depend on which others walk with it.
    Inner facets that are given as `walls` stop it like the boundary.
    """

    def __init__(self, mesh: Mesh, walls: np.ndarray | None = None) -> None:
        super().__init__(mesh)
        self._origins = mesh.corners[:, 0].T.copy()
        self._slopes = self.gradients[:, 1:].transpose(1, 2, 0).copy()
        # By a facet's place: the cell beyond it, and the shift of a point that crosses it.
        self._beyond = np.full(mesh.cells.size, WALL)
        self._shifts = np.zeros((mesh.dimension, mesh.cells.size))
        self._beyond[mesh.passages] = mesh.passages[::-1] // (mesh.dimension + 1)
        if walls is not None:
            self._beyond[(mesh.marked(walls) & ~mesh.joined).ravel()] = WALL
        one, other = mesh.find(mesh.joined_pairs).T
        here, there = mesh.points[mesh.joined_pairs[:, :, 0].T]
        self._shifts[:, one], self._shifts[:, other] = (there - here).T, (here - there).T

    def places(self, cells: np.ndarray, points: np.ndarray) -> Places:
        """Return the places of points [axis, point] whose cells are known."""
        offsets, slopes = points - self._origins.take(cells, 1), self._slopes.take(cells, 2)
        return Places(cells, points, times(slopes, offsets), slopes)

    def walk(self, start: Places, ends: np.ndarray, passes: Passes | None = None) -> Arrival:
        """Move each point from its start to its end [axis, point], and find its new cell.

        A point that meets a wall is mirrored in it, unless `passes` lets it leave. Without
        `passes`, the point keeps the cell at the wall, although it lies beyond. `ends` is changed
        in place.
        """
        local = times(start.slopes, ends - start.points)
        local += start.local
        found = Places(start.cells.copy(), ends, local, start.slopes.copy())
        cells, shifts, left = found.cells, np.zeros(ends.shape), np.zeros(len(start.cells), bool)
        outside = np.minimum(found.local.min(axis=0), 1 - sum(found.local)) < -SLACK
        moved = walking = np.flatnonzero(outside)
        here, goal = start.points[:, walking], _all_coordinates(found.local[:, walking])
        for _ in range(MAX_CROSSINGS):
            if not len(walking):
                break
            # Go to the first facet that the line crosses, which is where a coordinate first falls
            # to zero on the way from its value `near` to its value at the `goal`.
            near = _all_coordinates(self.places(cells[walking], here).local).clip(min=0)
            shares = np.where(goal < -SLACK, near / np.maximum(near - goal, SLACK), np.inf)
            corners = shares.argmin(axis=0)
            here += shares.min(axis=0) * (ends[:, walking] - here)
            facets = cells[walking] * len(near) + corners
            beyond, shift = self._beyond[facets], self._shifts[:, facets]
            if shift.any():
                here += shift
                ends[:, walking] += shift
                shifts[:, walking] += shift
            going = beyond != WALL
            cells[walking[going]] = beyond[going]
            if passes and len(at_wall := np.flatnonzero(~going)):
                # A point that passes the wall ends on it, and any other is mirrored in it.
                hit, opposite = walking[at_wall], corners[at_wall]
                inward = self.gradients[cells[hit], opposite].T
                left[hit] = passes(hit, cells[hit], opposite)
                reflection = 2 * goal[opposite, at_wall] * inward / sum(inward * inward)
                mirrored = ends[:, hit] - reflection
                ends[:, hit], going[at_wall] = np.where(left[hit], here[:, at_wall], mirrored), True
            goal = _all_coordinates(self.places(cells[walking], ends[:, walking]).local)
            going &= goal.min(axis=0) < -SLACK
            walking, here, goal = walking[going], here[:, going], goal[:, going]
        else:
            ends[:, walking] = here  # these are caught in a sharp corner, and stay there
        if len(moved):
            _, _, found.local[:, moved], found.slopes[..., moved] = self.places(
                cells[moved], ends[:, moved]
            )
        return Arrival(found, shifts, left)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return each point's matrix [i, j, point] times its vector [j, point], as [i, point].

    Matrices [i, j, 1, point] may also multiply matrices [j, k, point], column by column.
    """
    product = matrices[:, 0] * vectors[0]
    for j in range(1, len(vectors)):
        product += matrices[:, j] * vectors[j]
    return product


def _all_coordinates(local: np.ndarray) -> np.ndarray:
    """Return all barycentric coordinates, from all but the first."""
    return np.concatenate([[1 - sum(local)], local])


def evenly_spread(locator: Locator, count: int) -> np.ndarray:
    """Return `count` points [point, axis] that are spread evenly over the fluid.

    They depend on the domain, and not on its cells. There are none if the fluid fills almost
    nothing of the box around it.
    """
    points = locator.mesh.points
    return _lattice_points(
        count, points.min(axis=0), points.max(axis=0), lambda x: locator(x)[0] >= 0
    )


def pairs_apart(locator: Locator, separation: float) -> dict[int, np.ndarray]:
    """Return pairs of points x and x + separation · e in the fluid, as [2, pair, axis].

    There is one such array for each axis e that has room for the pairs.
    """
    axes = range(locator.mesh.dimension)
    pairs = {axis: _pairs_along(locator, axis, separation) for axis in axes}
    return {axis: points for axis, points in pairs.items() if points.size}


def _pairs_along(locator: Locator, axis: int, separation: float) -> np.ndarray:
    """Return the pairs for one axis. On a periodic axis, the second point may wrap round."""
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

    points = _lattice_points(PAIRS[len(low)], low, high, allowed)
    return np.array([points, partners(points)])


def _period(mesh: Mesh, axis: int) -> float:
    """Return the mesh's period along an axis, which is infinite if it does not wrap there."""
    copies, originals = mesh.points[mesh.joined_pairs[:, :, 0].T]
    shifts = np.abs(copies - originals)
    along = shifts[:, axis] > (1 - 1e-9) * shifts.sum(axis=1)
    return max(shifts[along, axis], default=math.inf)


def _lattice_points(
    count: int, low: np.ndarray, high: np.ndarray, allowed: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return `count` allowed points of a lattice in the box from `low` to `high`.

    The lattice is made finer until it has enough of them. If that fails, there are no points.
    """
    trials = count
    while trials <= max(MAX_TRIALS, 20 * count):
        k = np.arange(trials)[:, None]
        strides = np.array([1 / trials, *STRIDES[len(low)]])
        points = low + (high - low) * ((k * strides + 0.5 / trials) % 1)
        points = points[allowed(points)]
        if len(points) >= count:
            return points[(2 * np.arange(count) + 1) * len(points) // (2 * count)]
        # Aim just above the size that the share of allowed points suggests.
        trials = math.ceil(trials * min(1.01 * count / max(len(points), 0.1), 20))
    return np.zeros((0, len(low)))
