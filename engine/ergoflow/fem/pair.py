"""The pair of velocity and pressure spaces on a mesh, and the matrices that depend on it alone.

These are the mass and the divergence. They are assembled once, and serve every flow on the mesh.
The pair also has the few reductions over its group of ranks that the solvers need.

A "scalar matrix" acts on one component of the velocity, as the mass and the noise do. All of them
share the pattern of `Pair.mass`, so they are passed around as arrays of their entries.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse
from ufl import div

from ergoflow.errors import InputError
from ergoflow.fem.facets import Fluxes
from ergoflow.fem.spaces import NodalSpace, Triangulation, assemble_rows, assemble_vector
from ergoflow.mesh.grid import Grid

Part = TypeVar("Part", float, np.ndarray)


class Pair:
    """The two spaces of a grid on a group of ranks.

    A matrix has the rows that this rank owns, those on the boundary too, and global column numbers.
    """

    def __init__(self, grid: Grid, comm: MPI.Comm) -> None:
        self.comm, self.dimension, self._grid = comm, grid.dimension, grid
        self.cells = cells = Triangulation(grid.mesh, comm)
        self.velocity = NodalSpace(
            cells, grid.element.velocity, grid.velocity_nodes, grid.dimension
        )
        self.pressure = NodalSpace(cells, grid.element.pressure, grid.pressure_nodes, 1)
        self.dx = fd.dx(domain=cells.mesh)
        # This degree is exact for the paper's σ, and good to rounding for its force.
        self.data_degree = 2 * self.velocity.degree + 11
        # This one is exact for the backflow term on a facet through which fluid only enters.
        self.outflow_degree = 3 * self.velocity.degree
        self.volume = self.total(float(cells.volumes.sum()))

    def total(self, part: Part) -> Part:
        """Return the sum over the ranks. One rank skips MPI, which would slow a small step down."""
        return self.comm.allreduce(part) if self.comm.size > 1 else part

    def largest(self, values: np.ndarray) -> float:
        """Return the largest magnitude on any rank."""
        largest = float(np.abs(values).max(initial=0))
        return float(np.max(self.comm.allgather(largest))) if self.comm.size > 1 else largest

    def all_ranks(self, owned: np.ndarray) -> np.ndarray:
        """Return the owned values of all ranks, joined in the order of a matrix's columns."""
        return np.concatenate(self.comm.allgather(owned)) if self.comm.size > 1 else owned

    def offset(self, count: int) -> int:
        """Return where this rank's `count` entries start, after those of the ranks before it."""
        return sum(self.comm.allgather(count)[: self.comm.rank])

    def quadrature_space(self, degree: int, shape: tuple[int, ...]) -> fd.FunctionSpace:
        """Return the space of tensors of a shape, given at the points of a quadrature rule."""
        mesh = self.cells.mesh
        element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        return fd.FunctionSpace(mesh, fd.TensorElement(element, shape=shape))

    @cached_property
    def _data_space(self) -> fd.FunctionSpace:
        return self.quadrature_space(self.data_degree, (self.dimension,))

    @cached_property
    def _data_rule(self) -> np.ndarray:
        return self.cells.rule(self.data_degree)[0]

    def sample(
        self, field: Callable[[np.ndarray], np.ndarray], function: fd.Function | None = None
    ) -> fd.Function:
        """Evaluate a field at the points of the data's rule, into `function` or a new one.

        Forms then hold values and not formulas, so that one compiled kernel serves every field. If
        the field is bad on any rank, all ranks raise its error.
        """
        if function is None:
            function = fd.Function(self._data_space)
        points, fault = self._data_rule @ self.cells.corners, None
        try:
            function.dat.data_wo[self._data_space.cell_node_map().values] = field(points)
        except InputError as error:
            fault = error
        for error_of_a_rank in filter(None, self.comm.allgather(fault)):
            raise error_of_a_rank
        return function

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The scalar mass matrix. If the velocity jumps, its pattern has room for the fluxes."""
        space = self.velocity.scalars
        mass = assemble_rows(fd.TrialFunction(space) * fd.TestFunction(space) * self.dx)
        if self.velocity.continuous:
            return mass
        return sparse.csr_array((mass[self._wider_pattern], self._wider_pattern), shape=mass.shape)

    @cached_property
    def fluxes(self) -> Fluxes:
        """The fluxes of transport noise, for a velocity that jumps between cells."""
        count = self.velocity.owned // self.dimension
        columns, first = np.argsort(self.all_ranks(self.velocity.nodes[:count])), self.offset(count)
        return Fluxes(self._grid, columns, range(first, first + count))

    @cached_property
    def _wider_pattern(self) -> tuple[np.ndarray, ...]:
        """The sorted rows and columns of the fluxes' entries, which include the cells' own."""
        return tuple(np.unique(self.fluxes.pattern, axis=1))

    def entries(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return a scalar matrix's entries in the pattern of `mass`."""
        return matrix.data if self.velocity.continuous else matrix[self._wider_pattern]

    @cached_property
    def mass_diagonal(self) -> np.ndarray:
        """The diagonal of the velocity's mass matrix, for all components."""
        return np.repeat(self.mass.diagonal(self.offset(self.mass.shape[0])), self.dimension)

    def norm_of_load(self, load: np.ndarray) -> float:
        """Return roughly ‖F‖, given this rank's entries of (F, ξ)."""
        return math.sqrt(self.total(float((load**2 / self.mass_diagonal).sum())))

    @cached_property
    def pressure_diagonal(self) -> np.ndarray:
        """The diagonal of the pressure's mass matrix. Where ranks meet, it is too small."""
        return self.pressure.local_mass().diagonal()[: self.pressure.owned]

    @cached_property
    def divergence(self) -> sparse.csr_array:
        """The matrix of (div u, q), with a row for each q."""
        u, q = fd.TrialFunction(self.velocity.functions), fd.TestFunction(self.pressure.functions)
        return assemble_rows(div(u) * q * self.dx)

    @cached_property
    def gradient(self) -> sparse.csr_array:
        """The transpose of `divergence`."""
        q, xi = fd.TrialFunction(self.pressure.functions), fd.TestFunction(self.velocity.functions)
        return assemble_rows(q * div(xi) * self.dx)

    @cached_property
    def pressure_weights(self) -> np.ndarray:
        """The integral of each of the pressure's basis functions."""
        return assemble_vector(fd.TestFunction(self.pressure.functions) * self.dx)

    def scalar_matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """Return the matrix that has these entries in the pattern of `mass`."""
        return sparse.csr_array((entries, self.mass.indices, self.mass.indptr), self.mass.shape)

    def on_components(self, entries: np.ndarray) -> sparse.csr_array:
        """Return the velocity's matrix that applies `scalar_matrix` to each component."""
        identity = sparse.eye_array(self.dimension)
        return sparse.csr_array(sparse.kron(self.scalar_matrix(entries), identity, format="csr"))
