"""The penalty on a velocity's jumps, which the Crouzeix–Raviart element adds to the stress.

Korn's inequality fails for that element, so the stress term gains

    γ Σ_F ∫_F S([m] ⊗ n / h) : [ξ] ⊗ n,

where [m] is the jump over the facet F, and h is its diameter. Since |a ⊗ n| = |a|, this equals
γ Σ_F ∫_F ν(|a|²) a·[ξ], with a = [m]/h in the place of a strain. `Jumps` computes a and the
integrals, and `Penalty` applies the fluid's law. fem/facets.py says why Firedrake does not do it.

A velocity called `whole` has the values of all ranks, in the order of a matrix's columns.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ergoflow.fem.facets import facet_sides
from ergoflow.fem.pair import Pair
from ergoflow.job.boundary import BoundaryData, given_part
from ergoflow.job.formula import field_at
from ergoflow.job.instants import at_time
from ergoflow.mesh.simplicial import barycentric_gradients, volumes
from ergoflow.model.fluid import LEAST_IN_TANGENT, LEAST_SQUARE, Fluid, evaluate
from ergoflow.solvers.iteration import Tangent

# Points of equal weight on a facet, which integrate a quadratic exactly.
FACET_RULES = {2: 0.5 + (np.eye(2) - 0.5) / 3**0.5, 3: 1 / 6 + np.eye(3) / 2}


class Penalty:
    """The penalty term of one fluid. It remembers the velocity of the last call of `forces`."""

    def __init__(self, jumps: "Jumps", fluid: Fluid, gamma: float) -> None:
        self._jumps, self._fluid, self._gamma = jumps, fluid, gamma
        self._data = jumps.of_data(0)
        self._a = self._stress = np.zeros(jumps.shape)
        # Where the last tangent was taken: a, the stress, and the tangent itself.
        self._linearised = self._a, self._a, np.zeros((*jumps.shape, 1))

    def set_data_between(self, start: float, end: float) -> None:
        """Take the mean of the boundary values at two times."""
        self._data = (self._jumps.of_data(start) + self._jumps.of_data(end)) / 2

    def forces(self, whole: np.ndarray) -> np.ndarray:
        """Return this rank's entries of the term at a velocity m."""
        self._a = a = self._jumps(whole) - self._data
        self._stress = evaluate(self._fluid.viscosity, _square(a).clip(min=LEAST_SQUARE)) * a
        return self._gamma * self._jumps.tested(self._stress)

    @property
    def dissipation(self) -> float:
        """This rank's part of the term's work, at the last m."""
        weights = self._gamma * self._jumps.weights * self._jumps.counted
        return float(weights @ (self._stress * self._a).sum(axis=(1, 2)))

    def tangent(self, kind: Tangent, floor: float) -> sparse.csr_array:
        """Return the term's linearisation at the last m, by the formula of `Fluid.tangent`."""
        a = self._a
        dual = self._stress if kind == Tangent.NEWTON else np.zeros_like(a)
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


def _square(a: np.ndarray) -> np.ndarray:
    return (a * a).sum(axis=-1, keepdims=True)


class Jumps:
    """The scaled jumps [u]/h on the facets near this rank's unknowns, as [facet, point, component].

    On a wall, the jump of a given component is u − g, and that of a free one is zero.
    """

    def __init__(self, pair: Pair, boundary: BoundaryData) -> None:
        mesh, nodes, dimension = boundary.grid.mesh, boundary.grid.velocity_nodes, pair.dimension
        self._boundary, self._owned, rule = boundary, pair.velocity.owned, FACET_RULES[dimension]
        # The columns of a matrix, for the unknowns in the mesh's own order.
        column = np.argsort(pair.all_ranks(pair.velocity.index[: self._owned]))
        column, first = column.reshape(nodes.points.shape), pair.offset(self._owned)
        ours = (column[:, 0] >= first) & (column[:, 0] < first + self._owned)
        places, vertices = facet_sides(mesh)
        near = ours[nodes.cells[places // (dimension + 1)]].any(axis=(1, 2))
        places, vertices = places[near], vertices[near]
        cells, corners = np.divmod(places, dimension + 1)
        self._places, self._centres = places[:, 0], nodes.cells[cells[:, 0], corners[:, 0]]
        self._on_wall = places[:, 0] == places[:, 1]
        self.counted = ours[self._centres]  # so that one rank counts each facet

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
        """Return the jumps of a velocity, as if g were zero."""
        return (self._matrix @ whole).reshape(self.shape)

    def of_data(self, time: float) -> np.ndarray:
        """Return g/h on the walls, which must be subtracted from those jumps."""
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
        """Return Σ_F ∫_F values·[ξ] for each of this rank's basis functions ξ."""
        return self._tests @ (self.weights[:, None, None] * values).ravel()

    def bilinear(self, tensors: np.ndarray) -> sparse.csr_array:
        """Return this rank's rows of Σ_F ∫_F [ξ]·K [u]/h, for K as [facet, point, i, j].

        The pattern is always the same, and entries that it has twice add up.
        """
        weighted = self.weights[:, None, None, None] * tensors
        entries = np.einsum("fqai,fqij,fqbj->faibj", self._basis, weighted, self._basis)
        order, columns, starts = self._pattern
        shape = self._owned, self._matrix.shape[1]
        return sparse.csr_array((entries.ravel()[order], columns, starts), shape=shape)

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The facets' entries that `bilinear` keeps, with their columns and the rows' starts."""
        columns = self._columns.reshape(len(self._columns), -1)
        both = np.broadcast_arrays(columns[:, :, None] - self._first, columns[:, None])
        rows, columns = (indices.ravel() for indices in both)
        order = np.flatnonzero((rows >= 0) & (rows < self._owned))
        order = order[np.argsort(rows[order], kind="stable")]
        return order, columns[order], np.searchsorted(rows[order], np.arange(self._owned + 1))
