"""The paper's scheme: drift and noise together, both taken at the step's midpoint."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ergoflow.sampling.stepper import Step
from ergoflow.solvers.solver import MidpointSolver
from ergoflow.spaces.measuring import Measures


@dataclass(frozen=True, eq=False)
class CrankNicolson:
    space: Measures
    initial: np.ndarray
    natural: Callable[[np.ndarray], np.ndarray]
    tau: float
    solver: MidpointSolver

    substeps: ClassVar[int] = 1
    centred: ClassVar[bool] = True

    def lanes(self, samples: int) -> int:
        return self.solver.lanes(samples)

    def step(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        m = self.solver.solve(self.tau, velocity, guess, dW[0], live)
        new = m.velocity - velocity
        new += m.velocity
        pressure = self.space.mean_free(m.multiplier) / self.tau
        effort = m.outcome, m.iterations, m.factorisations
        return Step(new, m.velocity, pressure, m.dissipation, *effort)
