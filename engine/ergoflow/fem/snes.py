"""One trajectory at a time, with PETSc's SNES and MUMPS."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ergoflow.fem import iteration
from ergoflow.fem.equations import StepEquations
from ergoflow.fem.saddle import Saddle
from ergoflow.job.schema import Case
from ergoflow.sampling.stepper import Outcome, Step

Reason = PETSc.SNES.ConvergedReason


class Newton:
    """A SNES that decides itself when to take a new Jacobian, and when it has converged."""

    def __init__(self, equations: StepEquations, careful: bool, options: Mapping[str, Any]) -> None:
        self._equations, self._careful = equations, careful
        self._tolerance = equations.discretisation.job.settings.solver.tolerance
        self._trial, self._trial_residual = equations.jacobian.createVecs()
        self.snes = snes = PETSc.SNES().create(comm=equations.discretisation.comm)
        snes.setFunction(lambda _, x, f: equations.residual(x, f), self._trial.duplicate())
        snes.setJacobian(self._linearise, equations.jacobian)
        snes.setConvergenceTest(self._test)
        defaults = {
            "snes_type": "newtonls",
            "snes_linesearch_type": "none",
            "snes_max_it": iteration.CAREFUL_ITERATIONS if careful else iteration.QUICK_ITERATIONS,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        }
        self._options, self._configured = defaults | dict(options), False
        self._used: set[str] = set()
        snes.setOptionsPrefix("ergoflow_")
        with self._options_in_database():
            snes.setFromOptions()
        snes.setLineSearchPreCheck(self._improve)
        self._direct = (snes.ksp.getType(), snes.ksp.pc.getType()) == ("preonly", "lu")

    @contextmanager
    def _options_in_database(self) -> Iterator[None]:
        database = PETSc.Options("ergoflow_")
        for name, value in self._options.items():
            database[name] = value
        try:
            yield
        finally:
            for name in self._options:
                if database.used(name):
                    self._used.add(name)
                del database[name]

    @property
    def unused_options(self) -> set[str]:
        return set(self._options) - self._used

    def solve(self, x: PETSc.Vec) -> bool:
        equations = self._equations
        self.factorisations, self._age = 0, 0
        self._corrections = [0.0]
        self._anderson = iteration.Anderson()
        self._scale = max(equations.old_norm, equations.norm(x))
        if self._configured:
            self.snes.solve(None, x)
        else:
            # MUMPS reads its options at the first factorisation.
            with self._options_in_database():
                self.snes.solve(None, x)
            self._configured = self.factorisations > 0
        self.iterations = len(self._corrections) - 1
        return self.snes.getConvergedReason() > 0

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        equations, stress = self._equations, self._equations.stress
        if equations.rheology.linear:
            self.factorisations = 1  # of the Jacobian as it was posed
            return
        if self.factorisations and not self._wants_refresh():
            return
        d = equations.discretisation
        size = self._corrections[-1] or max(self._scale, equations.tau * d.force_norm) or 1.0
        floor = iteration.FLOOR * size * d.strain_per_norm
        if not self.factorisations and equations.rheology.picard_contracts:
            tangent = stress.picard(floor)
        elif self._careful and equations.rheology.thinning:
            tangent = stress.primal_dual(floor)
        else:
            tangent = stress.newton(floor)
        equations.linearise(tangent)
        self.factorisations += 1
        self._age = 0
        self._anderson = iteration.Anderson()

    def _wants_refresh(self) -> bool:
        if self._careful or self._age < iteration.REFRESH:
            return self._careful
        # A factorisation costs about five iterations.
        before, last = self._corrections[-2:]
        return last * (last / max(before, last, 1e-300)) ** 5 > self._tolerance * self._scale

    def _improve(self, x: PETSc.Vec, correction: PETSc.Vec) -> bool:
        """PETSc is about to take x − correction."""
        self._corrections.append(2 * self._equations.norm(correction))
        self._age += 1
        if not math.isfinite(self._corrections[-1]):
            return False
        if self._careful:
            self._damp(x, correction)
        elif not self._equations.rheology.linear:
            self._anderson.add(x.array_r, correction.array_r)
            if len(self._anderson) > 1:
                equations = self._equations
                gram = equations.discretisation.total(self._anderson.gram(equations.saddle.split))
                correction.array[:] = x.array_r - self._anderson.next(gram)
        return True

    def _damp(self, x: PETSc.Vec, correction: PETSc.Vec) -> None:
        """The stress is monotone, so the residual's work on the correction shows an overshoot."""
        # Near the solution that work is rounding noise, and full steps are right.
        if self._equations.rheology.thinning or self._corrections[-1] < 1e-4 * self._scale:
            return
        before = abs(self.snes.getFunction()[0].dot(correction))
        for _ in range(60):
            self._trial.waxpy(-1, correction, x)
            self._equations.residual(self._trial, self._trial_residual)
            if -self._trial_residual.dot(correction) <= before:
                return
            correction.scale(0.5)

    def _test(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        equations = self._equations
        if not math.isfinite(norms[2] + self._corrections[-1]):
            return Reason.DIVERGED_FUNCTION_NANORINF
        if norms[2] == 0 or (count and self._direct and equations.rheology.linear):
            return Reason.CONVERGED_FNORM_ABS
        if len(self._corrections) > 1:
            self._scale = max(equations.old_norm, equations.norm(snes.getSolution()))
            error = iteration.error_estimate(self._corrections[-1], self._corrections[-2])
            if error <= self._tolerance * self._scale or self._is_at_rest():
                return Reason.CONVERGED_SNORM_RELATIVE
            if not self._careful and count > 1 and self._corrections[-1] > 2 * self._corrections[1]:
                return Reason.DIVERGED_DTOL
        return Reason.DIVERGED_MAX_IT if count >= snes.max_it else Reason.ITERATING

    def _is_at_rest(self) -> bool:
        """Where the pressure balances the whole force, the velocity is nothing but its rounding."""
        rounding = 1e-13 * self._equations.tau * self._equations.discretisation.force_norm
        before, last = self._corrections[-2:]
        return 0 < before / 2 < last and max(last, self._scale * self._tolerance) < rounding


class SnesStepper:
    """The `Stepper` of sampling/stepper.py, with one lane."""

    width = 1

    def __init__(self, saddle: Saddle) -> None:
        self._saddle, self._equations = saddle, StepEquations(saddle)
        self._x, self._old = self._equations.jacobian.createVecs()
        job = saddle.discretisation.job
        options = {name.lstrip("-"): value for name, value in job.settings.solver.petsc.items()}
        try:
            self._quick = Newton(self._equations, False, saddle.mumps_options() | options)
            if options:
                self._try_out(job.settings.cases[0])
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].removeprefix(f"[{PETSc.COMM_WORLD.rank}] ")
            raise job.error("solver.petsc", f"PETSc refuses these options: {cause}") from None
        if unused := ", ".join(sorted(self._quick.unused_options & set(options))):
            job.warnings.append(f"solver.petsc: PETSc did not use {unused}; check the spelling")

    def _try_out(self, case: Case) -> None:
        self._old.set(1.0)
        self._equations.pose(case, self._old, np.zeros(len(self._saddle.discretisation.noise)))
        with np.errstate(all="ignore"):
            self._quick.solve(self._x)

    @cached_property
    def _careful(self) -> Newton:
        """Without the user's options, so that a retry does not fail for the same reason."""
        robust = {"mat_mumps_icntl_8": 8, "mat_mumps_icntl_14": 400, "mat_mumps_cntl_1": 0.1}
        return Newton(self._equations, True, self._saddle.mumps_options() | robust)

    def _load(self, vector: PETSc.Vec, velocity: np.ndarray) -> None:
        vector.array[: self._saddle.split] = velocity[self._saddle.free, 0]
        vector.array[self._saddle.split :] = 0

    def step(
        self, case: Case, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        saddle, equations = self._saddle, self._equations
        outcome, iterations, factorisations = Outcome.FAILED, 0, 0
        self._load(self._old, velocity)
        equations.pose(case, self._old, dW[:, 0])
        for success in (Outcome.SOLVED, Outcome.RETRIED) if live[0] else ():
            newton = self._quick if success == Outcome.SOLVED else self._careful
            self._load(self._x, guess)
            with np.errstate(all="ignore"):
                converged = newton.solve(self._x)
            iterations += newton.iterations
            factorisations += newton.factorisations
            if converged:
                outcome = success
                break
        if outcome == Outcome.FAILED:
            self._load(self._x, velocity)
        dissipation = 0.0 if outcome == Outcome.FAILED else equations.dissipation(self._x)
        return Step(
            velocity=velocity,
            midpoint=saddle.velocity(self._x)[:, None],
            pressure=saddle.pressure(self._x)[:, None] * (equations.pressure_scale / case.step),
            dissipation=np.array([dissipation]),
            outcome=np.array([outcome]),
            iterations=np.array([iterations]),
            factorisations=np.array([factorisations]),
        )
