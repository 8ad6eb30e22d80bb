"""A mesh of triangles or tetrahedra with named sides, and the geometry of its cells.

The whole engine uses these terms:

- A *cell* is a triangle or a tetrahedron, and its *corners* are its vertices.
- A *facet* is an edge of a triangle, or a face of a tetrahedron. It is given by a cell and the
  corner that lies opposite, so a *facet mask* is an array of booleans [cell, corner].
- A facet's *place* is its index in such an array once that is flattened. An inner facet has two
  places, one for each of its cells.
- A *side* is a named set of facets, which a job can list under [boundary].
- λ_i is the barycentric coordinate that is 1 at a cell's corner i, and 0 on the facet opposite.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

MAX_CELLS = 5_000_000
CREASE = np.radians(40)  # facets that meet at a larger angle belong to different walls
BOX_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))  # across x, y and z

# The children of a line, a triangle and a tetrahedron whose edges are halved, by the number of
# corners. "01" is the midpoint between the corners 0 and 1, and "00" is the corner 0 itself.
CHILDREN = {
    2: ["00 01", "01 11"],
    3: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    4: [
        *["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"],
        # The octahedron that is left is cut along its diagonal from 01 to 23.
        *["01 23 02 03", "01 23 03 13", "01 23 13 12", "01 23 12 02"],
    ],
}


UNKNOWN = -1  # stands for an entity, or for its dimension, that a file does not give


@dataclass(frozen=True, eq=False)
class WallData:
    """What a Gmsh file tells about the true wall, which the mesh's facets only approximate.

    The wall is the boundary, together with the sides inside the domain. An *entity* is a point,
    curve or surface of the geometry that was meshed.
    """

    facets: np.ndarray  # [facet, vertex]
    entities: np.ndarray  # the tag of the curve or surface that each facet lies on
    dimensions: np.ndarray  # for each vertex of the mesh, that of the entity that it lies on
    edges: np.ndarray  # those of the facets, in ascending order: [edge, end]
    edge_nodes: np.ndarray  # the further nodes of a higher order: [edge, node, axis]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh is a set of points, the cells between them, and its named sides.

    Cells, and the facets of `sides`, are rows of vertices in ascending order. A side may lie inside
    the domain. `periodic` pairs facets vertex by vertex. The fluid passes from one to the other
    only if the mesh `wraps`, since a file may pair sides that the job makes walls.
    """

    points: np.ndarray
    cells: np.ndarray
    sides: dict[str, np.ndarray] = field(default_factory=dict)
    periodic: np.ndarray | None = None  # [pair, copy or original, vertex]
    wraps: bool = False
    # The rest is what a Gmsh file tells beyond the mesh itself, for checks and messages.
    unusable: dict[str, str] = field(default_factory=dict)  # why each other group is no side
    passable: tuple[str, ...] = ()  # the inner sides that `mesh.regions` opens to the fluid
    may_lack_pairs: bool = False  # whether the file's format drops pairs that have no group
    remarks: tuple[str, ...] = ()  # warnings about the parts of the file that are not used
    wall_data: WallData | None = None  # only the file's own mesh has it

    def canonical_order(self) -> np.ndarray:
        """Return the vertices that the cells use, ordered by their coordinates."""
        used = np.unique(self.cells)
        return used[np.lexsort(self.points[used].T)]

    def canonical(self) -> "Mesh":
        """Return the same mesh in a numbering that depends on the coordinates alone.

        Unused points and repeated cells are dropped.
        """
        used = self.canonical_order()
        number = np.full(len(self.points), -1)
        number[used] = np.arange(len(used))
        cells = np.sort(number[self.cells], axis=1)
        _, first = np.unique(label_rows(cells), return_index=True)
        return self.rebuilt(self.points[used], cells[first], lambda facets: number[facets])

    def rebuilt(
        self, points: np.ndarray, cells: np.ndarray, new_facets: Callable[[np.ndarray], np.ndarray]
    ) -> "Mesh":
        """Return a mesh of the same domain with other points and cells.

        `new_facets` maps old facets to those that replace them, which carries the sides and the
        periodic pairs over.
        """
        sides = {
            name: np.unique(np.sort(new_facets(rows)), axis=0) for name, rows in self.sides.items()
        }
        periodic = self.periodic
        if periodic is not None:
            periodic = sorted_pairs(np.stack([new_facets(periodic[:, k]) for k in (0, 1)], axis=1))
        return replace(
            self, points=points, cells=cells, sides=sides, periodic=periodic, wall_data=None
        )

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def corners(self) -> np.ndarray:
        """The coordinates of each cell's corners, as [cell, corner, axis]."""
        return self.points[self.cells]

    @cached_property
    def facets(self) -> np.ndarray:
        """The vertices of the facet opposite each corner: [cell, corner, vertex]."""
        return rims(self.cells)

    @cached_property
    def facet_labels(self) -> np.ndarray:
        """A number for each facet, as [cell, corner]. Two cells give a shared facet the same."""
        return label_rows(self.facets.reshape(-1, self.dimension)).reshape(self.cells.shape)

    @cached_property
    def boundary(self) -> tuple[np.ndarray, ...]:
        """The cells and the opposite corners of the facets that belong to only one cell."""
        labels = self.facet_labels
        return np.nonzero(np.bincount(labels.ravel())[labels] == 1)

    @property
    def pairs(self) -> np.ndarray:
        """The periodic pairs as [pair, copy or original, vertex], which is empty without any."""
        if self.periodic is None:
            return np.zeros((0, 2, self.dimension), dtype=np.int64)
        return self.periodic

    @property
    def joined_pairs(self) -> np.ndarray:
        """The periodic pairs that the fluid passes through: all of them, or none."""
        return self.pairs if self.wraps else self.pairs[:0]

    @cached_property
    def joined(self) -> np.ndarray:
        """The mask of the facets through which the fluid passes to their periodic pair."""
        return self.marked(self.joined_pairs)

    @cached_property
    def walls(self) -> tuple[np.ndarray, ...]:
        """The `boundary` without the facets that are joined. It includes inlets and outlets."""
        return tuple(indices[~self.joined[self.boundary]] for indices in self.boundary)

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The two places of each inner facet."""
        return _equal_pairs(self.facet_labels.ravel())

    @cached_property
    def passages(self) -> np.ndarray:
        """The two places, as [2, passage], of each inner facet and of each joined pair."""
        return np.hstack([self.neighbours, self.find(self.joined_pairs).T])

    @cached_property
    def parts(self) -> np.ndarray:
        """For each cell, the number of the connected part of the mesh that it lies in."""
        return components(len(self.cells), *self.passages // (self.dimension + 1))

    def find(self, facets: np.ndarray) -> np.ndarray:
        """Return a place of each facet [..., vertex], or −1 for one that the mesh lacks."""
        ours, wanted = self.facets.reshape(-1, self.dimension), facets.reshape(-1, self.dimension)
        near = np.flatnonzero(np.isin(ours, wanted).all(axis=1))
        return np.append(near, -1)[look_up(np.sort(wanted), ours[near])].reshape(facets.shape[:-1])

    def marked(self, facets: np.ndarray) -> np.ndarray:
        """Return the mask of these facets [..., vertex]. An inner one has both places marked."""
        return np.isin(self.facet_labels, self.facet_labels.ravel()[self.find(facets)])

    def covered(self, sides: Collection[str]) -> np.ndarray:
        """Return the mask of the facets that belong to any of these sides."""
        return self.marked(np.concatenate([self.facets[:0, 0], *(self.sides[s] for s in sides)]))

    def contents(self, listed: Collection[str]) -> list[np.ndarray]:
        """Return the arrays that a run depends on, if its job lists these sides.

        Results files hold a digest of them, so any change here makes stored runs look foreign.
        """
        arrays = [self.points, self.cells]
        for name in sorted(listed):
            covered = self.covered([name])
            outer = covered[self.boundary]
            # A side on the boundary counts by its mask over the boundary's facets alone.
            arrays.append(outer if outer.sum() == covered.sum() else covered)
        return [*arrays, self.pairs] if self.wraps else arrays

    def refined(self) -> "Mesh":
        """Return the mesh with every edge halved. The new vertices lie on the old edges."""
        return self.halved()[0].canonical()

    def halved(self) -> tuple["Mesh", Callable[[np.ndarray], np.ndarray]]:
        """Return the `refined` mesh in a numbering that keeps that of the old vertices.

        With it comes the function that maps old facets to their children, in the order of
        `CHILDREN`: first the first child of every facet, then the second, and so on.
        """
        count = len(self.points)
        one, other = np.triu_indices(self.dimension + 1, 1)
        # The edge from vertex a to vertex b > a has the code a * count + b.
        edges = np.unique(self.cells[:, one] * count + self.cells[:, other])
        midpoints = (self.points[edges // count] + self.points[edges % count]) / 2
        points = np.concatenate([self.points, midpoints])

        def children(simplices: np.ndarray) -> np.ndarray:
            corners = simplices.shape[1]
            if corners == 4:
                simplices = _shortest_diagonal_first(simplices, points)
            vertices = {f"{i}{i}": simplices[:, i] for i in range(corners)}
            for i, j in itertools.combinations(range(corners), 2):
                a, b = np.sort(simplices[:, [i, j]]).T
                vertices[f"{i}{j}"] = count + np.searchsorted(edges, a * count + b)
            columns = ([vertices[name] for name in child.split()] for child in CHILDREN[corners])
            return np.concatenate([np.column_stack(child) for child in columns])

        return self.rebuilt(points, np.sort(children(self.cells)), children), children

    def barycentric_refinement(self, chosen: np.ndarray | None = None) -> "Mesh":
        """Return the mesh with the `chosen` cells, by default all, split at their centres.

        The old facets stay as they are, so the neighbours need no change.
        """
        chosen = np.ones(len(self.cells), dtype=bool) if chosen is None else chosen
        apex = np.repeat(len(self.points) + np.arange(chosen.sum()), self.dimension + 1)
        parts = np.column_stack([self.facets[chosen].reshape(-1, self.dimension), apex])
        points = np.concatenate([self.points, self.corners[chosen].mean(axis=1)])
        cells = np.concatenate([self.cells[~chosen], parts])
        return replace(self, points=points, cells=cells).canonical()


def box_mesh(cells: Sequence[int], size: Sequence[float], periodic: Collection[int] = ()) -> Mesh:
    """Return the uniform mesh of a rectangle or a box that has a corner at the origin.

    There are two triangles to a rectangle, or six tetrahedra to a brick. `periodic` gives the axes
    across which opposite sides are joined.
    """
    dimension = len(cells)
    shape = [n + 1 for n in cells]
    grid = np.indices(shape).reshape(dimension, -1).T
    origins = np.indices(cells).reshape(dimension, -1).T
    simplices = []
    # Each order of the axes gives a walk along a brick's edges, whose stops are a simplex.
    for axes in itertools.permutations(np.eye(dimension, dtype=int)):
        walk = np.cumsum([np.zeros(dimension, dtype=int), *axes], axis=0)
        # Mirrored in x, the diagonal falls to the right, as in Firedrake and the paper.
        walk[:, 0] = 1 - walk[:, 0]
        simplices.append(np.ravel_multi_index(tuple((origins[:, None] + walk).T), shape).T)
    mesh = Mesh(grid / cells * size, np.concatenate(simplices)).canonical()

    walls = mesh.facets[mesh.boundary]
    for axis in range(dimension):
        for name, position in zip(BOX_SIDES[axis], (0.0, size[axis]), strict=True):
            mesh.sides[name] = walls[(mesh.points[walls, axis] == position).all(axis=1)]
    if not periodic:
        return mesh
    # The points are sorted along the axes, so those of opposite sides come in the same order.
    pairs = []
    for axis in sorted(periodic):
        near, far = (mesh.sides[name] for name in BOX_SIDES[axis])
        across = np.unique(far)[np.searchsorted(np.unique(near), near)]
        pairs.append(np.stack([across, near], axis=1))
    return replace(mesh, periodic=np.concatenate(pairs), wraps=True)


def sorted_pairs(pairs: np.ndarray) -> np.ndarray:
    """Return periodic pairs in the order in which a mesh holds them."""
    return np.unique(np.take_along_axis(pairs, pairs[:, :1].argsort(axis=2), axis=2), axis=0)


def _shortest_diagonal_first(tetrahedra: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Reorder the corners so that `CHILDREN` cuts along the shortest of the three diagonals.

    Otherwise repeated refinement would make the tetrahedra ever flatter.
    """
    orders = tetrahedra[:, [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]]]
    lengths = np.linalg.norm(points[orders[..., ::2]] - points[orders[..., 1::2]], axis=-1)
    # The shortest diagonal joins the opposite edges whose squares have the largest sum. In a tie
    # the more equal pair wins, so that a box's mesh becomes the box's mesh of twice the cells.
    merit = (lengths**2).sum(axis=2) + 1e-3 * lengths.prod(axis=2)
    return orders[np.arange(len(orders)), merit.argmax(axis=1)]


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """Return ∇λ_i on each cell as [cell, corner, axis], from corners of the same shape."""
    rest = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def volumes(corners: np.ndarray) -> np.ndarray:
    """Return the area or volume of each cell, from its corners [cell, corner, axis]."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.det(edges)) / math.factorial(edges.shape[1])


def outward_normals(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """Return the outward normals of facets. The length of each is its facet's length or area."""
    corners = mesh.corners[cells]
    inward = barycentric_gradients(corners)[np.arange(len(cells)), opposite]
    return -mesh.dimension * volumes(corners)[:, None] * inward


def unit_normals(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """Return the outward unit normals of the facets opposite these corners of these cells."""
    normals = outward_normals(mesh, cells, opposite)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def bends(
    mesh: Mesh, cells: np.ndarray, opposite: np.ndarray, *, crease: float = CREASE
) -> np.ndarray:
    """Return, for each facet, the largest angle by which the wall turns around its flat piece.

    A flat piece is a connected set of facets in one plane. The facets of a curved wall are tilted
    against the true wall by less than this angle. It is zero on a plane wall between creases, and
    halving the edges of a polygon does not change it.
    """
    facets, normals = mesh.facets[cells, opposite], unit_normals(mesh, cells, opposite)
    one, other = np.array(shared_rims(facets)) // mesh.dimension
    angles = np.arccos((normals[one] * normals[other]).sum(axis=1).clip(-1, 1))
    flat, smooth = angles < 1e-6, angles < crease
    pieces, largest = components(len(facets), one[flat], other[flat]), np.zeros(len(facets))
    for facet in (one, other):
        np.maximum.at(largest, pieces[facet[smooth]], angles[smooth])
    return largest[pieces]


def gauss_rule(dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a quadrature rule on a simplex: barycentric points, and weights that sum to one.

    It is the collapsed Gauss–Jacobi rule with `count` points along each axis, which is exact up to
    the degree 2 count − 1.
    """
    points, weights = _gauss_rule(dimension, count)
    return points.copy(), weights.copy()


@cache
def _gauss_rule(dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_jacobi

    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):
        roots, factors = roots_jacobi(count, power, 0)
        heights = (roots + 1) / 2
        points = np.vstack([np.insert((1 - h) * points, 0, h, axis=1) for h in heights])
        weights = np.outer(factors, weights).ravel()
    return points, weights / weights.sum()


def is_convex(mesh: Mesh) -> bool:
    """Whether the domain has no hole, plate or re-entrant corner: its hull has the same surface."""
    from scipy.spatial import ConvexHull

    surface = np.linalg.norm(outward_normals(mesh, *mesh.boundary), axis=1).sum()
    hull = ConvexHull(mesh.points[np.unique(mesh.facets[mesh.boundary])], qhull_options="QJ")
    return math.isclose(surface, hull.area, rel_tol=1e-4)


def label_rows(rows: np.ndarray) -> np.ndarray:
    """Return a number for each row, which equal rows share. They ascend in lexicographic order."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return labels


def look_up(wanted: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the place of each wanted row among these rows, or −1."""
    labels = label_rows(np.concatenate([rows, wanted]))
    places = np.full(len(labels), -1)
    places[labels[: len(rows)]] = np.arange(len(rows))
    return places[labels[len(rows) :]]


def components(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the number of each vertex's connected component in a graph.

    The graph has `count` vertices, and an edge from each entry of `one` to that of `other`.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def rims(simplices: np.ndarray) -> np.ndarray:
    """Return the vertices of what lies opposite each corner, as [simplex, corner, vertex].

    The rims of a triangle are its edges, and those of an edge are its ends.
    """
    return np.stack([np.delete(simplices, i, axis=1) for i in range(simplices.shape[1])], axis=1)


def shared_rims(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two places in [simplex, corner] of each rim that exactly two simplices share."""
    labels = label_rows(np.sort(rims(simplices)).reshape(-1, simplices.shape[1] - 1))
    one, other = _equal_pairs(labels)
    two = np.bincount(labels)[labels[one]] == 2
    return one[two], other[two]


def _equal_pairs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two positions of each label that occurs twice."""
    order = np.argsort(labels, kind="stable")
    shared = np.flatnonzero(np.diff(labels[order]) == 0)
    return order[shared], order[shared + 1]
