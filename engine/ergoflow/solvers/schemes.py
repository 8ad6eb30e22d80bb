"""Bring a force and boundary data that depend on t to the time of each part of a step.

Crank–Nicolson and implicit Euler, which solve for the drift and the noise together.

Both take the noise at the midpoint m = (uⁿ + uⁿ⁺¹)/2, which makes it Stratonovich's. The paper's
scheme, Crank–Nicolson, takes the drift there too. Implicit Euler takes it at uⁿ⁺¹, and so damps the
stiff modes that Crank–Nicolson would flip at every step.

Strang's splitting: the noise's exact flow T on both sides of the paper's step D without noise.

    uⁿ⁺¹ = T(W(tₙ₊₁) − W(tₙ₊½)) ∘ D ∘ T(W(tₙ₊½) − W(tₙ)) uⁿ

Where the noise turns a mode by the angle θ, Crank–Nicolson turns it by only 2 atan(θ/2), and so
loses most of the mixing that drains the energy. T keeps all of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ergoflow.fem.measuring import Measures
from ergoflow.solvers.interfaces import Carried, MidpointSolver, NoiseFlow, Outcome, Step
from ergoflow.solvers.reactions import Reactions
from ergoflow.solvers.system import Drift, System


class Clock:
    """The solvers read the data anew at each call, if the flow is unsteady."""

    def __init__(self, system: System, drift: Drift) -> None:
        self._system, self._drift, self._flow = system, drift, system.flow

    def stand_at(self, time: float) -> None:
        """For the noise's flow, which takes no time."""
        if self._flow.boundary.unsteady:
            self._system.unknowns.impose(self._flow.boundary_at(time))

    def set_between(self, start: float, end: float) -> None:
        """Take the force midway between two times, and the mean of their boundary values."""
        if self._flow.boundary.unsteady:
            before, after = map(self._flow.boundary_at, (start, end))
            self._system.unknowns.impose((before + after) / 2)
        penalty = self._drift.penalty if self._flow.boundary.unsteady else None
        if penalty:
            penalty.step(start, end)
        if self._system.sample_at((start + end) / 2) or penalty:
            self._drift.assemble_load()


@dataclass(frozen=True, eq=False)
class ImplicitStepper:
    """Takes `euler_steps` steps of implicit Euler from time 0, and then Crank–Nicolson's."""

    space: Measures
    initial: np.ndarray
    second_start: np.ndarray | None
    natural: Callable[[np.ndarray], np.ndarray]
    tau: float
    euler_steps: int
    solver: MidpointSolver
    clock: Clock
    reactions: Reactions | None  # if the job asks for forces

    substeps: ClassVar[int] = 1
    centred: ClassVar[bool] = True

    def lanes(self, samples: int) -> int:
        return self.solver.lanes(samples)

    def _solve(
        self, n: int, old: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> tuple[Step, np.ndarray]:
        """Gives the step from tₙ, and the velocity at which it took the drift."""
        start, end = n * self.tau, (n + 1) * self.tau
        if n < self.euler_steps:
            # Twice this step's equation is that of a midpoint over 2τ, with more on its right side.
            self.clock.set_between(end, end)
            solved = self.solver.solve(2 * self.tau, old, old, dW, live, noise_on_old=True)
            new, midpoint = solved.velocity, (old + solved.velocity) / 2
            pressure = self.space.gauged(solved.multiplier) / (2 * self.tau)
        else:
            self.clock.set_between(start, end)
            solved = self.solver.solve(self.tau, old, guess, dW, live)
            new, midpoint = solved.velocity - old, solved.velocity
            new += midpoint
            pressure = self.space.gauged(solved.multiplier) / self.tau
        effort = solved.outcome, solved.iterations, solved.factorisations
        return Step(new, midpoint, pressure, solved.dissipation, *effort), solved.velocity

    def step(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        step, drift_at = self._solve(round(time / self.tau), velocity, guess, dW[0], live)
        if not self.reactions:
            return step
        noise = [(step.midpoint, dW[0])]
        return self.reactions.add(step, self.tau, velocity, drift_at, noise, live)


@dataclass(frozen=True, eq=False)
class SplitStepper(ImplicitStepper):
    """Takes the steps of the split scheme. D is the step of `ImplicitStepper` with ΔW = 0."""

    noise: NoiseFlow

    substeps: ClassVar[int] = 2
    centred: ClassVar[bool] = False

    def step(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        n, means = round(time / self.tau), []

        def carry(at: float, field: np.ndarray, half: np.ndarray, live: np.ndarray) -> Carried:
            self.clock.stand_at(at)
            if self.reactions:
                means.append((self.noise.mean(field, half, live), half))
            return self.noise.carry(field, half, live)

        before = carry(n * self.tau, velocity, dW[0], live)
        # The noise has moved the flow far from the last midpoint, unless there was none.
        guess = np.where(dW[0].any(axis=0), before.velocity, guess)
        live = live & before.solved
        drift, drift_at = self._solve(n, before.velocity, guess, np.zeros_like(dW[0]), live)
        live = live & (drift.outcome != Outcome.FAILED)
        after = carry((n + 1) * self.tau, drift.velocity, dW[1], live)
        gained = before.multiplier + after.multiplier
        step = replace(
            drift,
            velocity=after.velocity,
            pressure=drift.pressure + self.space.gauged(gained) / self.tau,
            outcome=np.where(live & after.solved, drift.outcome, Outcome.FAILED),
        )
        if not self.reactions:
            return step
        return self.reactions.add(step, self.tau, velocity, drift_at, means, live)
