"""The projection in L² onto the discretely solenoidal fields."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import inner

from ergoflow.job.flow import Field
from ergoflow.solvers.saddle import Saddle
from ergoflow.solvers.system import System
from ergoflow.spaces.assembly import owned_entries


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
