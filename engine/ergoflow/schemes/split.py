"""Strang's splitting: the noise's exact flow T on both sides of the paper's step D without noise.

    uⁿ⁺¹ = T(W(tₙ₊₁) − W(tₙ₊½)) ∘ D ∘ T(W(tₙ₊½) − W(tₙ)) uⁿ

Where the noise turns a mode by the angle θ, Crank–Nicolson turns it by only 2 atan(θ/2), and so
loses most of the mixing that drains the energy. T keeps all of it.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ergoflow.sampling.stepper import Outcome, Step
from ergoflow.schemes.implicit import ImplicitStepper
from ergoflow.solvers.solver import Carried, NoiseFlow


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
