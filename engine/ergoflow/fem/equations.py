"""One step's equations, as PETSc vectors and matrices."""

import math

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ergoflow.fem.saddle import Saddle
from ergoflow.fem.stress import StressTerm
from ergoflow.job.schema import Case


class StepEquations:
    """The residual and Jacobian of one step, in m and the scaled λ."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.discretisation = saddle, saddle.discretisation
        d = self.discretisation
        self.stress = StressTerm(d)
        self.stress.midpoint[:] = d.boundary_values[: d.velocity.owned]
        self._stiffness = self.stress.picard(0.0)  # of p = 2 and ν = 1
        self._stress_entries = saddle.velocity_entries(self._stiffness)
        self._linear = saddle.matrix(saddle.linear_entries)
        self.jacobian = saddle.matrix([*saddle.linear_entries, self._stress_entries])
        self._rhs, self._work = self._linear.createVecs()
        self._lifts = np.array([saddle.lift(mode) for mode in d.noise]).reshape(
            len(d.noise), saddle.split
        )

    def pose(self, case: Case, old: PETSc.Vec, dW: np.ndarray) -> None:
        d, saddle = self.discretisation, self.saddle
        self.tau, self.rheology = case.step, d.rheology(case)
        self.stress.use(self.rheology)
        self.pressure_scale = saddle.pressure_scale(self.tau * self.rheology.viscosity)
        self._values = saddle.linear_values(2 * d.mass.data - dW @ d.noise, self.pressure_scale)
        self._linear.setValuesCOO(self._values)
        saddle.mass.mult(old, self._rhs)
        self.old_norm = math.sqrt(max(old.dot(self._rhs), 0))
        rhs = self._rhs.array
        rhs[: saddle.split] = 2 * rhs[: saddle.split] + self.tau * d.force[saddle.free]
        rhs[: saddle.split] += dW @ self._lifts
        rhs[saddle.split :] = self.pressure_scale * saddle.constraint

    def residual(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        saddle, m = self.saddle, self.stress.midpoint
        m[saddle.free] = x.array_r[: saddle.split]
        forces = self.stress.forces()
        self.own_dissipation = float(m @ forces)
        self._linear.mult(x, residual)
        residual.axpy(-1, self._rhs)
        residual.array[: saddle.split] += self.tau * forces[saddle.free]

    def linearise(self, tangent: sparse.csr_array | None) -> None:
        """With the stress term's tangent, or None if that term is linear."""
        factor = self.tau * (self.rheology.viscosity if tangent is None else 1)
        stress = (self._stiffness if tangent is None else tangent).data[self._stress_entries.source]
        self.jacobian.setValuesCOO(np.concatenate([self._values, factor * stress]))

    def norm(self, x: PETSc.Vec) -> float:
        """The L² norm of the velocity."""
        self.saddle.mass.mult(x, self._work)
        return math.sqrt(max(x.dot(self._work), 0))
