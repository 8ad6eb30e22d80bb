"""One step's equations, as PETSc vectors and matrices."""

import math

import numpy as np
from firedrake.petsc import PETSc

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
        self.stress.picard(0.0)
        stiffness = self.stress.tangent  # of p = 2 and ν = 1
        self._stress_entries = saddle.velocity_entries(stiffness)
        self._stiffness = stiffness.data[self._stress_entries.source]
        self._stiffness_lift = (stiffness @ d.all_boundary_values)[saddle.free]
        self._linear = saddle.matrix(saddle.linear_entries)
        self.jacobian = saddle.matrix([*saddle.linear_entries, self._stress_entries])
        linear_size = sum(len(part.rows) for part in saddle.linear_entries)
        self._values = np.empty(linear_size + len(self._stiffness))
        self._linear_values, self._stress_values = np.split(self._values, [linear_size])
        self._rhs, self._work = self._linear.createVecs()
        self._force = d.force[saddle.free]
        self._lifts = np.array([saddle.lift(mode) for mode in d.noise]).reshape(
            len(d.noise), saddle.split
        )

    def pose(self, case: Case, old: PETSc.Vec, dW: np.ndarray) -> None:
        d, saddle = self.discretisation, self.saddle
        self.tau, self.rheology = case.step, d.rheology(case)
        self.stress.use(self.rheology)
        stiffness = self.tau * self.rheology.viscosity
        self.pressure_scale = saddle.pressure_scale(stiffness)
        entries = 2 * d.mass.data - dW @ d.noise
        self._linear_values[:] = saddle.linear_values(entries, self.pressure_scale)
        saddle.mass.mult(old, self._rhs)
        self.old_norm = math.sqrt(max(old.dot(self._rhs), 0))
        momentum, constraint = np.split(self._rhs.array, [saddle.split])
        momentum[:] = 2 * momentum + self.tau * self._force
        momentum += dW @ self._lifts
        constraint[:] = self.pressure_scale * saddle.constraint
        if self.rheology.linear:
            # The Jacobian is then the whole operator, and gives the residual too.
            np.multiply(self._stiffness, stiffness, out=self._stress_values)
            self.jacobian.setValuesCOO(self._values)
            momentum -= stiffness * self._stiffness_lift
        else:
            self._linear.setValuesCOO(self._linear_values)

    def _forces(self, x: PETSc.Vec) -> np.ndarray:
        m = self.stress.midpoint
        m[self.saddle.free] = x.array_r[: self.saddle.split]
        forces = self.stress.forces()
        self._work_of_stress = float(m @ forces)
        return forces[self.saddle.free]

    def residual(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        (self.jacobian if self.rheology.linear else self._linear).mult(x, residual)
        residual.axpy(-1, self._rhs)
        if not self.rheology.linear:
            residual.array[: self.saddle.split] += self.tau * self._forces(x)

    def dissipation(self, x: PETSc.Vec) -> float:
        """Collective, for the x of the last residual."""
        if self.rheology.linear:
            self._forces(x)
        return self.discretisation.total(self._work_of_stress)

    def linearise(self, tangent: np.ndarray) -> None:
        """With the entries of the stress term's tangent."""
        np.multiply(tangent[self._stress_entries.source], self.tau, out=self._stress_values)
        self.jacobian.setValuesCOO(self._values)

    def norm(self, x: PETSc.Vec) -> float:
        """The L² norm of the velocity."""
        self.saddle.mass.mult(x, self._work)
        return math.sqrt(max(x.dot(self._work), 0))
