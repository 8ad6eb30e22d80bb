"""A grid is a mesh with a finite element on it: what a flow is solved on and stored on.

Its mesh may differ from the domain that the user gave, in two ways:

- It is *slit* along walls inside the fluid, so that the pressure may jump across them.
- Cells are split at their centres where the element needs that, or where no velocity would
  determine the pressure, which would make the system of a step singular.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ergoflow.mesh.elements import Element
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.periodic import periodic_masters
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, components, volumes
from ergoflow.mesh.soundness import MeshError

MAX_NODES_IN_CELLS = 60_000_000  # the limit on the number of cells times the nodes of one cell
SHIFT = 1e-14  # of the inverse iteration; smaller eigenvalues are rounding errors of zero


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid holds a mesh, an element, and the nodes of the velocity and of the pressure."""

    mesh: Mesh
    element: Element
    split_cells: int = 0  # how many cells were split because their pressure was not determined

    @classmethod
    def on(cls, domain: Mesh, element: Element, listed: Collection[str] = ()) -> "Grid":
        """Return the grid of a domain whose `listed` sides take boundary data.

        Listed sides inside the domain become slits. Cells whose pressure is not determined, as in
        the corners of a structured cube, are split, unless the mesh is too coarse as a whole.
        """
        mesh = slit(domain, listed)
        if element.needs_split_cells:
            mesh = mesh.barycentric_refinement()
        size = len(mesh.cells) * len(element.velocity.multi_index(mesh.dimension))
        if size > MAX_NODES_IN_CELLS:
            cause = f"the cells have {size:,} nodes in all, and the limit is {MAX_NODES_IN_CELLS:,}"
            raise MeshError(f"{cause}; take fewer cells or a lower degree")
        grid = cls(mesh, element)
        if grid.too_few_velocities or not grid.undetermined.any():
            return grid
        to_split = grid.undetermined[grid.pressure_nodes.cells].any(axis=1)
        return cls(mesh.barycentric_refinement(to_split), element, int(to_split.sum()))

    @classmethod
    def with_nodes(cls, mesh: Mesh, element: Element, velocity: Nodes, pressure: Nodes) -> "Grid":
        """Return a grid whose nodes are numbered already, as they are in a results file."""
        grid = cls(mesh, element)
        vars(grid).update(velocity_nodes=velocity, pressure_nodes=pressure)
        return grid

    @property
    def dimension(self) -> int:
        return self.mesh.dimension

    @cached_property
    def velocity_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.velocity)

    @cached_property
    def pressure_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.pressure)

    @cached_property
    def velocity_masters(self) -> np.ndarray:
        """For each velocity node, the node that holds its unknowns.

        That is the node itself, unless it is a periodic copy of another.
        """
        return periodic_masters(self.mesh, self.velocity_nodes)

    @cached_property
    def pressure_masters(self) -> np.ndarray:
        """For each pressure node, the node that holds its unknown."""
        if not self.element.pressure.continuous:
            return np.arange(len(self.pressure_nodes))
        return periodic_masters(self.mesh, self.pressure_nodes)

    @property
    def too_few_velocities(self) -> bool:
        """Whether there are fewer velocity unknowns off the walls than pressure unknowns."""
        inner = len(self.velocity_nodes) - len(self.velocity_nodes.on_facets(*self.mesh.walls))
        return inner * self.dimension < len(self.pressure_nodes)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """For each pressure node, whether the inner velocities are known not to determine it."""
        return _undetermined_pressures(self.mesh, self.velocity_nodes, self.pressure_nodes)


def slit(mesh: Mesh, sides: Collection[str]) -> Mesh:
    """Return the mesh cut open along those of these sides that lie inside it.

    Each face of such a side gets its own vertices, except on a rim that the fluid goes round. Parts
    that the sides cut off keep one vertex in common. That fixes the constant in each part's
    continuous pressure, and leaves the velocity as it is if no part has a net flux.
    """
    one, other = mesh.neighbours
    walled = mesh.covered(sides).ravel()[one]
    if not walled.any():
        return mesh
    from scipy.cluster.hierarchy import DisjointSet

    corners = mesh.dimension + 1
    parts = components(len(mesh.cells), one[~walled] // corners, other[~walled] // corners)
    # The parts are tied together along a spanning tree, by one vertex for each of its edges.
    merged_parts, tying_facets = DisjointSet(range(parts.max() + 1)), []
    for facet in np.flatnonzero(walled):
        if merged_parts.merge(parts[one[facet] // corners], parts[other[facet] // corners]):
            tying_facets.append(facet)

    # Every corner of every cell starts as a vertex of its own. Two cells then share a vertex
    # again if it belongs to an open facet between them.
    numbered = Mesh(mesh.points, np.arange(mesh.cells.size).reshape(-1, corners))
    corners_of = numbered.facets.reshape(-1, mesh.dimension)
    joined = np.repeat(~walled[:, None], mesh.dimension, axis=1)
    joined[tying_facets, 0] = True
    vertices = components(mesh.cells.size, corners_of[one][joined], corners_of[other][joined])
    points = np.empty((vertices.max() + 1, mesh.dimension))
    points[vertices] = mesh.corners.reshape(-1, mesh.dimension)
    across = np.arange(mesh.cells.size)
    across[one], across[other] = other, one

    def both_faces(facets: np.ndarray) -> np.ndarray:
        place, order = mesh.find(facets), facets.argsort(axis=1).argsort(axis=1)
        faces = (vertices[corners_of[face]] for face in (place, across[place]))
        return np.concatenate([np.take_along_axis(face, order, axis=1) for face in faces])

    return mesh.rebuilt(points, vertices.reshape(-1, corners), both_faces).canonical()


def _undetermined_pressures(mesh: Mesh, velocity: Nodes, pressure: Nodes) -> np.ndarray:
    """Return the mask of the nodes at which a spurious pressure is not zero.

    A pressure q is spurious if (div ξ, q) = 0 for all velocities ξ that vanish on the boundary.
    Around an inner vertex such a q is constant, so only the nodes away from those are searched.
    """
    no_inner_vertex = np.isin(mesh.cells, mesh.facets[mesh.boundary]).all(axis=1)
    suspect = np.ones(len(pressure), dtype=bool)
    suspect[pressure.cells[~no_inner_vertex]] = False
    if no_inner_vertex.all():
        # The constant pressure is never determined, and is no fault. Fixing one node removes it.
        suspect[np.bincount(pressure.cells.ravel()).argmax()] = False
    cells = np.flatnonzero(suspect[pressure.cells].any(axis=1))
    if not len(cells):
        return suspect
    from scipy import sparse
    from scipy.sparse.linalg import splu

    # Assemble (div ξ, q) for the suspect q and the free ξ, with rows of about unit length.
    corners, dimension = mesh.corners[cells], mesh.dimension
    gradients = volumes(corners)[:, None, None] * barycentric_gradients(corners)
    entries = np.einsum("ipv,cia->cpva", _reference_divergence(velocity, pressure), gradients)
    sizes = np.bincount(pressure.cells[cells].ravel(), (entries**2).sum(axis=(2, 3)).ravel())
    rows = pressure.cells[cells, :, None, None]
    columns = velocity.cells[cells, None, :, None] * dimension + np.arange(dimension)
    free = ~np.isin(columns // dimension, velocity.on_facets(*mesh.boundary))
    entries, rows, columns = np.broadcast_arrays(free * entries / sizes[rows] ** 0.5, rows, columns)
    shape = len(pressure), len(velocity) * dimension
    divergence = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
    divergence = divergence[np.flatnonzero(suspect)]

    # Inverse iteration reduces a random vector to its part in the null space.
    factors = splu((divergence @ divergence.T + SHIFT * sparse.eye_array(suspect.sum())).tocsc())
    mode = np.random.default_rng(0).normal(size=suspect.sum())
    for _ in range(6):
        mode = SHIFT * factors.solve(mode)
    suspect[suspect] = np.abs(mode) > 1e-6
    return suspect


def _reference_divergence(velocity: Nodes, pressure: Nodes) -> np.ndarray:
    """Return the mean of q ∂ξ/∂λ_i on a cell, up to a common factor.

    The axes are [corner i, node of q, node of ξ]. The mean of a monomial λ^β is proportional to β!
    / (|β| + dimension)!, so no quadrature is needed.
    """
    corners = velocity.multi_index.shape[1]
    factorial = np.array([float(math.factorial(n)) for n in range(2 * velocity.degree + corners)])
    lowered = (velocity.exponents - np.eye(corners, dtype=int)[:, None]).clip(min=0)
    powers = pressure.exponents[:, None] + lowered[:, None]
    means = factorial[powers].prod(axis=3) / factorial[powers.sum(axis=3) + corners - 1]
    monomial = velocity.exponents.T[:, None] * means
    return pressure.coefficients.T @ monomial @ velocity.coefficients
