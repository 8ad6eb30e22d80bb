"""The snes solver: the implicit step and the noise's series, for one lane after the other.

`SnesSolver` makes a quick attempt at each step, and a careful one if that fails. It solves any
model of model/equations.py on any number of ranks, and also takes over the steps that the batched
solver cannot do. `MumpsRecurrence` is its part of the split scheme's noise.
"""

import re
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ergoflow.errors import InputError
from ergoflow.solvers.interfaces import ImplicitStep, Midpoint, Outcome
from ergoflow.solvers.saddle import Projection, Saddle
from ergoflow.solvers.series import Sums
from ergoflow.solvers.snes.equations import StepEquations
from ergoflow.solvers.snes.newton import Newton
from ergoflow.solvers.system import Drift, System

# PETSc reads these options, but our own test of convergence takes their place.
OVERRULED = r"snes_(rtol|atol|stol|divergence_tolerance|convergence_test|force_iteration)"
OF_ITERATIVE_SOLVERS = r"ksp_(rtol|atol|divtol|max_it)"
# PETSc's own LU, for a matrix in `Saddle.pivot_order`. Its test for a zero pivot is absolute, and
# the default would fail on a small domain in metres.
LU_IN_ORDER = {
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "natural",
    "pc_factor_zeropivot": 1e-300,
}
# From so many unknowns on, the two attempts do not keep their factors side by side.
LARGE_SYSTEM = 50_000


class SnesSolver:
    """A `MidpointSolver` of solvers/interfaces.py. `options` are the job's `solver.petsc`."""

    lanes = 1

    def __init__(
        self, drift: Drift, saddle: Saddle, tolerance: float, options: Mapping[str, Any]
    ) -> None:
        self._system, self._tolerance, self._mumps = drift.system, tolerance, saddle.mumps_options()
        places = None if options else saddle.pivot_order  # a user's options are meant for MUMPS
        self._equations = StepEquations(drift, saddle, places)
        lu_options = self._mumps if places is None else LU_IN_ORDER
        self._x = self._equations.jacobian.createVecRight()
        options = {name.lstrip("-"): value for name, value in options.items()}
        try:
            self._quick = Newton(self._equations, tolerance, False, lu_options, options)
            self.warnings = self._try_out(options) if options else []
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].removeprefix(f"[{PETSc.COMM_WORLD.rank}] ")
            refusal = f"PETSc refuses these options: {cause}"
            raise InputError(drift.system.flow.source, "solver.petsc", refusal) from None

    def _try_out(self, options: Mapping[str, Any]) -> list[str]:
        """Solve a trial step with the options, and return a warning for each without effect."""
        unknowns = self._system.unknowns
        old = unknowns.velocity(np.ones(unknowns.size))
        dW = np.zeros(self._system.flow.stratonovich_modes)
        self._equations.set_step(1e-3, old, dW, load=None, noise_on_old=False)
        with np.errstate(all="ignore"):
            self._quick.solve(self._x)
        causes = {}
        for name in options:
            if name not in self._quick.options._used_options:
                causes[name] = "PETSc did not use it; check the spelling"
            elif re.fullmatch(OVERRULED, name):
                causes[name] = "solver.tolerance alone decides when a step is solved"
            elif re.fullmatch(OF_ITERATIVE_SOLVERS, name) and "ksp_type" not in options:
                causes[name] = "the linear solver is direct"
        return [f"solver.petsc.{name} has no effect: {cause}" for name, cause in causes.items()]

    @cached_property
    def _careful(self) -> Newton:
        """The second attempt. It leaves out the user's options, which may have failed the first."""
        # MUMPS scales the matrix, takes more workspace, and pivots more strictly.
        robust = {"mat_mumps_icntl_8": 8, "mat_mumps_icntl_14": 400, "mat_mumps_cntl_1": 0.1}
        return Newton(self._equations, self._tolerance, True, self._mumps | robust, {})

    def forget(self) -> None:
        """Free nothing, since one set of factors serves every step size."""

    def solve(self, step: ImplicitStep) -> Midpoint:
        # Every lane counts as failed, and stands still, until it is solved.
        width = len(step.live)
        multiplier = np.zeros((len(self._system.pair.pressure.index), width))
        counts = np.full(width, Outcome.FAILED), *np.zeros((2, width), dtype=np.int64)
        solution = Midpoint(step.old.copy(), multiplier, np.zeros(width), *counts)
        for lane in np.flatnonzero(step.live).tolist():
            self._solve_lane(step, lane, solution)
        return solution

    def _solve_lane(self, step: ImplicitStep, lane: int, solution: Midpoint) -> None:
        """Solve one lane of the step, and fill it into the solution."""
        equations, dW = self._equations, step.dW[:, lane]
        load = None if step.load is None else step.load[:, lane]
        equations.set_step(step.tau, step.old[:, lane], dW, load, step.noise_on_old)
        is_new_matrix = bool(dW[self._system.acting].any()) or not equations.linear
        for outcome in (Outcome.SOLVED, Outcome.RETRIED):
            newton = self._quick if outcome == Outcome.SOLVED else self._careful
            equations.load(self._x, step.guess[:, lane])
            with np.errstate(all="ignore"):
                converged = newton.solve(self._x)
            solution.iterations[lane] += newton.iterations
            solution.factorisations[lane] += newton.factorisations if is_new_matrix else 0
            if equations.size >= LARGE_SYSTEM and (not converged or outcome == Outcome.RETRIED):
                newton.free_factors()
            if converged:
                solution.outcome[lane] = outcome
                solution.velocity[:, lane], solution.multiplier[:, lane] = equations.fields(self._x)
                solution.dissipation[lane] = equations.dissipation(self._x)
                return


class MumpsRecurrence:
    """A `Recurrence` of solvers/series.py, with one solve by MUMPS for each term."""

    def __init__(self, system: System, saddle: Saddle) -> None:
        self._system, self._saddle, self._projection = system, saddle, Projection(system, saddle)
        self.project: Callable[[np.ndarray], np.ndarray] = self._projection.solve
        self._noise = saddle.velocity_block(system.pair.mass.data)
        self._x, self._load = self._noise.createVecs()

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        pair, unknowns = self._system.pair, self._system.unknowns
        entries = (np.abs(self._system.noise_matrix(lane)) for lane in dW.T)
        sums = [pair.scalar_matrix(lane).sum(axis=1) for lane in entries]
        rows = (unknowns.of_velocity.restrict(np.repeat(lane, pair.dimension)) for lane in sums)
        return np.array([pair.largest(lane / unknowns.mass_diagonal) for lane in rows])

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> Sums:
        totals = np.repeat(velocity[None], coefficients.shape[1], axis=0)
        growth = np.zeros(len(terms))
        multiplier = np.zeros((len(self._system.pair.pressure.index), len(terms)))
        for lane in np.flatnonzero(terms):
            totals[..., lane], multiplier[:, lane], growth[lane] = self._sum_lane(
                velocity[:, lane], dW[:, lane], coefficients[: terms[lane], :, lane, None]
            )
        return Sums(totals, multiplier, growth)

    def _sum_lane(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return one lane's velocities, multiplier and growth."""
        pair, unknowns = self._system.pair, self._system.unknowns
        entries, n = self._system.noise_matrix(dW), unknowns.velocities
        self._saddle.refill(self._noise, entries)
        source = self._system.source(dW[:, None])[:, 0]
        lift = unknowns.lift(entries) + unknowns.of_velocity.restrict(source)
        previous, phi = np.zeros((2, unknowns.size))
        phi[:n] = velocity[unknowns.free]
        totals, sizes = coefficients[0] * phi, [np.abs(phi[:n]).max(initial=0)]
        for k in range(1, len(coefficients)):
            self._x.array[:] = phi
            self._noise.mult(self._x, self._load)
            if k % 2:  # φ_(k−1) is an even term, and so has the boundary values and the source
                self._load.array[:n] += lift
            rate = self.project(self._load.array_r)
            previous, phi = phi, min(k, 2) * rate + previous
            totals += coefficients[k] * phi
            sizes.append(np.abs(phi[:n]).max(initial=0))
        growth = pair.largest(np.array(sizes)) / (pair.largest(np.array(sizes[:2])) or 1)
        multiplier = self._projection.pressure_scale * unknowns.pressure(totals[0])
        return np.array([unknowns.velocity(total) for total in totals]), multiplier, growth
