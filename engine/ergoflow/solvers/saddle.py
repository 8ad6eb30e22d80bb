"""Saddle-point matrices on the free unknowns, in PETSc.

The projection in L² onto the discretely solenoidal fields.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from ufl import inner

from ergoflow.fem.spaces import owned_entries
from ergoflow.fem.unknowns import Unknowns
from ergoflow.job.flow import Field
from ergoflow.solvers.system import System

SMALL = 20_000  # unknowns; below this, minimum degree is as good as nested dissection


class Entries:
    """The entries of a matrix's pattern that couple free unknowns, and where they go."""

    def __init__(self, pattern: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> None:
        rows, columns = np.repeat(rows, np.diff(pattern.indptr)), columns[pattern.indices]
        self.source = np.flatnonzero((rows >= 0) & (columns >= 0))
        self.rows, self.columns = rows[self.source], columns[self.source]


class Saddle:
    """Matrices [[K, −sBᵀ], [−sB, 0]], with B the divergence and s a scale of the pressure."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, pair = unknowns, unknowns.pair
        numbered = pair.on_components(np.arange(1.0, pair.mass.nnz + 1))
        self._components = self.velocity_entries(numbered)
        # For each entry of the velocity block, the entry of the scalar matrices that it repeats.
        self._scalar_source = numbered.data[self._components.source].astype(np.int64) - 1
        gradient = Entries(pair.gradient, unknowns.velocity_rows, unknowns.pressure_columns)
        divergence = Entries(pair.divergence, unknowns.pressure_rows, unknowns.velocity_columns)
        self.entries = [self._components, gradient, divergence]
        coupling = pair.gradient.data[gradient.source], pair.divergence.data[divergence.source]
        self._coupling = -np.concatenate(coupling)
        self._inverse_length = pair.largest(pair.gradient.data) / pair.largest(pair.mass.data)
        self._total_size = pair.total(unknowns.size)

    def velocity_entries(self, pattern: sparse.csr_array) -> Entries:
        return Entries(pattern, self._unknowns.velocity_rows, self._unknowns.velocity_columns)

    def matrix(self, parts: Sequence[Entries]) -> PETSc.Mat:
        """Its values go in by `setValuesCOO`, part after part, and add up where parts overlap."""
        matrix = PETSc.Mat().create(comm=self._unknowns.pair.comm)
        matrix.setSizes([(self._unknowns.size, None)] * 2)
        matrix.setType("aij")
        rows = np.concatenate([part.rows for part in parts])
        matrix.setPreallocationCOO(rows, np.concatenate([part.columns for part in parts]))
        return matrix

    def values(self, scalar_entries: np.ndarray, pressure_scale: float) -> np.ndarray:
        """Those of `entries`, for a K that applies one scalar matrix to each component."""
        return np.concatenate(
            [scalar_entries[self._scalar_source], pressure_scale * self._coupling]
        )

    def velocity_block(self, scalar_entries: np.ndarray) -> PETSc.Mat:
        """Such a K alone, with zeros for the pressures."""
        matrix = self.matrix([self._components])
        self.refill(matrix, scalar_entries)
        return matrix

    def refill(self, velocity_block: PETSc.Mat, scalar_entries: np.ndarray) -> None:
        velocity_block.setValuesCOO(scalar_entries[self._scalar_source])

    def pressure_scale(self, stiffness: float) -> float:
        """Brings the pressure's entries to the size of those of M + stiffness · A, for pivoting."""
        return (1 + stiffness * self._inverse_length**2) / self._inverse_length

    def mumps_options(self) -> dict[str, int]:
        """The analysis sees only the pattern, so no step leaves a trace in the next one's bits."""
        controls = {6: 0, 7: 0 if self._total_size < SMALL else 5, 8: 0, 14: 60}
        return {f"mat_mumps_icntl_{number}": value for number, value in controls.items()}


class UndeterminedPressureError(Exception):
    """Some pressure is seen by no velocity: the mesh is too coarse for its element."""


class Projection:
    """Solves with the mass saddle matrix, which MUMPS factorises once."""

    def __init__(self, system: System, saddle: Saddle) -> None:
        self._system, self.pressure_scale = system, saddle.pressure_scale(0)
        matrix = saddle.matrix(saddle.entries)
        matrix.setValuesCOO(saddle.values(system.pair.mass.data, self.pressure_scale))
        self._x, self._rhs = matrix.createVecs()
        self._lu = lu = PETSc.PC().create(comm=system.pair.comm)
        lu.setOperators(matrix)
        lu.setType("lu")
        lu.setFactorSolverType("mumps")
        lu.setFactorSetUpSolverType()
        self._factor = factor = lu.getFactorMatrix()
        factor.setMumpsIcntl(14, 200)
        factor.setMumpsIcntl(24, 1)  # count null pivots
        factor.setMumpsCntl(3, 1e-11)
        lu.setUp()
        matrix.destroy()
        status, null_pivots = factor.getMumpsInfog(1), factor.getMumpsInfog(28)
        if null_pivots or status == -10:
            raise UndeterminedPressureError
        if status < 0:
            raise MemoryError(f"MUMPS stopped with INFOG(1) = {status} in the projection")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """On vectors of the free unknowns, whose pressures are in units of `pressure_scale`."""
        self._rhs.array[:] = rhs
        self._lu.apply(self._rhs, self._x)
        return self._x.array_r.copy()

    def start(self, key: str, field: Field) -> np.ndarray:
        """u⁰: the solenoidal field, equal to g on the boundary, closest to one of the job's."""
        pair, unknowns = self._system.pair, self._system.unknowns
        momentum = -unknowns.lift(pair.mass.data)
        if field:
            data, xi = self._system.data, fd.TestFunction(pair.velocity.functions)
            load = owned_entries(inner(data.field(key, field), xi) * data.dx_data)
            momentum += unknowns.of_velocity.restrict(load)
        # Refined once, since Crank–Nicolson never damps a violated constraint.
        self._factor.setMumpsIcntl(10, -1)
        x = self.solve(np.concatenate([momentum, self.pressure_scale * unknowns.constraint]))
        self._factor.setMumpsIcntl(10, 0)
        return unknowns.velocity(x)

    def destroy(self) -> None:
        """Collective. In parallel, the garbage collector would leave the factors for later."""
        self._factor.destroy()
        self._lu.destroy()
