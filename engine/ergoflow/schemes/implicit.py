"""Crank–Nicolson and implicit Euler, which solve for the drift and the noise together.

Both take the noise at the midpoint m = (uⁿ + uⁿ⁺¹)/2, which makes it Stratonovich's. The paper's
scheme, Crank–Nicolson, takes the drift there too. Implicit Euler takes it at uⁿ⁺¹, and so damps the
stiff modes that Crank–Nicolson would flip at every step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ergoflow.sampling.stepper import Step
from ergoflow.solvers.clock import Clock
from ergoflow.solvers.reactions import Reactions
from ergoflow.solvers.solver import MidpointSolver
from ergoflow.spaces.measuring import Measures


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
