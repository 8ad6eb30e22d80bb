"""The paper's scheme: drift and noise together, both taken at the step's midpoint."""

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
class CrankNicolson:
    space: Measures
    initial: np.ndarray
    second_start: np.ndarray | None
    natural: Callable[[np.ndarray], np.ndarray]
    tau: float
    solver: MidpointSolver
    clock: Clock
    reactions: Reactions | None  # if the job asks for forces

    substeps: ClassVar[int] = 1
    centred: ClassVar[bool] = True

    def lanes(self, samples: int) -> int:
        return self.solver.lanes(samples)

    def _ends(self, time: float) -> tuple[float, float]:
        """Those of the step from a time, such that each step starts just where the last ended."""
        n = round(time / self.tau)
        return n * self.tau, (n + 1) * self.tau

    def _solve(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        self.clock.step(*self._ends(time))
        m = self.solver.solve(self.tau, velocity, guess, dW, live)
        new = m.velocity - velocity
        new += m.velocity
        pressure = self.space.gauged(m.multiplier) / self.tau
        effort = m.outcome, m.iterations, m.factorisations
        return Step(new, m.velocity, pressure, m.dissipation, *effort)

    def step(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        step = self._solve(time, velocity, guess, dW[0], live)
        if self.reactions:
            step = self.reactions.add(step, self.tau, velocity, [(step.midpoint, dW[0])], live)
        return step
