"""A mesh with an element on it.

Open a mesh along walls inside it, so that the pressure may differ between their two faces.

Find the pressures that no velocity sees, which make the system of a step singular.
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

MAX_NODES_IN_CELLS = 60_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """The mesh that an element lives on, and the nodes of its velocity and its pressure."""

    mesh: Mesh
    element: Element
    split_cells: int = 0  # how many were split because their pressure was not determined

    @classmethod
    def on(cls, domain: Mesh, element: Element, listed: Collection[str] = ()) -> "Grid":
        """The grid of a domain whose `listed` sides take boundary data.

        Those that lie inside it become slits. Cells with a pressure that no velocity sees, as in
        the corners of a structured cube, are split, unless the mesh is too coarse as a whole.
        """
        mesh = element.refine(slit(domain, listed))
        size = len(mesh.cells) * len(element.velocity.multi_index(mesh.dimension))
        if size > MAX_NODES_IN_CELLS:
            cause = f"cells × nodes to a cell is {size:,}; the limit is {MAX_NODES_IN_CELLS:,}"
            raise MeshError(cause)
        grid = cls(mesh, element)
        if grid.too_few_velocities or not grid.undetermined.any():
            return grid
        loose = grid.undetermined[grid.pressure_nodes.cells].any(axis=1)
        return cls(mesh.barycentric_refinement(loose), element, int(loose.sum()))

    @classmethod
    def with_nodes(cls, mesh: Mesh, element: Element, velocity: Nodes, pressure: Nodes) -> "Grid":
        """A grid whose nodes are numbered already, as in a results file."""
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
        """For each node, the one whose unknowns it has: itself, unless it is a periodic copy."""
        return periodic_masters(self.mesh, self.velocity_nodes)

    @cached_property
    def pressure_masters(self) -> np.ndarray:
        if not self.element.pressure.continuous:
            return np.arange(len(self.pressure_nodes))
        return periodic_masters(self.mesh, self.pressure_nodes)

    @property
    def too_few_velocities(self) -> bool:
        inner = len(self.velocity_nodes) - len(self.velocity_nodes.on_facets(*self.mesh.walls))
        return inner * self.dimension < len(self.pressure_nodes)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """[pressure node]: whether the velocities off the boundary are known to leave it open."""
        return undetermined_pressures(self.mesh, self.velocity_nodes, self.pressure_nodes)


def slit(mesh: Mesh, sides: Collection[str]) -> Mesh:
    """Give each face of these sides its own vertices, except on a rim that the fluid goes round.

    Parts that the sides cut off keep one vertex in common. That fixes the constant in each part's
    continuous pressure, and leaves the velocity as it is, if no part has a net flux.
    """
    one, other = mesh.neighbours
    walled = mesh.covered(sides).ravel()[one]
    if not walled.any():
        return mesh
    from scipy.cluster.hierarchy import DisjointSet

    corners = mesh.dimension + 1
    parts = components(len(mesh.cells), one[~walled] // corners, other[~walled] // corners)
    tied, ties = DisjointSet(range(parts.max() + 1)), []
    for facet in np.flatnonzero(walled):
        if tied.merge(parts[one[facet] // corners], parts[other[facet] // corners]):
            ties.append(facet)

    # Two cells keep a corner in common if an open facet between them has it.
    numbered = Mesh(mesh.points, np.arange(mesh.cells.size).reshape(-1, corners))
    corners_of = numbered.facets.reshape(-1, mesh.dimension)
    joined = np.repeat(~walled[:, None], mesh.dimension, axis=1)
    joined[ties, 0] = True
    vertices = components(mesh.cells.size, corners_of[one][joined], corners_of[other][joined])
    points = np.empty((vertices.max() + 1, mesh.dimension))
    points[vertices] = mesh.corners.reshape(-1, mesh.dimension)
    across = np.arange(mesh.cells.size)
    across[one], across[other] = other, one

    def both_faces(facets: np.ndarray) -> np.ndarray:
        place, order = mesh.find(facets), facets.argsort(axis=1).argsort(axis=1)
        faces = (vertices[corners_of[face]] for face in (place, across[place]))
        return np.concatenate([np.take_along_axis(face, order, axis=1) for face in faces])

    return mesh.remade(points, vertices.reshape(-1, corners), both_faces).canonical()


SHIFT = 1e-14  # eigenvalues below this are rounding errors of zero


def _reference_divergence(velocity: Nodes, pressure: Nodes) -> np.ndarray:
    """The mean of q ∂ξ/∂λ_i on a cell, up to a factor: [corner i, pressure node, velocity node]."""
    corners = velocity.multi_index.shape[1]
    factorial = np.array([float(math.factorial(n)) for n in range(2 * velocity.degree + corners)])
    lowered = (velocity.exponents - np.eye(corners, dtype=int)[:, None]).clip(min=0)
    powers = pressure.exponents[:, None] + lowered[:, None]
    means = factorial[powers].prod(axis=3) / factorial[powers.sum(axis=3) + corners - 1]
    monomial = velocity.exponents.T[:, None] * means
    return pressure.coefficients.T @ monomial @ velocity.coefficients


def undetermined_pressures(mesh: Mesh, velocity: Nodes, pressure: Nodes) -> np.ndarray:
    """Which nodes carry a q with (div ξ, q) = 0 for all ξ that vanish on the boundary.

    Around an inner vertex such a q is constant, so only the nodes away from those are searched.
    """
    walled = np.isin(mesh.cells, mesh.facets[mesh.boundary]).all(axis=1)
    suspect = np.ones(len(pressure), dtype=bool)
    suspect[pressure.cells[~walled]] = False
    if walled.all():  # the constant must be left out all the same
        suspect[np.bincount(pressure.cells.ravel()).argmax()] = False
    cells = np.flatnonzero(suspect[pressure.cells].any(axis=1))
    if not len(cells):
        return suspect
    from scipy import sparse
    from scipy.sparse.linalg import splu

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

    # Inverse iteration leaves, of any vector, its part in the null space.
    factors = splu((divergence @ divergence.T + SHIFT * sparse.eye_array(suspect.sum())).tocsc())
    mode = np.random.default_rng(0).normal(size=suspect.sum())
    for _ in range(6):
        mode = SHIFT * factors.solve(mode)
    suspect[suspect] = np.abs(mode) > 1e-6
    return suspect
