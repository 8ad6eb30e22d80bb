"""The terms that are assembled in the time loop, and their tangent.

One step's equations, as PETSc vectors and matrices.
"""

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl import inner

from ergoflow.fem.spaces import as_csr, repeatable
from ergoflow.model.equations import STRESS, strain
from ergoflow.model.fluid import tangent_square
from ergoflow.solvers.iteration import Tangent
from ergoflow.solvers.saddle import Saddle
from ergoflow.solvers.system import Drift, System


class NonlinearTangent:
    """The derivative of a drift's nonlinear terms. That of the stress is `Fluid.tangent`."""

    def __init__(self, system: System, drift: Drift) -> None:
        pair, self._fluid, self._m = system.pair, drift.fluid, drift.midpoint
        space, shape = pair.velocity.functions, (pair.dimension,) * 2
        self._linearised_at, self._floor = fd.Function(space), fd.Constant(1.0)
        # The tangent's dual stress is this multiple of S(εm), plus `_dual`.
        self._newton = fd.Constant(0.0)
        self._dual = fd.Function(pair.quadrature_space(system.flow.quadrature_degree, shape))
        # A smoothed tangent has this viscosity in each cell, and none of the fluid's own.
        self._smoothed = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
        self._exact = fd.Constant(1.0)
        self._dx_stress = system.data.dx_stress

        w, xi, A = fd.TrialFunction(space), fd.TestFunction(space), strain(self._m)
        forms = {key: fd.derivative(form, self._m) for key, form in drift.nonlinear.items()}
        if STRESS in forms:
            dual = self._newton * self._fluid.stress(A) + self._dual
            tangent = self._fluid.tangent(A, dual, self._floor, strain(w))
            tangent = self._exact * tangent + self._smoothed * strain(w)
            forms[STRESS] = inner(tangent, strain(xi)) * self._dx_stress
        self._assembler = get_assembler(sum(forms.values()), mat_type="baij")
        self._matrix = self._assembler.assemble()
        self._has_stress = STRESS in forms
        self.pattern = as_csr(self._matrix.petscmat)

    def entries(self, kind: Tangent, floor: float) -> np.ndarray:
        """Those of `pattern`, at the drift's midpoint. Only a primal-dual one recalls the last."""
        if kind == Tangent.PRIMAL_DUAL:
            self._dual.dat.data_wo[:] = fd.assemble(self._predicted_stress).dat.data_ro
        else:
            self._dual.dat.data_wo[:] = 0
        self._newton.dat.data_wo[:], self._floor.dat.data_wo[:] = kind == Tangent.NEWTON, floor
        smooths = kind == Tangent.SMOOTHED and self._has_stress
        if smooths or not self._exact.dat.data_ro[0]:
            self._smoothed.dat.data_wo[:] = self._cell_viscosities() if smooths else 0
            self._exact.dat.data_wo[:] = not smooths
        self._linearised_at.dat.data_wo[:] = self._m.dat.data_ro
        self._assembler.assemble(tensor=self._matrix)
        return self._matrix.petscmat.getValuesCSR()[2]

    @cached_property
    def _cell_viscosities(self) -> Callable[[], np.ndarray]:
        space = self._smoothed.function_space()
        square = tangent_square(strain(self._m), self._floor)
        viscosity = self._fluid.viscosity(square) * (1 + self._fluid.slope(square))
        mean = viscosity * fd.TestFunction(space) / fd.CellVolume(space.mesh())
        return repeatable(mean * self._dx_stress)

    @cached_property
    def _predicted_stress(self) -> fd.Interpolate:
        """The stress that the last tangent predicts for the present m."""
        before = strain(self._linearised_at)
        change = self._fluid.tangent(before, self._dual, self._floor, strain(self._m) - before)
        return fd.interpolate(self._fluid.stress(before) + change, self._dual.function_space())


class StepEquations:
    """The residual and Jacobian of one step, in m and the scaled multiplier."""

    def __init__(self, system: System, drift: Drift, saddle: Saddle) -> None:
        self._system, self._drift, self._saddle = system, drift, saddle
        self.pair, self._unknowns = system.pair, system.unknowns
        self.size = system.flow.unknowns
        self.fluid, self.linear = drift.fluid, not drift.nonlinear
        self.velocities = system.unknowns.velocities
        self._restrict = system.unknowns.of_velocity.restrict
        self._assemblers = {key: repeatable(drift.terms[key]) for key in (STRESS, *drift.nonlinear)}

        parts = [*saddle.entries, saddle.velocity_entries(drift.matrix)]
        self._drift_values = drift.matrix.data[parts[-1].source]
        self.jacobian = self._linear_part = saddle.matrix(parts)
        linear_size = sum(len(part.rows) for part in parts)
        if not self.linear:
            self._tangent = NonlinearTangent(system, drift)
            parts.append(saddle.velocity_entries(self._tangent.pattern))
            self._tangent_source = parts[-1].source
            self._penalty = None if self.fluid.linear else drift.penalty
            if self._penalty:
                parts.append(saddle.velocity_entries(self._penalty.tangent(Tangent.PICARD, 1)))
                self._penalty_source = parts[-1].source
            self.jacobian = saddle.matrix(parts)
        self._values = np.empty(sum(len(part.rows) for part in parts))
        self._linear_values, self._tangent_values = np.split(self._values, [linear_size])

        self._mass = saddle.velocity_block(self.pair.mass.data)
        self._rhs, self._work = self._mass.createVecs()
        self._posed: tuple[float, bytes] | None = None
        self._read_data()

    def _read_data(self) -> None:
        """What the force, the boundary values and each mode of noise add to the right-hand side."""
        system, drift, unknowns = self._system, self._drift, self._unknowns
        self._midpoint()[:] = unknowns.boundary_values
        self._load = self._restrict(drift.load - drift.matrix @ unknowns.all_boundary_values)
        self._lifts = np.zeros((len(system.noise), self.velocities))
        for k, mode in enumerate(system.noise if unknowns.all_boundary_values.any() else ()):
            self._lifts[k] = unknowns.lift(mode)
        self._lifts[system.additive] = self._restrict(system.sources.T).T

    def _midpoint(self) -> np.ndarray:
        """The values that this rank owns, to write to."""
        return self._drift.midpoint.dat.data.reshape(-1)

    def pose(
        self,
        tau: float,
        old: PETSc.Vec,
        old_field: np.ndarray,
        dW: np.ndarray,
        noise_on_old: bool = False,
    ) -> None:
        """uⁿ comes as a vector of the unknowns, and as this rank's part of the whole field."""
        flow, unknowns = self._system.flow, self._unknowns
        if flow.unsteady:
            self._read_data()
        self.tau, self.rest_norm = tau, tau * self._drift.load_norm
        # With no noise but additive, the matrix stays as it is, and PETSc keeps its factors.
        posed = tau, np.delete(dW, self._system.additive).tobytes()
        if self._posed != posed:
            self._posed = posed
            self.pressure_scale = self._saddle.pressure_scale(tau * self.fluid.typical_viscosity)
            entries = 2 * self.pair.mass.data - dW @ self._system.noise
            parts = self._saddle.values(entries, self.pressure_scale), tau * self._drift_values
            self._linear_part.setValuesCOO(np.concatenate(parts, out=self._linear_values))
        self._mass.mult(old, self._rhs)
        self.old_norm = math.sqrt(max(old.dot(self._rhs), 0))
        momentum, constraint = np.split(self._rhs.array, [self.velocities])
        momentum[:] = 2 * momentum + tau * self._load + dW @ self._lifts
        if noise_on_old:
            whole, additive = (
                self.pair.whole(old_field[: self.pair.velocity.owned]),
                self._system.additive,
            )
            momentum += unknowns.times(dW @ self._system.noise, whole)
            momentum += dW[additive] @ self._lifts[additive]
        if flow.boundary.unsteady:
            given, change = unknowns.of_velocity.given, np.zeros(self.pair.velocity.owned)
            change[given] = old_field[given] - unknowns.boundary_values[given]
            momentum += 2 * unknowns.times(self.pair.mass.data, self.pair.whole(change))
        constraint[:] = self.pressure_scale * unknowns.constraint

    def _forces(self, key: str, x: PETSc.Vec) -> np.ndarray:
        """One term's vector at x."""
        m = self._unknowns.of_velocity.prolong(x.array_r[: self.velocities], self._midpoint())
        forces = self._assemblers[key]()
        if key == STRESS:
            self._work_of_stress = float(m @ forces)
            if penalty := self._drift.penalty:
                forces = forces + penalty.forces(self.pair.whole(m))
                self._work_of_stress += penalty.dissipation
        return self._restrict(forces)

    def residual(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._linear_part.mult(x, residual)
        residual.axpy(-1, self._rhs)
        for key in self._drift.nonlinear:
            residual.array[: self.velocities] += self.tau * self._forces(key, x)

    def dissipation(self, x: PETSc.Vec) -> float:
        """Collective, for the x of the last residual."""
        if STRESS not in self._drift.nonlinear:
            self._forces(STRESS, x)
        return self.pair.total(self._work_of_stress)

    def linearise(self, kind: Tangent, floor: float) -> None:
        """Make the Jacobian that of the x of the last residual."""
        entries = self._tangent.entries(kind, floor)[self._tangent_source]
        if self._penalty:
            of_jumps = self._penalty.tangent(kind, floor).data[self._penalty_source]
            entries = np.concatenate([entries, of_jumps])
        np.multiply(entries, self.tau, out=self._tangent_values)
        self.jacobian.setValuesCOO(self._values)

    def norm(self, x: PETSc.Vec) -> float:
        """The L² norm of the velocity."""
        self._mass.mult(x, self._work)
        return math.sqrt(max(x.dot(self._work), 0))

    def error_bound(self, residual: PETSc.Vec) -> float:
        """A bound on the error of uⁿ⁺¹ in L² that owes nothing to the linear solver.

        The stress is monotone and the noise skew, so the mass alone bounds the error by the
        residual; with other terms, it does so while the step resolves the growth that they cause.
        A divergence that is left counts with the size of the domain.
        """
        pair, unknowns = self.pair, self._unknowns
        momentum, constraint = np.split(residual.array_r, [self.velocities])
        square = momentum @ (momentum / unknowns.mass_diagonal)
        divergence = constraint / self.pressure_scale * pair.volume ** (1 / pair.dimension)
        square += divergence @ (divergence / pair.pressure_diagonal[unknowns.unpinned])
        return math.sqrt(pair.total(float(square)) / pair.velocity.least_mass)
