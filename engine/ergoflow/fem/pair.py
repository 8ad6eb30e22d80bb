"""A grid's velocity and pressure spaces, and the matrices that depend on nothing else."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse
from ufl import div

from ergoflow.errors import InputError
from ergoflow.fem.fluxes import Fluxes
from ergoflow.fem.spaces import NodalSpace, Triangulation, owned_entries, owned_rows
from ergoflow.mesh.grid import Grid

Part = TypeVar("Part", float, np.ndarray)


class Pair:
    """Matrices have this rank's rows, those on the boundary too, and global column numbers."""

    def __init__(self, grid: Grid, comm: MPI.Comm) -> None:
        self.comm, self.dimension, self._grid = comm, grid.dimension, grid
        self.cells = cells = Triangulation(grid.mesh, comm)
        self.velocity = NodalSpace(
            cells, grid.element.velocity, grid.velocity_nodes, grid.dimension
        )
        self.pressure = NodalSpace(cells, grid.element.pressure, grid.pressure_nodes, 1)
        self.dx = fd.dx(domain=cells.mesh)
        # Exact for the paper's σ, and to rounding for its force.
        self.data_degree = 2 * self.velocity.degree + 11
        # Exact for the directional do-nothing term on a facet where all fluid enters.
        self.outflow_degree = 3 * self.velocity.degree
        self.volume = self.total(float(cells.volumes.sum()))

    def total(self, part: Part) -> Part:
        """The sum over the ranks. One rank skips MPI, whose pickling shows in a small step."""
        return self.comm.allreduce(part) if self.comm.size > 1 else part

    def largest(self, values: np.ndarray) -> float:
        """The largest magnitude on any rank."""
        largest = float(np.abs(values).max(initial=0))
        return float(np.max(self.comm.allgather(largest))) if self.comm.size > 1 else largest

    def whole(self, owned: np.ndarray) -> np.ndarray:
        """The values of all ranks, in the order of a matrix's columns."""
        return np.concatenate(self.comm.allgather(owned)) if self.comm.size > 1 else owned

    def offset(self, count: int) -> int:
        """Where this rank's `count` entries start, after those of the ranks before it."""
        return sum(self.comm.allgather(count)[: self.comm.rank])

    def quadrature_space(self, degree: int, shape: tuple[int, ...]) -> fd.FunctionSpace:
        mesh = self.cells.mesh
        element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        return fd.FunctionSpace(mesh, fd.TensorElement(element, shape=shape))

    @cached_property
    def _data_space(self) -> fd.FunctionSpace:
        return self.quadrature_space(self.data_degree, (self.dimension,))

    @cached_property
    def _data_rule(self) -> np.ndarray:
        return self.cells.rule(self.data_degree)[0]

    def sampled(
        self, field: Callable[[np.ndarray], np.ndarray], function: fd.Function | None = None
    ) -> fd.Function:
        """A field's own values at the quadrature points, so that one kernel serves every field."""
        function, fault = fd.Function(self._data_space) if function is None else function, None
        points = self._data_rule @ self.cells.corners
        try:
            function.dat.data_wo[self._data_space.cell_node_map().values] = field(points)
        except InputError as error:
            fault = error
        for error_of_a_rank in filter(None, self.comm.allgather(fault)):
            raise error_of_a_rank
        return function

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The mass matrix of one component of the velocity. Its pattern holds the noise too."""
        space = self.velocity.scalars
        mass = owned_rows(fd.TrialFunction(space) * fd.TestFunction(space) * self.dx)
        if self.velocity.continuous:
            return mass
        return sparse.csr_array((mass[self._wider_pattern], self._wider_pattern), shape=mass.shape)

    @cached_property
    def fluxes(self) -> Fluxes:
        """For a velocity that jumps between cells."""
        count = self.velocity.owned // self.dimension
        columns, first = np.argsort(self.whole(self.velocity.nodes[:count])), self.offset(count)
        return Fluxes(self._grid, columns, range(first, first + count))

    @cached_property
    def _wider_pattern(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of the fluxes' entries, which include the cells', in order."""
        return tuple(np.unique(self.fluxes.pattern, axis=1))

    def entries(self, matrix: sparse.csr_array) -> np.ndarray:
        """Those of a scalar matrix in the pattern of `mass`."""
        return matrix.data if self.velocity.continuous else matrix[self._wider_pattern]

    @cached_property
    def mass_diagonal(self) -> np.ndarray:
        """The diagonal of the velocity's mass matrix, for all components."""
        return np.repeat(self.mass.diagonal(self.offset(self.mass.shape[0])), self.dimension)

    @cached_property
    def pressure_diagonal(self) -> np.ndarray:
        """That of the pressure's mass matrix, roughly where ranks meet."""
        return self.pressure.local_mass().diagonal()[: self.pressure.owned]

    @cached_property
    def divergence(self) -> sparse.csr_array:
        """(div u, q), with a row for each q."""
        u, q = fd.TrialFunction(self.velocity.functions), fd.TestFunction(self.pressure.functions)
        return owned_rows(div(u) * q * self.dx)

    @cached_property
    def gradient(self) -> sparse.csr_array:
        """The transpose of `divergence`."""
        q, xi = fd.TrialFunction(self.pressure.functions), fd.TestFunction(self.velocity.functions)
        return owned_rows(q * div(xi) * self.dx)

    @cached_property
    def pressure_weights(self) -> np.ndarray:
        """The integral of each of the pressure's basis functions."""
        return owned_entries(fd.TestFunction(self.pressure.functions) * self.dx)

    def scalar_matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """The matrix with these entries in the pattern of `mass`."""
        return sparse.csr_array((entries, self.mass.indices, self.mass.indptr), self.mass.shape)

    def on_components(self, entries: np.ndarray) -> sparse.csr_array:
        """The velocity's matrix that applies `scalar_matrix` to each component."""
        identity = sparse.eye_array(self.dimension)
        return sparse.csr_array(sparse.kron(self.scalar_matrix(entries), identity, format="csr"))
