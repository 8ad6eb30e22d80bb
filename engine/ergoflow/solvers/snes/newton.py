"""Newton's iteration for one step, by PETSc's SNES but under the rules of solvers/iteration.py.

SNES runs the loop and the linear solves, so that a user's `solver.petsc` options apply. Callbacks
decide the rest: when to take a new Jacobian, how to accelerate or damp a correction, and when the
step has converged.
"""

import math
from collections.abc import Mapping
from typing import Any

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ergoflow.solvers import iteration
from ergoflow.solvers.iteration import Tangent
from ergoflow.solvers.snes.equations import StepEquations

Reason = PETSc.SNES.ConvergedReason
# Below so many unknowns, Python makes an iteration cost almost as much as a factorisation.
SMALL_SYSTEM = 3000


class Newton:
    """A quick or a careful attempt at a step.

    A correction measures the error only if it comes from our own factorisation. So under a user's
    options, nothing but `StepEquations.error_bound` can accept a step.
    """

    def __init__(
        self,
        equations: StepEquations,
        tolerance: float,
        careful: bool,
        lu_options: Mapping[str, Any],
        users_options: Mapping[str, Any],
    ) -> None:
        self._equations, self._tolerance, self._careful = equations, tolerance, careful
        self._own_options = not users_options
        self._trial, self._trial_residual = equations.jacobian.createVecs()
        size = self._trial.local_size
        self._anderson = iteration.Anderson(size, equations.velocities, equations.pair.total)
        self.snes = snes = PETSc.SNES().create(comm=equations.pair.comm)
        snes.setFunction(lambda _, x, f: equations.residual(x, f), self._trial.duplicate())
        snes.setJacobian(self._linearise, equations.jacobian)
        snes.setConvergenceTest(self._test_convergence)
        self._small = equations.size < SMALL_SYSTEM
        quick = iteration.quick_iterations(equations.size)
        defaults = {
            "snes_type": "newtonls",
            "snes_linesearch_type": "none",
            "snes_max_it": iteration.CAREFUL_ITERATIONS if careful else quick,
            "ksp_type": "preonly",
            "pc_type": "lu",
        }
        self.options = OptionsManager({**defaults, **lu_options, **users_options})
        self.options.set_from_options(snes)
        snes.setLineSearchPreCheck(self._adjust_correction)
        self._ksp = snes.getKSP()
        self._ksp.setOperators(equations.jacobian)
        self._configured = False

    def solve(self, x: PETSc.Vec) -> bool:
        """Iterate from the guess in x, and return whether x is now the solution."""
        self.iterations = self.factorisations = 0
        if self._configured:
            return self._solve(x)
        # MUMPS reads its options at the first factorisation.
        with self.options.inserted_options():
            converged = self._solve(x)
        self._configured = self.factorisations > 0
        return converged

    def free_factors(self) -> None:
        """Give back the memory of the factors. The next solve analyses the matrix again."""
        if self._own_options:  # a user's preconditioner may not be the same after a reset
            self._ksp.getPC().reset()
            self._ksp.setOperators(self._equations.jacobian)
            self._configured = False

    def _solve(self, x: PETSc.Vec) -> bool:
        equations = self._equations
        if equations.linear and self._own_options and not self._careful:
            # One solve nearly always does, and on a small mesh SNES's loop would add a tenth.
            self.iterations = self.factorisations = 1
            self._ksp.solve(equations.rhs, x)
            if self._is_proven(x):
                return True
        self._age = 0  # the number of iterations with the present factors
        self._corrections = [0.0]  # the norm of each correction of uⁿ⁺¹, after a zero
        self._scale = max(equations.old_norm, equations.norm(x))
        self.snes.solve(None, x)
        self.iterations += self.snes.getIterationNumber()
        return self.snes.getConvergedReason() > 0 if self._own_options else self._is_proven(x)

    def _is_proven(self, x: PETSc.Vec) -> bool:
        """Compute the residual at x, and return whether it is small enough."""
        self._equations.residual(x, self._trial_residual)
        return self._residual_is_small(x, self._trial_residual)

    def _residual_is_small(self, x: PETSc.Vec, residual: PETSc.Vec) -> bool:
        """Return whether the residual proves that x is within the tolerance."""
        equations = self._equations
        bound = equations.error_bound(residual) / self._tolerance
        return bound <= equations.old_norm or bound <= equations.norm(x) < math.inf

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        """Give SNES a new Jacobian of the right kind, or leave it the old one and its factors."""
        equations, fluid = self._equations, self._equations.fluid
        if equations.linear:
            self.factorisations = 1  # `set_step` has filled the Jacobian already
            return
        if self.factorisations and not self._wants_refresh():
            return
        kind = Tangent.NEWTON
        if not self.factorisations and fluid.picard_contracts:
            kind = Tangent.PICARD if self._careful or self._small else Tangent.SMOOTHED
        elif self.factorisations and self._careful and fluid.thinning:
            kind = Tangent.PRIMAL_DUAL
        size = self._corrections[-1] or max(self._scale, equations.force_norm) or 1.0
        pair = equations.pair
        equations.linearise(kind, size * iteration.floor_per_norm(pair.volume, pair.dimension))
        self.factorisations += 1
        self._age = 0
        self._anderson.forget()

    def _wants_refresh(self) -> bool:
        """Return whether a new Jacobian is worth its factorisation now."""
        period = 3 if self._small else iteration.refresh_period(self._equations.size)
        if self._careful or self._age < period:
            return self._careful
        # The factors stay if, at the rate of the last two iterations, one more period will do.
        before, last = self._corrections[-3], self._corrections[-1]
        rate = math.sqrt(last / max(before, last, 1e-300))
        return last * rate ** (period + 2) > self._tolerance * self._scale

    def _adjust_correction(self, x: PETSc.Vec, correction: PETSc.Vec) -> bool:
        """Accelerate or damp a correction, just before SNES subtracts it from x."""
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
        """Halve a correction until it no longer overshoots.

        The stress is monotone, so an overshoot shows in the residual's work on the correction.
        """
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

    def _test_convergence(
        self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]
    ) -> int:
        """Tell SNES whether to stop. The last of the `norms` is the residual's."""
        equations, x = self._equations, snes.getSolution()
        if not math.isfinite(norms[2] + self._corrections[-1]):
            return Reason.DIVERGED_DTOL
        by_residual = count > 0 and (equations.linear or not self._own_options)
        if norms[2] == 0 or (by_residual and self._residual_is_small(x, snes.getFunction()[0])):
            return Reason.CONVERGED_FNORM_ABS
        if len(self._corrections) > 1:
            self._scale = max(equations.old_norm, equations.norm(x))
            error = iteration.error_estimate(self._corrections[-1], self._corrections[-2])
            converged = error <= self._tolerance * self._scale or self._is_at_rest()
            if self._own_options and converged:
                return Reason.CONVERGED_SNORM_RELATIVE
            if not self._careful and count > 1 and self._corrections[-1] > 2 * self._corrections[1]:
                return Reason.DIVERGED_DTOL
        return Reason.DIVERGED_MAX_IT if count >= snes.max_it else Reason.ITERATING

    def _is_at_rest(self) -> bool:
        """Return whether the velocity is nothing but rounding, and has stopped improving.

        That happens where the pressure balances the whole force. No relative tolerance can be met
        then.
        """
        rounding = 1e-13 * self._equations.force_norm
        before, last = self._corrections[-2:]
        return 0 < before / 2 < last and max(last, self._scale * self._tolerance) < rounding
