"""The time schemes, which say what solves make a step. Each is a `Stepper` of interfaces.py.

Crank–Nicolson and implicit Euler solve for the drift and the noise together. Both take the noise at
the midpoint m = (uⁿ + uⁿ⁺¹)/2, which makes it Stratonovich's. Crank–Nicolson, the paper's scheme,
takes the drift there too. Implicit Euler takes it at uⁿ⁺¹, and so damps the stiff modes that
Crank–Nicolson would flip at every step.

The split scheme is Strang's. It puts the noise's exact flow T around a step D without noise:

    uⁿ⁺¹ = T(W(tₙ₊₁) − W(tₙ₊½)) ∘ D ∘ T(W(tₙ₊½) − W(tₙ)) uⁿ

Where the noise turns a mode by the angle θ, Crank–Nicolson turns it by only 2 atan(θ/2), and so
loses most of the mixing that drains the energy. T keeps all of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ergoflow.fem.measuring import Measures
from ergoflow.solvers.interfaces import (
    ImplicitStep,
    MidpointSolver,
    NoiseFlow,
    NoiseResult,
    Outcome,
    Step,
)
from ergoflow.solvers.reactions import Reactions
from ergoflow.solvers.system import Drift


@dataclass(eq=False)
class ImplicitStepper:
    """This stepper takes `euler_steps` steps of implicit Euler, and then Crank–Nicolson's."""

    space: Measures
    initial: np.ndarray
    second_start: np.ndarray | None
    tau: float
    euler_steps: int
    solver: MidpointSolver
    drift: Drift
    reactions: Reactions | None  # if the job asks for forces or torques

    substeps = 1
    centred = True

    def lanes(self, samples: int) -> int:
        return samples + -samples % self.solver.lanes  # rounded up to a multiple

    def natural(self, strain: np.ndarray) -> np.ndarray:
        return self.drift.fluid.natural(strain)

    def _solve(
        self, n: int, old: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> tuple[Step, np.ndarray]:
        """Return the step from tₙ, and the velocity at which it took the drift."""
        start, end = n * self.tau, (n + 1) * self.tau
        if n < self.euler_steps:
            # Euler's equation, doubled, is a midpoint's over 2τ with more noise on the right.
            self.drift.set_time_between(end, end)
            doubled = ImplicitStep(2 * self.tau, old, old, dW, live, noise_on_old=True)
            solved = self.solver.solve(doubled)
            new, midpoint = solved.velocity, (old + solved.velocity) / 2
            pressure = self.space.normalised_pressure(solved.multiplier) / (2 * self.tau)
        else:
            self.drift.set_time_between(start, end)
            solved = self.solver.solve(ImplicitStep(self.tau, old, guess, dW, live))
            new, midpoint = solved.velocity - old, solved.velocity
            new += midpoint
            pressure = self.space.normalised_pressure(solved.multiplier) / self.tau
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


@dataclass(eq=False)
class SplitStepper(ImplicitStepper):
    """This stepper takes split steps. D is the step of `ImplicitStepper` with ΔW = 0."""

    noise: NoiseFlow

    substeps = 2
    centred = False

    def step(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        n, means = round(time / self.tau), []

        def carry(at: float, field: np.ndarray, half: np.ndarray, live: np.ndarray) -> NoiseResult:
            self.drift.system.impose_boundary_at(at)
            if self.reactions:
                means.append((self.noise.mean(field, half, live), half))
            return self.noise.carry(field, half, live)

        before = carry(n * self.tau, velocity, dW[0], live)
        # The last midpoint is a poor guess once the noise has moved the flow.
        guess = np.where(dW[0].any(axis=0), before.velocity, guess)
        live = live & before.solved
        viscous, drift_at = self._solve(n, before.velocity, guess, np.zeros_like(dW[0]), live)
        live = live & ~viscous.failed
        after = carry((n + 1) * self.tau, viscous.velocity, dW[1], live)
        gained = before.multiplier + after.multiplier
        step = replace(
            viscous,
            velocity=after.velocity,
            pressure=viscous.pressure + self.space.normalised_pressure(gained) / self.tau,
            outcome=np.where(live & after.solved, viscous.outcome, Outcome.FAILED),
        )
        if not self.reactions:
            return step
        return self.reactions.add(step, self.tau, velocity, drift_at, means, live)
