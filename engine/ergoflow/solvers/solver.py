"""What a time scheme asks of a solver. Fields are [unknown, lane], as in sampling/stepper.py."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True, eq=False)
class Midpoint:
    """The solution of one implicit step."""

    velocity: np.ndarray  # m
    multiplier: np.ndarray  # πⁿ⁺¹ − πⁿ, up to a constant
    dissipation: np.ndarray  # this and the rest: one for each lane
    outcome: np.ndarray
    iterations: np.ndarray
    factorisations: np.ndarray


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
        self, tau: float, old: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Midpoint:
        """The step of model/equations.py from `old`, with a guess of m, and ΔW as [mode, lane]."""


class NoiseFlow(Protocol):
    def carry(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> Carried:
        """u(1), where (∂ₛu, ξ) − (ρ, div ξ) = Σ_k noise_k(u, ξ) ΔW_k and (div ∂ₛu, q) = 0.

        The boundary values stay as they are, and the multiplier is the integral of ρ.
        """

    def mean(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The integral of that u from 0 to 1."""
