"""The time schemes, which say what solves make a step. Each is a `Stepper` of interfaces.py.

Crank–Nicolson and implicit Euler solve for the drift and the noise together. Both take the noise at
the midpoint m = (uⁿ + uⁿ⁺¹)/2, which makes it Stratonovich's. Crank–Nicolson, the paper's scheme,
takes the drift there too. Implicit Euler takes it at uⁿ⁺¹, and so damps the stiff modes that
Crank–Nicolson would flip at every step.

The split scheme is Strang's. It puts the noise's exact flow T around a step D without noise:

    uⁿ⁺¹ = T(W(tₙ₊₁) − W(tₙ₊½)) ∘ D ∘ T(W(tₙ₊½) − W(tₙ)) uⁿ

Where the noise turns a mode by the angle θ, Crank–Nicolson turns it by only 2 atan(θ/2), and so
loses most of the mixing that drains the energy. T keeps all of it.

Itô noise is taken at the velocity from which the implicit part starts, in every scheme. So it
belongs to D, and T has the Stratonovich modes alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from ergoflow.fem.measuring import Measures
from ergoflow.solvers.interfaces import (
    ImplicitStep,
    Interval,
    MidpointSolver,
    NoiseFlow,
    NoiseResult,
    Outcome,
    Step,
)
from ergoflow.solvers.loads import SampleLoads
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
    loads: SampleLoads
    reactions: Reactions | None  # if the job asks for forces or torques

    substeps = 1
    centred = True

    def lanes(self, samples: int) -> int:
        return samples + -samples % self.solver.lanes  # rounded up to a multiple

    def natural(self, strain: np.ndarray) -> np.ndarray:
        return self.drift.fluid.natural(strain)

    def _solve(
        self,
        interval: Interval,
        old: np.ndarray,
        guess: np.ndarray,
        dW: np.ndarray,
        live: np.ndarray,
    ) -> tuple[Step, np.ndarray, np.ndarray | None]:
        """Return the implicit step, the velocity at which it took the drift, and its sample load.

        It takes `dW` for the Stratonovich modes, and the interval's own for the Itô modes.
        """
        start, end, _ = interval
        is_euler = round(start / self.tau) < self.euler_steps
        load = self.loads(self.tau, interval, is_euler, old)
        if is_euler:
            # Euler's equation, doubled, is a midpoint's over 2τ with more noise on the right.
            self.drift.set_time_between(end, end)
            twice = None if load is None else 2 * load
            doubled = ImplicitStep(2 * self.tau, old, old, dW, live, twice, noise_on_old=True)
            solved = self.solver.solve(doubled)
            new, midpoint = solved.velocity, (old + solved.velocity) / 2
            pressure = self.space.normalised_pressure(solved.multiplier) / (2 * self.tau)
        else:
            self.drift.set_time_between(start, end)
            solved = self.solver.solve(ImplicitStep(self.tau, old, guess, dW, live, load))
            new, midpoint = solved.velocity - old, solved.velocity
            new += midpoint
            pressure = self.space.normalised_pressure(solved.multiplier) / self.tau
        effort = solved.outcome, solved.iterations, solved.factorisations
        return Step(new, midpoint, pressure, solved.dissipation, *effort), solved.velocity, load

    def step(
        self, interval: Interval, velocity: np.ndarray, guess: np.ndarray, live: np.ndarray
    ) -> Step:
        dW = interval.dW[:, : self.drift.system.flow.stratonovich_modes]
        step, drift_at, load = self._solve(interval, velocity, guess, dW[0], live)
        if not self.reactions:
            return step
        noise = [(step.midpoint, dW[0])]
        return self.reactions.add(step, self.tau, velocity, drift_at, noise, load, live)


@dataclass(eq=False)
class SplitStepper(ImplicitStepper):
    """This stepper takes split steps. D is the step of `ImplicitStepper` with Itô noise alone."""

    noise: NoiseFlow

    substeps = 2
    centred = False

    def step(
        self, interval: Interval, velocity: np.ndarray, guess: np.ndarray, live: np.ndarray
    ) -> Step:
        dW, means = interval.dW[:, : self.drift.system.flow.stratonovich_modes], []

        def carry(at: float, field: np.ndarray, half: np.ndarray, live: np.ndarray) -> NoiseResult:
            self.drift.system.impose_boundary_at(at)
            result = self.noise.carry(field, half, live, with_mean=bool(self.reactions))
            if result.mean is not None:
                means.append((result.mean, half))
            return result

        before = carry(interval.start, velocity, dW[0], live)
        # The last midpoint is a poor guess once the noise has moved the flow.
        guess = np.where(dW[0].any(axis=0), before.velocity, guess)
        live = live & before.solved
        none = np.zeros_like(dW[0])
        viscous, drift_at, load = self._solve(interval, before.velocity, guess, none, live)
        live = live & ~viscous.failed
        after = carry(interval.end, viscous.velocity, dW[1], live)
        gained = before.multiplier + after.multiplier
        step = replace(
            viscous,
            velocity=after.velocity,
            pressure=viscous.pressure + self.space.normalised_pressure(gained) / self.tau,
            outcome=np.where(live & after.solved, viscous.outcome, Outcome.FAILED),
        )
        if not self.reactions:
            return step
        return self.reactions.add(step, self.tau, velocity, drift_at, means, load, live)
