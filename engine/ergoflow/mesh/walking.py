"""Follow points from cell to cell along straight lines, at a cost that no mesh's size affects.

Arrays end in the point's axis. All arithmetic is point by point, so none depends on the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ergoflow.mesh.simplicial import Mesh, barycentric_gradients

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
