"""The saddle-point system in PETSc, on the unknowns that are free.

Those are the velocities off the boundary, and all pressures but one. Leaving one out is right
because the constraint has the mean divergence taken off, so that its last row follows.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ergoflow.fem.discretisation import Discretisation
from ergoflow.fem.dissection import Front, dissect
from ergoflow.job.loading import too_coarse

SMALL = 20_000  # unknowns; below this, minimum degree is as good as nested dissection


class Entries:
    """The entries of a matrix's pattern that couple free unknowns, and where they go."""

    def __init__(self, pattern: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> None:
        rows, columns = np.repeat(rows, np.diff(pattern.indptr)), columns[pattern.indices]
        self.source = np.flatnonzero((rows >= 0) & (columns >= 0))
        self.rows, self.columns = rows[self.source], columns[self.source]


class Saddle:
    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = d = discretisation
        comm, velocity, pressure = d.comm, d.velocity, d.pressure
        self.free = np.flatnonzero(~d.fixed[: velocity.owned])
        self.unpinned = np.flatnonzero(pressure.index[: pressure.owned] != 0)
        self.split, self.size = len(self.free), len(self.free) + len(self.unpinned)
        start = d.offset(self.size)
        self._rows = np.full(velocity.owned, -1, dtype=PETSc.IntType)
        self._rows[self.free] = start + np.arange(self.split)
        self._pressure_rows = pressure_rows = np.full(pressure.owned, -1, dtype=PETSc.IntType)
        pressure_rows[self.unpinned] = start + np.arange(self.split, self.size)
        self._columns = np.concatenate(comm.allgather(self._rows))
        pressure_columns = np.concatenate(comm.allgather(pressure_rows))

        numbered = d.on_components(np.arange(1.0, d.mass.nnz + 1))
        components = self.velocity_entries(numbered)
        # For each entry of the velocity block, the entry of the scalar matrices that it repeats.
        self._scalar_source = numbered.data[components.source].astype(np.int64) - 1
        gradient = Entries(d.gradient, self._rows, pressure_columns)
        divergence = Entries(d.divergence, pressure_rows, self._columns)
        self.linear_entries = [components, gradient, divergence]
        coupling = d.gradient.data[gradient.source], d.divergence.data[divergence.source]
        self._coupling = -np.concatenate(coupling)

        self.mass = self.matrix([components])
        self.mass.setValuesCOO(d.mass.data[self._scalar_source])
        self.constraint = (d.divergence @ d.all_boundary_values - d.mean_divergence)[self.unpinned]
        self._velocity = fd.Function(velocity.functions)
        self._pressure = fd.Function(pressure.functions)
        self._largest_mass = max(comm.allgather(float(d.mass.data.max(initial=0))))
        self._largest_coupling = max(comm.allgather(float(np.abs(d.gradient.data).max(initial=0))))

    def velocity_entries(self, pattern: sparse.csr_array) -> Entries:
        return Entries(pattern, self._rows, self._columns)

    def matrix(self, parts: Sequence[Entries]) -> PETSc.Mat:
        """Its values go in by `setValuesCOO`, part after part, and add up where parts overlap."""
        matrix = PETSc.Mat().create(comm=self.discretisation.comm)
        matrix.setSizes([(self.size, None), (self.size, None)])
        matrix.setType("aij")
        rows = np.concatenate([part.rows for part in parts])
        matrix.setPreallocationCOO(rows, np.concatenate([part.columns for part in parts]))
        return matrix

    def pressure_scale(self, stiffness: float) -> float:
        """Brings the pressure's entries to the size of those of M + stiffness · A, for pivoting."""
        inverse_length = self._largest_coupling / self._largest_mass
        return (1 + stiffness * inverse_length**2) / inverse_length

    def linear_values(self, scalar_entries: np.ndarray, pressure_scale: float) -> np.ndarray:
        """For `linear_entries`, given the velocity block of one component."""
        return np.concatenate(
            [scalar_entries[self._scalar_source], pressure_scale * self._coupling]
        )

    def lift(self, scalar_entries: np.ndarray) -> np.ndarray:
        """What the boundary data contribute to the free rows of a velocity block."""
        d = self.discretisation
        return (d.on_components(scalar_entries) @ d.all_boundary_values)[self.free]

    def velocity(self, x: PETSc.Vec) -> np.ndarray:
        """With the boundary data, and the values that other ranks own."""
        d = self.discretisation
        owned = self._velocity.dat.data_wo.reshape(-1)
        owned[:] = d.boundary_values[: len(owned)]
        owned[self.free] = x.array_r[: self.split]
        return self._velocity.dat.data_ro_with_halos.flatten()

    def pressure(self, x: PETSc.Vec) -> np.ndarray:
        """Of mean zero, and with the values that other ranks own."""
        d = self.discretisation
        owned = self._pressure.dat.data_wo
        owned[:] = 0
        owned[self.unpinned] = x.array_r[self.split :]
        owned -= d.total(float(d.pressure_weights @ owned)) / d.volume
        return self._pressure.dat.data_ro_with_halos.copy()

    def cell_unknowns(self) -> np.ndarray:
        """On one rank: each cell's velocity unknowns and then its pressures, or −1 if not free."""
        d = self.discretisation
        velocities = self._rows.reshape(-1, d.dimension)[d.velocity.cell_nodes]
        pressures = self._pressure_rows[d.pressure.cell_nodes]
        return np.hstack([velocities.reshape(len(velocities), -1), pressures])

    def free_divergence(self) -> sparse.csr_array:
        """On one rank."""
        return self.discretisation.divergence[self.unpinned][:, self.free]

    def fronts(self, leaf: int) -> list[Front]:
        """On one rank."""
        centres = self.discretisation.triangulation.corners.mean(axis=1)
        return dissect(self.cell_unknowns(), centres, self.free_divergence(), leaf)

    def mumps_options(self) -> dict[str, int]:
        """The analysis sees only the pattern, so no step leaves a trace in the next one's bits."""
        ordering = 0 if self.discretisation.job.unknowns < SMALL else 5
        controls = {6: 0, 7: ordering, 8: 0, 14: 60}
        return {f"mat_mumps_icntl_{number}": value for number, value in controls.items()}


def helmholtz_start(saddle: Saddle) -> np.ndarray:
    """The field closest in L² to `initial` that equals g on the boundary and is solenoidal."""
    d = saddle.discretisation
    scale = saddle.pressure_scale(0)
    matrix = saddle.matrix(saddle.linear_entries)
    matrix.setValuesCOO(saddle.linear_values(d.mass.data, scale))
    x, rhs = matrix.createVecs()
    initial = d.load("flow.initial", d.job.settings.flow.initial)[saddle.free]
    rhs.array[:] = np.concatenate([initial - saddle.lift(d.mass.data), scale * saddle.constraint])

    ksp = PETSc.KSP().create(comm=d.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    factor = ksp.pc.getFactorMatrix()
    factor.setMumpsIcntl(10, -1)  # refine once: Crank–Nicolson never damps a violated constraint
    factor.setMumpsIcntl(14, 200)
    # A null pivot here is a pressure that no velocity sees.
    factor.setMumpsIcntl(24, 1)
    factor.setMumpsCntl(3, 1e-11)
    ksp.solve(rhs, x)
    status, null_pivots = factor.getMumpsInfog(1), factor.getMumpsInfog(28)
    if null_pivots or status == -10:
        raise d.job.error(*too_coarse(d.job))
    if status < 0:
        raise MemoryError(f"MUMPS stopped with INFOG(1) = {status} in the initial projection")
    velocity = saddle.velocity(x)
    for made in (ksp, matrix, x, rhs):
        made.destroy()
    return velocity
