"""A mesh of triangles or tetrahedra, with named parts of its boundary."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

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
    """Each cell lists its vertices in ascending order. `sides` holds facets as rows of vertices."""

    points: np.ndarray
    cells: np.ndarray
    sides: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def canonical(
        cls, points: np.ndarray, cells: np.ndarray, sides: dict[str, np.ndarray]
    ) -> "Mesh":
        """Drop unused points and doubled cells, and sort, so that no numbering is left over."""
        used = np.unique(cells)
        used = used[np.lexsort(points[used].T)]
        number = np.full(len(points), -1)
        number[used] = np.arange(len(used))
        cells = np.sort(number[cells], axis=1)
        _, first = np.unique(label_rows(cells), return_index=True)
        sides = {name: np.sort(number[facets], axis=1) for name, facets in sides.items()}
        return cls(points[used], cells[first], sides)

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

    def barycentric_refinement(self) -> "Mesh":
        """Split each cell at its centre. The boundary stays as it is."""
        centres = len(self.points) + np.arange(len(self.cells))
        apex = np.repeat(centres, self.dimension + 1)
        cells = np.column_stack([self.facets.reshape(-1, self.dimension), apex])
        points = np.concatenate([self.points, self.corners.mean(axis=1)])
        return Mesh.canonical(points, cells, self.sides)
