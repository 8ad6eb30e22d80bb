"""The jumps of a nonconforming velocity over the facets, as a sparse matrix.

Firedrake's facet integrals would not do: a rank has no cells beyond its own, and Firedrake does not
know which sides are periodic.

The term that a nonconforming element adds to the stress: γ Σ_F ∫_F S([m] ⊗ n / h) : [ξ] ⊗ n.

Since |a ⊗ n| = |a|, that is γ Σ_F ∫_F ν(|a|²) a·[ξ], with a = [m]/h in the place of a strain.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ergoflow.fem.pair import Pair
from ergoflow.job.boundary import BoundaryData, given_part
from ergoflow.job.formula import at_time, field_at
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, volumes
from ergoflow.model.fluid import LEAST_IN_TANGENT, LEAST_SQUARE, Fluid
from ergoflow.model.translation import evaluate
from ergoflow.solvers.iteration import Tangent

# Points of equal weight on a facet, which integrate a quadratic exactly.
RULES = {2: 0.5 + (np.eye(2) - 0.5) / 3**0.5, 3: 1 / 6 + np.eye(3) / 2}


def _facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Each one's places in a flattened [cell, corner], and its vertices, from its two sides.

    Both are [facet, side, ...]. A wall has the same on both.
    """
    walls = np.ravel_multi_index(mesh.walls, mesh.cells.shape)
    places = np.concatenate([np.column_stack(mesh.neighbours), np.column_stack([walls, walls])])
    vertices = mesh.facets.reshape(-1, mesh.dimension)[places]
    if mesh.periodic is None or not mesh.wraps:
        return places, vertices
    paired = np.column_stack([mesh.find(mesh.periodic[:, k]) for k in (0, 1)])
    return np.concatenate([places, paired]), np.concatenate([vertices, mesh.periodic])


class Jumps:
    """[u]/h on the facets that touch this rank's unknowns, as [facet, point, component].

    h is the facet's diameter. On a wall, the jump of a given component is u − g, and that of a free
    one is zero.
    """

    def __init__(self, pair: Pair, boundary: BoundaryData) -> None:
        mesh, nodes, dimension = boundary.grid.mesh, boundary.grid.velocity_nodes, pair.dimension
        self._boundary, self._owned, rule = boundary, pair.velocity.owned, RULES[dimension]
        # The columns of a matrix, for the unknowns in the mesh's own order.
        column = np.argsort(pair.whole(pair.velocity.index[: self._owned]))
        column, first = column.reshape(nodes.points.shape), pair.offset(self._owned)
        ours = (column[:, 0] >= first) & (column[:, 0] < first + self._owned)
        places, vertices = _facets(mesh)
        near = ours[nodes.cells[places // (dimension + 1)]].any(axis=(1, 2))
        places, vertices = places[near], vertices[near]
        cells, corners = np.divmod(places, dimension + 1)
        self._places, self._centres = places[:, 0], nodes.cells[cells[:, 0], corners[:, 0]]
        self._on_wall = places[:, 0] == places[:, 1]
        self.counted = ours[self._centres]  # by exactly one rank

        ends = mesh.points[vertices[:, 0]]
        self._points = rule @ ends
        self._h = np.linalg.norm(ends[:, :, None] - ends[:, None], axis=3).max(axis=(1, 2))
        cell = mesh.corners[cells[:, 0]]
        normals = barycentric_gradients(cell)[np.arange(len(cell)), corners[:, 0]]
        areas = dimension * volumes(cell) * np.linalg.norm(normals, axis=1)
        self.weights = areas * self._h / len(rule)  # of a point, such that h ∫_F is their sum

        barycentric = rule @ (vertices[..., None] == mesh.cells[cells][:, :, None])
        signs = np.where(self._on_wall[:, None], [1, 0], [1, -1]) / self._h[:, None]
        basis = (signs[..., None, None] * nodes.basis(barycentric)).swapaxes(1, 2)
        self._given = boundary.fixed[self._centres] | ~self._on_wall[:, None]
        # [facet, point, node of either cell, component], and those nodes' columns.
        self._basis = basis.reshape(len(cells), len(rule), -1, 1) * self._given[:, None, None]
        self._columns = column[nodes.cells[cells].reshape(len(cells), -1)]
        self.shape = len(cells), len(rule), dimension

        jumps = np.arange(np.prod(self.shape)).reshape(len(cells), len(rule), 1, dimension)
        rows, columns = (a.ravel() for a in np.broadcast_arrays(jumps, self._columns[:, None]))
        shape = np.prod(self.shape), pair.velocity.size
        self._matrix = sparse.csr_array((self._basis.ravel(), (rows, columns)), shape=shape)
        self._tests = sparse.csr_array(self._matrix[:, first : first + self._owned].T)
        self._first = first

    def __call__(self, whole: np.ndarray) -> np.ndarray:
        """Of a velocity in the order of a matrix's columns, for g = 0."""
        return (self._matrix @ whole).reshape(self.shape)

    def of_data(self, time: float) -> np.ndarray:
        """What g takes off the jumps."""
        boundary, points = self._boundary, self._points
        g = np.zeros(self.shape)
        # A facet's node settles which side wins. The formulas tell how g varies about it.
        for side, field in boundary.sides.items():
            on = boundary.grid.mesh.covered([side]).ravel()[self._places]
            formulas, centres = at_time(given_part(field), time), points[on].mean(axis=1)
            g[on] = field_at(formulas, points[on]) - field_at(formulas, centres)[:, None]
        g += boundary.at(time)[self._centres, None]
        return g * (self._given * self._on_wall[:, None] / self._h[:, None])[:, None]

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Σ_F ∫_F values·[ξ] for this rank's ξ."""
        return self._tests @ (self.weights[:, None, None] * values).ravel()

    def bilinear(self, tensors: np.ndarray) -> sparse.csr_array:
        """This rank's rows of Σ_F ∫_F [ξ]·K [u]/h, for K as [facet, point, i, j].

        The pattern is always the same, and entries that it has twice add up.
        """
        weighted = self.weights[:, None, None, None] * tensors
        entries = np.einsum("fqai,fqij,fqbj->faibj", self._basis, weighted, self._basis)
        order, columns, starts = self._pattern
        shape = self._owned, self._matrix.shape[1]
        return sparse.csr_array((entries.ravel()[order], columns, starts), shape=shape)

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns = self._columns.reshape(len(self._columns), -1)
        both = np.broadcast_arrays(columns[:, :, None] - self._first, columns[:, None])
        rows, columns = (indices.ravel() for indices in both)
        order = np.flatnonzero((rows >= 0) & (rows < self._owned))
        order = order[np.argsort(rows[order], kind="stable")]
        return order, columns[order], np.searchsorted(rows[order], np.arange(self._owned + 1))


def _square(a: np.ndarray) -> np.ndarray:
    return (a * a).sum(axis=-1, keepdims=True)


class Penalty:
    def __init__(self, jumps: Jumps, fluid: Fluid, gamma: float) -> None:
        self._jumps, self._fluid, self._gamma = jumps, fluid, gamma
        self.data = jumps.of_data(0)
        self._a = self._stress = np.zeros(jumps.shape)
        # Where the last tangent was taken: a, the stress, and the tangent itself.
        self._linearised = self._a, self._a, np.zeros((*jumps.shape, 1))

    def step(self, start: float, end: float) -> None:
        """Take the midpoint's boundary values, if they depend on time."""
        self.data = (self._jumps.of_data(start) + self._jumps.of_data(end)) / 2

    def forces(self, whole: np.ndarray) -> np.ndarray:
        """The term's vector on this rank, at an m in the order of a matrix's columns."""
        self._a = a = self._jumps(whole) - self.data
        self._stress = evaluate(self._fluid.viscosity, _square(a).clip(min=LEAST_SQUARE)) * a
        return self._gamma * self._jumps.tested(self._stress)

    @property
    def dissipation(self) -> float:
        """This rank's part, at the m of the last `forces`."""
        weights = self._gamma * self._jumps.weights * self._jumps.counted
        return float(weights @ (self._stress * self._a).sum(axis=(1, 2)))

    def tangent(self, kind: Tangent, floor: float) -> sparse.csr_array:
        """As `Fluid.tangent` has it, at the m of the last `forces`."""
        a, dual = self._a, self._stress * (kind == Tangent.NEWTON)
        if kind == Tangent.PRIMAL_DUAL:
            before, stress, tensors = self._linearised
            dual = stress + (tensors * (a - before)[..., None, :]).sum(axis=-1)
        square = _square(a).clip(min=max(floor**2, LEAST_IN_TANGENT))
        viscosity, slope = (evaluate(f, square) for f in (self._fluid.viscosity, self._fluid.slope))
        bounded = dual / np.maximum(viscosity * np.sqrt(square), np.sqrt(_square(dual)) + 1e-280)
        mixed = (slope * bounded)[..., None] * (a / np.sqrt(square))[..., None, :]
        tensors = viscosity[..., None] * (np.eye(a.shape[-1]) + mixed + mixed.swapaxes(-1, -2))
        self._linearised = a, self._stress, tensors
        return self._jumps.bilinear(self._gamma * tensors)
