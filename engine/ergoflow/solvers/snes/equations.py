"""The equations of one implicit step, as the residual and the Jacobian that SNES asks for.

The unknowns are the midpoint m and the multiplier λ = πⁿ⁺¹ − πⁿ, divided by `pressure_scale`. With
the mass M, the divergence B and the noise's matrices N_k, the equations of model/equations.py are

    (2M − Σ_k ΔW_k N_k) m + τ drift(m) − Bᵀλ = 2M uⁿ + additive noise + load,    B m = 0.

The linear terms are one PETSc matrix, which is filled once in a step. Firedrake assembles only the
nonlinear terms at each iteration.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from operator import add

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import inner

from ergoflow.fem.spaces import as_csr, quick_assembler, quick_matrix_assembler, writer
from ergoflow.model.equations import STRESS, strain
from ergoflow.model.fluid import tangent_square
from ergoflow.solvers.iteration import Tangent
from ergoflow.solvers.saddle import Saddle
from ergoflow.solvers.system import Drift


class StepEquations:
    """The residual and the Jacobian of a step, for one flow and one fluid.

    After `set_step`, `old_norm` is ‖uⁿ‖, and `force_norm` is roughly τ‖F‖, the size of a flow that
    starts from rest.

    The vectors and matrices have the unknowns in the order of `Unknowns`, or at their `places` if
    these are given. `velocities` is the index that takes the velocities out of a vector.
    """

    def __init__(self, drift: Drift, saddle: Saddle, places: np.ndarray | None) -> None:
        system = drift.system
        self._system, self._drift, self._saddle = system, drift, saddle
        self.pair, self._unknowns = system.pair, system.unknowns
        self.size = system.flow.unknowns
        self.fluid, self.linear = drift.fluid, not drift.nonlinear
        count = system.unknowns.velocities
        self.velocities: slice | np.ndarray = slice(count)
        self._pressures: slice | np.ndarray = slice(count, None)
        if places is not None:
            self.velocities, self._pressures = np.split(places.astype(np.intp), [count])
        self._restrict = system.unknowns.of_velocity.restrict
        self._midpoint = writer(drift.midpoint)  # the function m in the drift's forms
        self._assemblers = {
            key: quick_assembler(drift.terms[key]) for key in (STRESS, *drift.nonlinear)
        }

        parts = [*saddle.entries, saddle.velocity_entries(drift.matrix)]
        self._drift_values = drift.matrix.data[parts[-1].source]
        if places is not None:
            parts.append(saddle.pressure_diagonal())
        self.jacobian = self._linear_part = saddle.matrix(parts, places)
        linear_size = sum(len(part.rows) for part in parts)
        if not self.linear:
            self._tangent = NonlinearTangent(drift)
            parts.append(saddle.velocity_entries(self._tangent.pattern))
            self._tangent_source = parts[-1].source
            self._penalty = None if self.fluid.linear else drift.penalty
            if self._penalty:
                parts.append(saddle.velocity_entries(self._penalty.tangent(Tangent.PICARD, 1)))
                self._penalty_source = parts[-1].source
            self.jacobian = saddle.matrix(parts, places)
        self._values = np.zeros(sum(len(part.rows) for part in parts))
        self._linear_values, self._tangent_values = np.split(self._values, [linear_size])
        # The values begin with those of the mass and the noise, which alone change with ΔW.
        self._noisy_values = self._values[: len(parts[0].rows)]

        self._mass = saddle.velocity_block(self.pair.mass.data, places)
        self.rhs, self._work = self._mass.createVecs()
        self._old = self.rhs.duplicate()
        self.tau = math.nan
        self._matrix_key: tuple[float, bytes] | None = None
        self._read_data()

    def _read_data(self) -> None:
        """Compute what the force, the boundary values and each mode add to the right side."""
        system, drift, unknowns = self._system, self._drift, self._unknowns
        self._midpoint()[:] = unknowns.boundary_values
        self._load = self._restrict(drift.load - drift.matrix @ unknowns.all_boundary_values)
        self._mode_loads = np.zeros((system.flow.stratonovich_modes, unknowns.velocities))
        if unknowns.all_boundary_values.any():
            for k, mode in zip(system.acting, system.noise, strict=True):
                self._mode_loads[k] = unknowns.lift(mode)
        self._mode_loads[system.additive] = self._restrict(system.sources.T).T

    def set_step(
        self,
        tau: float,
        old: np.ndarray,
        dW: np.ndarray,
        load: np.ndarray | None,
        noise_on_old: bool,
    ) -> None:
        """Set the linear part and the right-hand side of the step from the field uⁿ = `old`.

        `ImplicitStep` says what the arguments mean.
        """
        flow, unknowns = self._system.flow, self._unknowns
        if flow.unsteady:
            self._read_data()
        if tau != self.tau:
            self.pressure_scale = self._saddle.pressure_scale(tau * self.fluid.typical_viscosity)
            steady = np.append(self._saddle.coupling(self.pressure_scale), tau * self._drift_values)
            self._values[len(self._noisy_values) :][: len(steady)] = steady
        self.tau, self.force_norm = tau, tau * self._drift.load_norm
        # With no noise but additive, the matrix stays as it is, and PETSc keeps its factors.
        matrix_key = tau, dW[self._system.acting].tobytes()
        if self._matrix_key != matrix_key:
            self._matrix_key = matrix_key
            entries = 2 * self.pair.mass.data - self._system.noise_matrix(dW)
            self._noisy_values[:] = self._saddle.on_components(entries)
            self._linear_part.setValuesCOO(self._linear_values)
        self.load(self._old, old)
        self._mass.mult(self._old, self.rhs)
        self.old_norm = math.sqrt(max(self._old.dot(self.rhs), 0))
        rhs = self.rhs.array
        momentum = 2 * rhs[self.velocities] + tau * self._load + dW @ self._mode_loads
        if load is not None:
            momentum += self._restrict(load)
            self.force_norm += self.pair.norm_of_load(load)
        if noise_on_old:
            additive = self._system.additive
            whole = self.pair.all_ranks(old[: self.pair.velocity.owned])
            momentum += unknowns.multiply(self._system.noise_matrix(dW), whole)
            momentum += dW[additive] @ self._mode_loads[additive]
        if flow.boundary.unsteady:  # then uⁿ and m differ on the boundary
            given, change = unknowns.of_velocity.given, np.zeros(self.pair.velocity.owned)
            change[given] = old[given] - unknowns.boundary_values[given]
            momentum += 2 * unknowns.multiply(self.pair.mass.data, self.pair.all_ranks(change))
        rhs[self.velocities] = momentum
        rhs[self._pressures] = self.pressure_scale * unknowns.constraint

    def load(self, vector: PETSc.Vec, velocity: np.ndarray) -> None:
        """Fill a vector with the unknowns of a velocity field, and zeros for the pressures."""
        values = vector.array
        values[self.velocities], values[self._pressures] = velocity[self._unknowns.free], 0

    def _parts(self, vector: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Return a vector's velocities and pressures."""
        values = vector.array_r
        return values[self.velocities], values[self._pressures]

    def fields(self, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Return the velocity m and the multiplier λ of x, as fields."""
        values, unknowns = np.concatenate(self._parts(x)), self._unknowns
        return unknowns.velocity(values), self.pressure_scale * unknowns.pressure(values)

    def _forces(self, key: str, x: PETSc.Vec) -> np.ndarray:
        """Assemble one term of the drift at x. For the stress, note its work too."""
        m = self._unknowns.of_velocity.prolong(x.array_r[self.velocities], self._midpoint())
        forces = self._assemblers[key]()
        if key == STRESS:
            self._work_of_stress = float(m @ forces)
            if penalty := self._drift.penalty:
                forces = forces + penalty.forces(self.pair.all_ranks(m))
                self._work_of_stress += penalty.dissipation
        return self._restrict(forces)

    def residual(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Write the residual at x into `residual`."""
        self._linear_part.mult(x, residual)
        residual.axpy(-1, self.rhs)
        for key in self._drift.nonlinear:
            residual.array[self.velocities] += self.tau * self._forces(key, x)

    def dissipation(self, x: PETSc.Vec) -> float:
        """Return the dissipation at x, which must be the x of the last residual."""
        if STRESS not in self._drift.nonlinear:
            self._forces(STRESS, x)
        return self.pair.total(self._work_of_stress)

    def linearise(self, kind: Tangent, floor: float) -> None:
        """Compute the Jacobian at the x of the last residual."""
        entries = self._tangent.entries(kind, floor)[self._tangent_source]
        if self._penalty:
            of_jumps = self._penalty.tangent(kind, floor).data[self._penalty_source]
            entries = np.concatenate([entries, of_jumps])
        np.multiply(entries, self.tau, out=self._tangent_values)
        self.jacobian.setValuesCOO(self._values)

    def norm(self, x: PETSc.Vec) -> float:
        """Return the L² norm of the velocity in x."""
        self._mass.mult(x, self._work)
        return math.sqrt(max(x.dot(self._work), 0))

    def error_bound(self, residual: PETSc.Vec) -> float:
        """Bound the error of uⁿ⁺¹ in L² from the residual, without trusting the linear solver.

        The stress is monotone and skew noise does no work, so the mass alone bounds the error by
        the residual. With other terms, it does so while the step resolves the growth that they
        cause. A divergence that is left counts with the size of the domain.
        """
        pair, unknowns = self.pair, self._unknowns
        momentum, constraint = self._parts(residual)
        square = momentum @ (momentum / unknowns.mass_diagonal)
        divergence = constraint / self.pressure_scale * pair.volume ** (1 / pair.dimension)
        square += divergence @ (divergence / pair.pressure_diagonal[unknowns.unpinned])
        return math.sqrt(pair.total(float(square)) / pair.velocity.least_mass)


class NonlinearTangent:
    """The derivative of a drift's nonlinear terms. That of the stress is `Fluid.tangent`.

    One compiled form serves every kind of `Tangent`, and its coefficients choose among them.
    """

    def __init__(self, drift: Drift) -> None:
        system = drift.system
        pair, self._fluid, self._m = system.pair, drift.fluid, drift.midpoint
        space, shape = pair.velocity.functions, (pair.dimension,) * 2
        self._linearised_at, self._floor = fd.Function(space), fd.Constant(1.0)
        # The tangent's dual stress is this multiple of S(εm), plus `_dual`.
        self._stress_weight = fd.Constant(0.0)
        self._dual = fd.Function(pair.quadrature_space(system.flow.quadrature_degree, shape))
        # A smoothed tangent has this viscosity in each cell, and the fluid's own has weight zero.
        self._smoothed = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
        self._own_weight = fd.Constant(1.0)
        self._dx_stress = system.data.dx_stress

        w, xi, A = fd.TrialFunction(space), fd.TestFunction(space), strain(self._m)
        forms = {key: fd.derivative(form, self._m) for key, form in drift.nonlinear.items()}
        if STRESS in forms:
            dual = self._stress_weight * self._fluid.stress(A) + self._dual
            tangent = self._fluid.tangent(A, dual, self._floor, strain(w))
            tangent = self._own_weight * tangent + self._smoothed * strain(w)
            forms[STRESS] = inner(tangent, strain(xi)) * self._dx_stress
        self._assemble = quick_matrix_assembler(reduce(add, forms.values()))
        self._has_stress = STRESS in forms
        self.pattern = as_csr(self._assemble())

    def entries(self, kind: Tangent, floor: float) -> np.ndarray:
        """Assemble the tangent at the drift's midpoint, and return its entries in `pattern`.

        Only a primal-dual tangent depends on the one before it.
        """
        if kind == Tangent.PRIMAL_DUAL:
            self._dual.dat.data_wo[:] = fd.assemble(self._predicted_stress).dat.data_ro
        else:
            self._dual.dat.data_wo[:] = 0
        self._stress_weight.dat.data_wo[:] = kind == Tangent.NEWTON
        self._floor.dat.data_wo[:] = floor
        smooths = kind == Tangent.SMOOTHED and self._has_stress
        if smooths or not self._own_weight.dat.data_ro[0]:
            self._smoothed.dat.data_wo[:] = self._cell_viscosities() if smooths else 0
            self._own_weight.dat.data_wo[:] = not smooths
        self._linearised_at.dat.data_wo[:] = self._m.dat.data_ro
        return self._assemble().getValuesCSR()[2]

    @cached_property
    def _cell_viscosities(self) -> Callable[[], np.ndarray]:
        """A function that assembles each cell's viscosity for a smoothed tangent."""
        space = self._smoothed.function_space()
        square = tangent_square(strain(self._m), self._floor)
        viscosity = self._fluid.viscosity(square) * (1 + self._fluid.slope(square))
        mean = viscosity * fd.TestFunction(space) / fd.CellVolume(space.mesh())
        return quick_assembler(mean * self._dx_stress)

    @cached_property
    def _predicted_stress(self) -> fd.Interpolate:
        """The stress that the last tangent predicts for the present m."""
        before = strain(self._linearised_at)
        change = self._fluid.tangent(before, self._dual, self._floor, strain(self._m) - before)
        return fd.interpolate(self._fluid.stress(before) + change, self._dual.function_space())
