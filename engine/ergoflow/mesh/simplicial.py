"""A mesh of triangles or tetrahedra, with named sides.

The directions of a mesh's walls.

Uniform meshes of rectangles and boxes.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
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


def components(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Number the connected parts of a graph with these edges, and give each vertex its part's."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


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

    A side may lie inside the domain. `periodic` pairs facets, vertex by vertex, and the fluid
    passes from one to the other if the mesh `wraps`.
    """

    points: np.ndarray
    cells: np.ndarray
    sides: dict[str, np.ndarray] = field(default_factory=dict)
    periodic: np.ndarray | None = None  # [pair, copy or original, vertex]
    wraps: bool = False
    unusable: dict[str, str] = field(default_factory=dict)  # a file's other groups, and why
    passable: tuple[str, ...] = ()  # the sides inside it that are known to be no walls
    may_lack_pairs: bool = False  # its file's format drops periodic sides that have no group
    remarks: tuple[str, ...] = ()  # on what a file holds beyond this mesh

    def canonical(self) -> "Mesh":
        """Drop unused points and doubled cells, and sort, so that no numbering is left over."""
        used = np.unique(self.cells)
        used = used[np.lexsort(self.points[used].T)]
        number = np.full(len(self.points), -1)
        number[used] = np.arange(len(used))
        cells = np.sort(number[self.cells], axis=1)
        _, first = np.unique(label_rows(cells), return_index=True)
        return self.remade(self.points[used], cells[first], lambda facets: number[facets])

    def remade(
        self, points: np.ndarray, cells: np.ndarray, carry: Callable[[np.ndarray], np.ndarray]
    ) -> "Mesh":
        """Other points and cells for the same domain. `carry` gives what becomes of facets."""
        sides = {name: np.unique(np.sort(carry(rows)), axis=0) for name, rows in self.sides.items()}
        periodic = self.periodic
        if periodic is not None:
            pairs = np.stack([carry(periodic[:, 0]), carry(periodic[:, 1])], axis=1)
            order = pairs[:, :1].argsort(axis=2)
            periodic = np.unique(np.take_along_axis(pairs, order, axis=2), axis=0)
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

    @cached_property
    def joined(self) -> np.ndarray:
        """[cell, corner]: whether the fluid passes through the facet opposite to its pair."""
        if self.periodic is None or not self.wraps:
            return np.zeros(self.cells.shape, dtype=bool)
        return self.marked(self.periodic.reshape(-1, self.dimension))

    @cached_property
    def walls(self) -> tuple[np.ndarray, np.ndarray]:
        """The `boundary` without the facets that are joined."""
        cells, corners = (indices[~self.joined[self.boundary]] for indices in self.boundary)
        return cells, corners

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The two places of each inner facet in a flattened [cell, corner]."""
        labels = self.facet_labels.ravel()
        order = np.argsort(labels, kind="stable")
        shared = np.flatnonzero(np.diff(labels[order]) == 0)
        return order[shared], order[shared + 1]

    @cached_property
    def parts(self) -> np.ndarray:
        """For each cell, the number of its part. No facet joins two parts."""
        places = np.array(self.neighbours)
        if self.periodic is not None and self.wraps:
            places = np.hstack([places, [self.find(self.periodic[:, k]) for k in (0, 1)]])
        return components(len(self.cells), *places // (self.dimension + 1))

    def find(self, facets: np.ndarray) -> np.ndarray:
        """A place of each row of vertices in a flattened [cell, corner], or −1 if it has none."""
        ours = self.facets.reshape(-1, self.dimension)
        near = np.flatnonzero(np.isin(ours, facets).all(axis=1))
        labels = label_rows(np.concatenate([ours[near], np.sort(facets)]))
        places = np.full(len(labels), -1)
        places[labels[: len(near)]] = near
        return places[labels[len(near) :]]

    def marked(self, facets: np.ndarray) -> np.ndarray:
        """[cell, corner]: whether the facet opposite is one of these."""
        return np.isin(self.facet_labels, self.facet_labels.ravel()[self.find(facets)])

    def covered(self, sides: Collection[str]) -> np.ndarray:
        """[cell, corner]: whether the facet opposite belongs to one of these sides."""
        return self.marked(np.concatenate([self.facets[:0, 0], *(self.sides[s] for s in sides)]))

    def contents(self, listed: Collection[str]) -> list[np.ndarray]:
        """What a run depends on, if it lists these sides. Results hold a digest of it."""
        arrays = [self.points, self.cells]
        for name in sorted(listed):
            covered = self.covered([name])
            outer = covered[self.boundary]
            # The digests of results of format 1 have only `outer`, and must stay as they are.
            arrays.append(outer if outer.sum() == covered.sum() else covered)
        return [*arrays, self.periodic] if self.wraps and self.periodic is not None else arrays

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

        return self.remade(points, children(self.cells), children).canonical()

    def barycentric_refinement(self, chosen: np.ndarray | None = None) -> "Mesh":
        """Split each cell at its centre, or those of a mask. The old facets stay as they are."""
        chosen = np.ones(len(self.cells), dtype=bool) if chosen is None else chosen
        apex = np.repeat(len(self.points) + np.arange(chosen.sum()), self.dimension + 1)
        parts = np.column_stack([self.facets[chosen].reshape(-1, self.dimension), apex])
        points = np.concatenate([self.points, self.corners[chosen].mean(axis=1)])
        cells = np.concatenate([self.cells[~chosen], parts])
        return replace(self, points=points, cells=cells).canonical()


CREASE = np.radians(40)  # facets that meet at a larger angle belong to different walls


def outward_normals(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """The normals of the facets opposite these corners, each as long as its facet is large."""
    corners = mesh.corners[cells]
    inward = barycentric_gradients(corners)[np.arange(len(cells)), opposite]
    return -mesh.dimension * volumes(corners)[:, None] * inward


def unit_normals(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    normals = outward_normals(mesh, cells, opposite)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def bends(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """For each of these facets, the angle by which the wall turns at the rim of its flat piece.

    The facets of a curved wall are tilted against the true wall by less than this. It is zero on
    a plane wall between creases, and stays the same when the facets are halved.
    """
    facets, normals = mesh.facets[cells, opposite], unit_normals(mesh, cells, opposite)
    rims = label_rows(np.concatenate([np.delete(facets, k, 1) for k in range(mesh.dimension)]))
    order = np.argsort(rims, kind="stable")
    shared = np.flatnonzero(np.diff(rims[order]) == 0)
    one, other = order[shared] % len(facets), order[shared + 1] % len(facets)
    angles = np.arccos((normals[one] * normals[other]).sum(axis=1).clip(-1, 1))
    flat, smooth = angles < 1e-6, angles < CREASE
    pieces, largest = components(len(facets), one[flat], other[flat]), np.zeros(len(facets))
    for facet in (one, other):
        np.maximum.at(largest, pieces[facet[smooth]], angles[smooth])
    return largest[pieces]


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
