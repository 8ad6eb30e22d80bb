"""The spaces of a job, and the terms of its scheme that are constant in time.

With m = (uⁿ + uⁿ⁺¹)/2 and λ = πⁿ⁺¹ − πⁿ, a step solves

    2 (m − uⁿ, ξ) + τ (S(εm), εξ) − (λ, div ξ) − Σ_k B_k(m, ξ) ΔW_k = τ (F, ξ)
    (div m, q) = 0

for all ξ that vanish on the boundary and all q of mean zero.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse
from ufl import Form, div, dot, grad, inner, sym
from ufl.core.expr import Expr

from ergoflow.errors import InputError
from ergoflow.fem.nodal_space import NodalSpace
from ergoflow.fem.rheology import PowerLaw
from ergoflow.fem.triangulation import Triangulation
from ergoflow.job.formula import Formula
from ergoflow.job.job import Job
from ergoflow.job.loading import finite_field
from ergoflow.job.schema import Case

Part = TypeVar("Part", float, np.ndarray)


def strain(u: Expr) -> Expr:
    return sym(grad(u))


def transport(sigma: Expr, w: Expr, xi: Expr) -> Expr:
    """B's integrand for one component. It is skew, so the noise does no work."""
    return (dot(sigma, grad(w)) * xi - w * dot(sigma, grad(xi))) / 2


def as_csr(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def owned_rows(form: Form) -> sparse.csr_array:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    rows = as_csr(matrix)
    matrix.destroy()  # in parallel, the garbage collector would leave it for later
    return rows


class Discretisation:
    """Matrices have this rank's rows, and vectors its entries, those on the boundary too."""

    def __init__(self, job: Job, comm: MPI.Comm) -> None:
        self.job, self.comm, self.dimension = job, comm, job.dimension
        self.triangulation = cells = Triangulation(job.mesh, comm)
        self.velocity = NodalSpace(cells, job.element.velocity, job.velocity_nodes, job.dimension)
        self.pressure = NodalSpace(cells, job.element.pressure, job.pressure_nodes, 1)
        self.dx = fd.dx(domain=cells.mesh)
        self.dx_stress = self.dx(degree=job.quadrature_degree)
        # Exact for the paper's σ, and to rounding for its force.
        self._data_degree = 2 * self.velocity.degree + 11
        self._dx_data = self.dx(degree=self._data_degree)
        self.volume = self.total(float(cells.volumes.sum()))

        self.boundary_values = job.boundary.values.ravel()[self.velocity.index]
        self.fixed = np.repeat(job.boundary.fixed[self.velocity.nodes], self.dimension)

    def total(self, part: Part) -> Part:
        """The sum over the ranks. One rank skips MPI, whose pickling shows in a small step."""
        return self.comm.allreduce(part) if self.comm.size > 1 else part

    def offset(self, count: int) -> int:
        """Where this rank's `count` entries start, after those of the ranks before it."""
        return sum(self.comm.allgather(count)[: self.comm.rank])

    def rheology(self, case: Case) -> PowerLaw:
        fluid = self.job.settings.fluid
        return PowerLaw(case.p, fluid.kappa, fluid.viscosity)

    def quadrature_space(self, degree: int, shape: tuple[int, ...]) -> fd.FunctionSpace:
        mesh = self.triangulation.mesh
        element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        return fd.FunctionSpace(mesh, fd.TensorElement(element, shape=shape))

    @cached_property
    def _data_space(self) -> fd.FunctionSpace:
        return self.quadrature_space(self._data_degree, (self.dimension,))

    def _data(self, key: str, field: Sequence[Formula]) -> fd.Function:
        """A formula's own values at the quadrature points, so one kernel serves every formula."""
        cells = self.triangulation
        function, fault = fd.Function(self._data_space), None
        points = cells.rule(self._data_degree)[0] @ cells.corners
        try:
            values = finite_field(self.job, key, field, points)
            function.dat.data_wo[self._data_space.cell_node_map().values] = values
        except InputError as error:
            fault = error
        for error_of_a_rank in filter(None, self.comm.allgather(fault)):
            raise error_of_a_rank
        return function

    def load(self, key: str, field: Sequence[Formula]) -> np.ndarray:
        """(f, ξ)"""
        if not field:
            return np.zeros(self.velocity.owned)
        xi = fd.TestFunction(self.velocity.functions)
        return fd.assemble(inner(self._data(key, field), xi) * self._dx_data).dat.data_ro.flatten()

    @cached_property
    def force(self) -> np.ndarray:
        return self.load("flow.force", self.job.settings.flow.force)

    @cached_property
    def force_norm(self) -> float:
        """Roughly ‖F‖, which sets the scale of a flow that starts from rest."""
        rows = self.mass.shape[0]
        diagonal = np.repeat(self.mass.diagonal(self.offset(rows)), self.dimension)
        return math.sqrt(self.total(float((self.force**2 / diagonal).sum())))

    @property
    def strain_per_norm(self) -> float:
        """Roughly the strain of a smooth field whose L² norm is one."""
        return self.volume ** (-1 / 2 - 1 / self.dimension)

    @cached_property
    def mass(self) -> sparse.csr_array:
        """Of one component."""
        space = self.velocity.scalars
        return owned_rows(fd.TrialFunction(space) * fd.TestFunction(space) * self.dx)

    @cached_property
    def noise(self) -> np.ndarray:
        """B_k of one component, as [mode, entry of `mass`]."""
        w, xi = fd.TrialFunction(self.velocity.scalars), fd.TestFunction(self.velocity.scalars)
        modes = self.job.settings.flow.noise
        entries = np.zeros((len(modes), self.mass.nnz))
        for k, mode in enumerate(modes):
            sigma = self._data(f"flow.noise[{k}]", mode)
            entries[k] = owned_rows(transport(sigma, w, xi) * self._dx_data).data
        return entries

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """(εu, εξ), with the stress term's rule."""
        u, xi = fd.TrialFunction(self.velocity.functions), fd.TestFunction(self.velocity.functions)
        return owned_rows(inner(strain(u), strain(xi)) * self.dx_stress)

    @cached_property
    def divergence(self) -> sparse.csr_array:
        u, q = fd.TrialFunction(self.velocity.functions), fd.TestFunction(self.pressure.functions)
        return owned_rows(div(u) * q * self.dx)

    @cached_property
    def gradient(self) -> sparse.csr_array:
        """The transpose of `divergence`."""
        q, xi = fd.TrialFunction(self.pressure.functions), fd.TestFunction(self.velocity.functions)
        return owned_rows(q * div(xi) * self.dx)

    @cached_property
    def pressure_weights(self) -> np.ndarray:
        """∫q"""
        return fd.assemble(fd.TestFunction(self.pressure.functions) * self.dx).dat.data_ro.copy()

    @cached_property
    def all_boundary_values(self) -> np.ndarray:
        """g in Firedrake's global order."""
        return np.concatenate(self.comm.allgather(self.boundary_values[: self.velocity.owned]))

    @cached_property
    def mean_divergence(self) -> np.ndarray:
        """(div m, q) for every admissible m: g's net flux, spread evenly over the domain."""
        flux = self.total(float((self.divergence @ self.all_boundary_values).sum()))
        return flux / self.volume * self.pressure_weights

    def on_components(self, entries: np.ndarray) -> sparse.csr_array:
        """The vector matrix with these entries, in the pattern of `mass`, for each component."""
        scalar = sparse.csr_array((entries, self.mass.indices, self.mass.indptr), self.mass.shape)
        return sparse.csr_array(sparse.kron(scalar, sparse.eye_array(self.dimension), format="csr"))
