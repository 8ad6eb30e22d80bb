"""A mesh of triangles or tetrahedra, with named parts of its boundary."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ergoflow.mesh.refinement import halved

MAX_CELLS = 5_000_000


def label_rows(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows in lexicographic order, and give each row its number."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return labels


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """∇λ_i on each simplex, [cell, corner, axis], from corners of the same shape."""
    rest = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def volumes(corners: np.ndarray) -> np.ndarray:
    edges = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.det(edges)) / math.factorial(edges.shape[1])


def locate(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the simplex that it lies deepest in, and its barycentric coordinates there.

    One of them is negative if the point is outside. A point on a vertex or wall is never lost.
    """
    gradients = barycentric_gradients(corners)
    cells = np.zeros(len(points), dtype=np.int64)
    coordinates = np.zeros((len(points), corners.shape[1]))
    for k, point in enumerate(points):
        barycentric = np.einsum("cia,ca->ci", gradients, point - corners[:, 0])
        barycentric[:, 0] += 1
        cells[k] = barycentric.min(axis=1).argmax()
        coordinates[k] = barycentric[cells[k]]
    return cells, coordinates


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells, and the facets of `sides`, are rows of vertices in ascending order.

    A side may lie inside the domain. `periodic` pairs facets, vertex by vertex.
    """

    points: np.ndarray
    cells: np.ndarray
    sides: dict[str, np.ndarray] = field(default_factory=dict)
    periodic: np.ndarray | None = None  # [pair, copy or original, vertex]

    def canonical(self) -> "Mesh":
        """Drop unused points and doubled cells, and sort, so that no numbering is left over."""
        used = np.unique(self.cells)
        used = used[np.lexsort(self.points[used].T)]
        number = np.full(len(self.points), -1)
        number[used] = np.arange(len(used))
        cells = np.sort(number[self.cells], axis=1)
        _, first = np.unique(label_rows(cells), return_index=True)
        return self._with(self.points[used], cells[first], lambda facets: number[facets])

    def _with(
        self, points: np.ndarray, cells: np.ndarray, carry: Callable[[np.ndarray], np.ndarray]
    ) -> "Mesh":
        """Other points and cells for the same domain. `carry` gives what becomes of facets."""
        sides = {name: np.sort(carry(facets), axis=1) for name, facets in self.sides.items()}
        periodic = self.periodic
        if periodic is not None:
            periodic = np.stack([carry(periodic[:, 0]), carry(periodic[:, 1])], axis=1)
        return replace(self, points=points, cells=cells, sides=sides, periodic=periodic)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def corners(self) -> np.ndarray:
        return self.points[self.cells]

    @cached_property
    def facets(self) -> np.ndarray:
        """The vertices of the facet opposite each corner: [cell, corner, vertex]."""
        corners = range(self.dimension + 1)
        return np.stack([np.delete(self.cells, i, axis=1) for i in corners], axis=1)

    @cached_property
    def facet_labels(self) -> np.ndarray:
        """[cell, corner]; neighbours give the facet that they share the same label."""
        return label_rows(self.facets.reshape(-1, self.dimension)).reshape(self.cells.shape)

    @cached_property
    def boundary(self) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the opposite corner of each boundary facet."""
        labels = self.facet_labels
        cells, corners = np.nonzero(np.bincount(labels.ravel())[labels] == 1)
        return cells, corners

    def side(self, name: str) -> np.ndarray:
        """Which of the boundary facets belong to a side."""
        walls = self.facets[self.boundary]
        labels = label_rows(np.concatenate([walls, self.sides[name]]))
        return np.isin(labels[: len(walls)], labels[len(walls) :])

    def contents(self, listed: Collection[str]) -> list[np.ndarray]:
        """What a run depends on, if it lists these sides. Results hold a digest of it."""
        return [self.points, self.cells, *map(self.side, sorted(listed))]

    def refined(self) -> "Mesh":
        """Halve every edge. The new vertices lie on the old edges, so no wall gets rounder."""
        count = len(self.points)
        one, other = np.triu_indices(self.dimension + 1, 1)
        edges = np.unique(self.cells[:, one] * count + self.cells[:, other])
        middles = (self.points[edges // count] + self.points[edges % count]) / 2
        points = np.concatenate([self.points, middles])

        def middle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return count + np.searchsorted(edges, np.minimum(a, b) * count + np.maximum(a, b))

        def children(simplices: np.ndarray) -> np.ndarray:
            return halved(simplices, points, middle)

        return self._with(points, children(self.cells), children).canonical()

    def barycentric_refinement(self, chosen: np.ndarray | None = None) -> "Mesh":
        """Split each cell at its centre, or those of a mask. The old facets stay as they are."""
        chosen = np.ones(len(self.cells), dtype=bool) if chosen is None else chosen
        apex = np.repeat(len(self.points) + np.arange(chosen.sum()), self.dimension + 1)
        parts = np.column_stack([self.facets[chosen].reshape(-1, self.dimension), apex])
        points = np.concatenate([self.points, self.corners[chosen].mean(axis=1)])
        cells = np.concatenate([self.cells[~chosen], parts])
        return replace(self, points=points, cells=cells).canonical()
