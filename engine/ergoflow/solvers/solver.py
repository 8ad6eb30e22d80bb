"""What a time scheme asks of a solver. Fields are [unknown, lane], as in sampling/stepper.py."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ergoflow.sampling.stepper import Outcome


@dataclass(frozen=True, eq=False)
class Midpoint:
    """The solution of one implicit step."""

    velocity: np.ndarray  # m
    multiplier: np.ndarray  # πⁿ⁺¹ − πⁿ, up to a constant
    dissipation: np.ndarray  # this and the rest: one for each lane
    outcome: np.ndarray
    iterations: np.ndarray
    factorisations: np.ndarray

    @classmethod
    def failed(cls, old: np.ndarray, pressures: int) -> "Midpoint":
        """A solution to fill in, in which every lane has failed and stands still."""
        lanes = old.shape[1]
        counts = np.full(lanes, Outcome.FAILED), *np.zeros((2, lanes), dtype=np.int64)
        return cls(old.copy(), np.zeros((pressures, lanes)), np.zeros(lanes), *counts)


@dataclass(frozen=True, eq=False)
class Carried:
    """Where the noise alone has taken a field."""

    velocity: np.ndarray
    multiplier: np.ndarray  # what π gains on the way
    solved: np.ndarray  # for each lane


class MidpointSolver(Protocol):
    def lanes(self, samples: int) -> int:
        """How many lanes the arrays of so many samples must have."""

    def forget(self) -> None:
        """Free what belongs to the step sizes that have been taken so far."""

    def solve(
        self,
        tau: float,
        old: np.ndarray,
        guess: np.ndarray,
        dW: np.ndarray,
        live: np.ndarray,
        noise_on_old: bool = False,
    ) -> Midpoint:
        """Solve the step of model/equations.py from `old` for m, with ΔW as [mode, lane].

        With `noise_on_old`, the right side gains Σ_k noise_k(old, ξ) ΔW_k, as implicit Euler needs.
        """


class NoiseFlow(Protocol):
    def carry(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> Carried:
        """u(1), where (∂ₛu, ξ) − (ρ, div ξ) = Σ_k noise_k(u, ξ) ΔW_k and (div ∂ₛu, q) = 0.

        The boundary values stay as they are, and the multiplier is the integral of ρ.
        """

    def mean(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The integral of that u from 0 to 1."""
