"""A SNES that decides itself when to take a new Jacobian, and when it has converged."""

import math
from collections.abc import Mapping
from typing import Any

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ergoflow.solvers import iteration
from ergoflow.solvers.iteration import Tangent
from ergoflow.solvers.snes.equations import StepEquations

Reason = PETSc.SNES.ConvergedReason
SMALL = 3000  # unknowns; below this, Python makes an iteration almost as dear as a factorisation


class Newton:
    """A quick or a careful attempt at a step, by the rules of solvers/iteration.py.

    A correction measures the error only if it comes from our own factorisation. So under a user's
    options, nothing but `StepEquations.error_bound` can accept a step.
    """

    def __init__(
        self,
        equations: StepEquations,
        tolerance: float,
        careful: bool,
        mumps_options: Mapping[str, Any],
        users_options: Mapping[str, Any],
    ) -> None:
        self._equations, self._tolerance, self._careful = equations, tolerance, careful
        self._trusted = not users_options
        self._trial, self._trial_residual = equations.jacobian.createVecs()
        sizes = self._trial.local_size, equations.velocities
        self._anderson = iteration.Anderson(*sizes, equations.pair.total)
        self.snes = snes = PETSc.SNES().create(comm=equations.pair.comm)
        snes.setFunction(lambda _, x, f: equations.residual(x, f), self._trial.duplicate())
        snes.setJacobian(self._linearise, equations.jacobian)
        snes.setConvergenceTest(self._test)
        self._small, quick = equations.size < SMALL, iteration.quick_iterations(equations.size)
        defaults = {
            "snes_type": "newtonls",
            "snes_linesearch_type": "none",
            "snes_max_it": iteration.CAREFUL_ITERATIONS if careful else quick,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        }
        self.options = OptionsManager({**defaults, **mumps_options, **users_options})
        self.options.set_from_options(snes)
        snes.setLineSearchPreCheck(self._improve)
        self._configured = False

    def solve(self, x: PETSc.Vec) -> bool:
        """From a guess in x. Gives whether x is now the solution."""
        equations = self._equations
        self.factorisations, self._age = 0, 0
        self._corrections = [0.0]
        self._scale = max(equations.old_norm, equations.norm(x))
        if self._configured:
            self.snes.solve(None, x)
        else:
            # MUMPS reads its options at the first factorisation.
            with self.options.inserted_options():
                self.snes.solve(None, x)
            self._configured = self.factorisations > 0
        self.iterations = self.snes.getIterationNumber()
        if self._trusted:
            return self.snes.getConvergedReason() > 0
        equations.residual(x, self._trial_residual)
        return self._is_certain(x, self._trial_residual)

    def _is_certain(self, x: PETSc.Vec, residual: PETSc.Vec) -> bool:
        equations = self._equations
        bound = equations.error_bound(residual) / self._tolerance
        return bound <= equations.old_norm or bound <= equations.norm(x) < math.inf

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        equations, fluid = self._equations, self._equations.fluid
        if equations.linear:
            self.factorisations = 1  # of the Jacobian as it was posed
            return
        if self.factorisations and not self._wants_refresh():
            return
        kind = Tangent.NEWTON
        if not self.factorisations and fluid.picard_contracts:
            kind = Tangent.PICARD if self._careful or self._small else Tangent.SMOOTHED
        elif self.factorisations and self._careful and fluid.thinning:
            kind = Tangent.PRIMAL_DUAL
        size = self._corrections[-1] or max(self._scale, equations.rest_norm) or 1.0
        pair = equations.pair
        equations.linearise(kind, size * iteration.floor_per_norm(pair.volume, pair.dimension))
        self.factorisations += 1
        self._age = 0
        self._anderson.forget()

    def _wants_refresh(self) -> bool:
        period = 3 if self._small else iteration.refresh_period(self._equations.size)
        if self._careful or self._age < period:
            return self._careful
        # Unless about as many more iterations will do. The rate is that of the last two.
        before, last = self._corrections[-3::2]
        rate = math.sqrt(last / max(before, last, 1e-300))
        return last * rate ** (period + 2) > self._tolerance * self._scale

    def _improve(self, x: PETSc.Vec, correction: PETSc.Vec) -> bool:
        """PETSc is about to take x − correction."""
        equations = self._equations
        self._corrections.append(2 * equations.norm(correction))
        self._age += 1
        if not math.isfinite(self._corrections[-1]):
            return False
        if self._careful:
            self._damp(x, correction)
        elif not equations.linear:
            correction.array[:] = self._anderson.step(x.array_r, correction.array_r)
        return True

    def _damp(self, x: PETSc.Vec, correction: PETSc.Vec) -> None:
        """The stress is monotone, so the residual's work on the correction shows an overshoot."""
        # Near the solution that work is rounding noise, and full steps are right.
        if self._equations.fluid.thinning or self._corrections[-1] < 1e-4 * self._scale:
            return
        before = abs(self.snes.getFunction()[0].dot(correction))
        for _ in range(60):
            self._trial.waxpy(-1, correction, x)
            self._equations.residual(self._trial, self._trial_residual)
            if -self._trial_residual.dot(correction) <= before:
                return
            correction.scale(0.5)

    def _test(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        equations, x = self._equations, snes.getSolution()
        if not math.isfinite(norms[2] + self._corrections[-1]):
            return Reason.DIVERGED_DTOL
        by_residual = count and (equations.linear or not self._trusted)
        if norms[2] == 0 or (by_residual and self._is_certain(x, snes.getFunction()[0])):
            return Reason.CONVERGED_FNORM_ABS
        if len(self._corrections) > 1:
            self._scale = max(equations.old_norm, equations.norm(x))
            error = iteration.error_estimate(self._corrections[-1], self._corrections[-2])
            if self._trusted and (error <= self._tolerance * self._scale or self._is_at_rest()):
                return Reason.CONVERGED_SNORM_RELATIVE
            if not self._careful and count > 1 and self._corrections[-1] > 2 * self._corrections[1]:
                return Reason.DIVERGED_DTOL
        return Reason.DIVERGED_MAX_IT if count >= snes.max_it else Reason.ITERATING

    def _is_at_rest(self) -> bool:
        """Where the pressure balances the whole force, the velocity is nothing but its rounding."""
        rounding = 1e-13 * self._equations.rest_norm
        before, last = self._corrections[-2:]
        return 0 < before / 2 < last and max(last, self._scale * self._tolerance) < rounding
