"""Saddle-point matrices on a step's unknowns in PETSc, and the projection that one of them gives.

Every linear system of a step has the form [[K, −sBᵀ], [−sB, 0]]. B is the divergence, K acts on the
velocities, and s scales the pressure so that pivoting sees entries of like size. With the mass
matrix for K, a solve is the L² projection onto the discretely solenoidal fields. That gives the
initial field, and each term of the noise's series.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from ufl import inner

from ergoflow.fem.spaces import assemble_vector
from ergoflow.fem.unknowns import Unknowns
from ergoflow.job.flow import Field
from ergoflow.solvers.batched.dissection import Layout
from ergoflow.solvers.system import System

# Below so many unknowns, the ordering by minimum degree is as good as nested dissection.
MINIMUM_DEGREE_UNKNOWNS = 20_000
# In the plane and below so many, nested dissection takes longer than it saves in one factorisation.
MINIMUM_FILL_UNKNOWNS = 150_000
MINIMUM_FILL, AUTOMATIC = 2, 7  # two of MUMPS's orderings
# Up to so many entries, PETSc's own LU factorises a matrix as fast as MUMPS, and solves faster.
SMALL_MATRIX = 60_000
SINGULAR = -10  # MUMPS's status for a singular matrix


class SaddleEntries:
    """The entries of a matrix's pattern that couple unknowns, and where they go.

    `source` has their places in the matrix's data, and `rows` and `columns` those in the saddle
    matrix. The arguments give the unknown of each row and column, or −1.
    """

    def __init__(self, pattern: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> None:
        rows, columns = np.repeat(rows, np.diff(pattern.indptr)), columns[pattern.indices]
        self.source = np.flatnonzero((rows >= 0) & (columns >= 0))
        self.rows, self.columns = rows[self.source], columns[self.source]


class Saddle:
    """A builder of the saddle-point matrices of one set of unknowns.

    `entries` lists the three parts that every such matrix has: K's scalar part, −sBᵀ and −sB.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, pair = unknowns, unknowns.pair
        numbered = pair.on_components(np.arange(1.0, pair.mass.nnz + 1))
        self._components = self.velocity_entries(numbered)
        # For each entry of the velocity block, the entry of the scalar matrices that it repeats.
        self._scalar_source = numbered.data[self._components.source].astype(np.int64) - 1
        gradient = SaddleEntries(pair.gradient, unknowns.velocity_rows, unknowns.pressure_columns)
        divergence = SaddleEntries(
            pair.divergence, unknowns.pressure_rows, unknowns.velocity_columns
        )
        self.entries = [self._components, gradient, divergence]
        coupling = pair.gradient.data[gradient.source], pair.divergence.data[divergence.source]
        self._coupling = -np.concatenate(coupling)
        self._inverse_length = pair.largest(pair.gradient.data) / pair.largest(pair.mass.data)
        self._total_size = pair.total(unknowns.size)

    def velocity_entries(self, pattern: sparse.csr_array) -> SaddleEntries:
        """Return the entries that a matrix on the velocities adds to K."""
        return SaddleEntries(pattern, self._unknowns.velocity_rows, self._unknowns.velocity_columns)

    def pressure_diagonal(self) -> SaddleEntries:
        """Return the diagonal of the zero block, which PETSc's own LU needs in the pattern."""
        rows = self._unknowns.pressure_rows
        return SaddleEntries(sparse.eye_array(len(rows), format="csr"), rows, rows)

    @cached_property
    def pivot_order(self) -> np.ndarray | None:
        """Each unknown's place in an order of elimination that needs no pivoting, or None.

        There is one for a small matrix on one rank, unless a penalty couples neighbouring cells.
        """
        pair = self._unknowns.pair
        entries = pair.dimension * len(self._components.rows) + len(self._coupling)
        if pair.comm.size > 1 or entries > SMALL_MATRIX or not pair.velocity.continuous:
            return None
        slots = Layout(self._unknowns).of_unknowns
        return slots.argsort().argsort().astype(PETSc.IntType)

    def matrix(self, parts: Sequence[SaddleEntries], places: np.ndarray | None = None) -> PETSc.Mat:
        """Return an empty matrix with room for these parts. `places` renumbers the unknowns.

        Its values go in by `setValuesCOO`, part after part, and add up where parts overlap.
        """
        matrix = PETSc.Mat().create(comm=self._unknowns.pair.comm)
        matrix.setSizes([(self._unknowns.size, None)] * 2)
        matrix.setType("aij")
        rows = np.concatenate([part.rows for part in parts])
        columns = np.concatenate([part.columns for part in parts])
        if places is not None:
            rows, columns = places[rows], places[columns]
        matrix.setPreallocationCOO(rows, columns)
        return matrix

    def on_components(self, scalar_entries: np.ndarray) -> np.ndarray:
        """Return the values of the first part, if K applies a scalar matrix to each component."""
        return scalar_entries.take(self._scalar_source)

    def coupling(self, pressure_scale: float) -> np.ndarray:
        """Return the values of the other two parts."""
        return pressure_scale * self._coupling

    def velocity_block(
        self, scalar_entries: np.ndarray, places: np.ndarray | None = None
    ) -> PETSc.Mat:
        """Return such a K alone, with zeros in the pressures' rows and columns."""
        matrix = self.matrix([self._components], places)
        self.refill(matrix, scalar_entries)
        return matrix

    def refill(self, velocity_block: PETSc.Mat, scalar_entries: np.ndarray) -> None:
        """Give a matrix from `velocity_block` other entries."""
        velocity_block.setValuesCOO(self.on_components(scalar_entries))

    def pressure_scale(self, stiffness: float) -> float:
        """Return the s for a K that is the mass plus `stiffness` times a Laplacian."""
        return (1 + stiffness * self._inverse_length**2) / self._inverse_length

    def mumps_options(self) -> dict[str, int | str]:
        """Return options under which MUMPS's analysis sees only the matrix's pattern.

        Then no step leaves a trace in the bits of the next.
        """
        ordering = 0 if self._total_size < MINIMUM_DEGREE_UNKNOWNS else 5
        controls = {6: 0, 7: ordering, 8: 0, 14: 60}  # no matching, no scaling, 60% more workspace
        options = {f"mat_mumps_icntl_{number}": value for number, value in controls.items()}
        return {"pc_factor_mat_solver_type": "mumps", **options}


class Projection:
    """The L² projection onto the discretely solenoidal fields. MUMPS factorises it once.

    It is `singular` if some pressure acts on no velocity, on a mesh too coarse for its element.
    """

    def __init__(self, system: System, saddle: Saddle) -> None:
        self._system, self.pressure_scale = system, saddle.pressure_scale(0)
        matrix = saddle.matrix(saddle.entries)
        parts = saddle.on_components(system.pair.mass.data), saddle.coupling(self.pressure_scale)
        matrix.setValuesCOO(np.concatenate(parts))
        self._x, self._rhs = matrix.createVecs()
        is_small = system.pair.dimension == 2 and matrix.size[0] < MINIMUM_FILL_UNKNOWNS
        ordering = MINIMUM_FILL if is_small else AUTOMATIC
        self._lu = mumps_lu(matrix, count_null_pivots=True, ordering=ordering)
        self._factor = factor = self._lu.getFactorMatrix()
        matrix.destroy()
        self.singular = factor.getMumpsInfog(28) > 0 or factor.getMumpsInfog(1) == SINGULAR

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for a vector of unknowns, whose pressures are in units of `pressure_scale`."""
        self._rhs.array[:] = rhs
        self._lu.apply(self._rhs, self._x)
        return self._x.array_r.copy()

    def start(self, key: str, field: Field) -> np.ndarray:
        """Return the solenoidal field, equal to g on the boundary, that is closest to `field`."""
        pair, unknowns = self._system.pair, self._system.unknowns
        momentum = -unknowns.lift(pair.mass.data)
        if field:
            data, xi = self._system.data, fd.TestFunction(pair.velocity.functions)
            load = assemble_vector(inner(data.field(key, field), xi) * data.dx_data)
            momentum += unknowns.of_velocity.restrict(load)
        # MUMPS refines this solution once, since Crank–Nicolson never damps a violated constraint.
        self._factor.setMumpsIcntl(10, -1)
        x = self.solve(np.concatenate([momentum, self.pressure_scale * unknowns.constraint]))
        self._factor.setMumpsIcntl(10, 0)
        return unknowns.velocity(x)

    def destroy(self) -> None:
        """Free the factors, on all ranks together. The garbage collector would put that off."""
        self._factor.destroy()
        self._lu.destroy()


def mumps_lu(
    matrix: PETSc.Mat, count_null_pivots: bool = False, ordering: int = AUTOMATIC
) -> PETSc.PC:
    """Factorise a matrix with MUMPS. If null pivots are counted, INFOG(28) has their number."""
    lu = PETSc.PC().create(comm=matrix.comm)
    lu.setOperators(matrix)
    lu.setType("lu")
    lu.setFactorSolverType("mumps")
    lu.setFactorSetUpSolverType()
    factor = lu.getFactorMatrix()
    factor.setMumpsIcntl(7, ordering)
    factor.setMumpsIcntl(14, 200)  # the extra workspace, in percent
    if count_null_pivots:
        factor.setMumpsIcntl(24, 1)
        factor.setMumpsCntl(3, 1e-11)  # a smaller pivot is null
    lu.setUp()
    status = factor.getMumpsInfog(1)
    if status < 0 and not (count_null_pivots and status == SINGULAR):
        raise MemoryError(f"MUMPS stopped with INFOG(1) = {status}")
    return lu
