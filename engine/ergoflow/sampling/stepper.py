"""What a trajectory asks of the discretisation.

Fields are arrays [unknown, lane] of the unknowns that this rank's cells touch. A lane's result
never depends on the other lanes, on its position among them, or on earlier calls.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from ergoflow.job.schema import Case


class Outcome(IntEnum):
    SOLVED = 0
    RETRIED = 1  # solved, but only by the slower and safer method
    FAILED = 2


@dataclass(frozen=True, eq=False)
class Step:
    midpoint: np.ndarray  # (uⁿ + uⁿ⁺¹)/2
    pressure: np.ndarray  # (πⁿ⁺¹ − πⁿ)/τ, of mean zero
    dissipation: np.ndarray  # this and the rest: one for each lane
    outcome: np.ndarray
    iterations: np.ndarray
    factorisations: np.ndarray


class Stepper(Protocol):
    width: int  # the number of lanes, which the job alone fixes

    def step(
        self, case: Case, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        """One step from uⁿ, a guess of the midpoint, and ΔW [mode, lane], in the live lanes."""


class Numbering(Protocol):
    index: np.ndarray  # where this rank's unknowns stand in the mesh's own order

    def gather(self, field: np.ndarray) -> np.ndarray:
        """[..., unknown, lane] in the mesh's own order. Only the group's first rank gets it."""


class Space(Protocol):
    """Each measurement is this rank's part, and `total` adds the parts up."""

    @property
    def velocity(self) -> Numbering: ...

    @property
    def pressure(self) -> Numbering: ...

    def total(self, part: np.ndarray) -> np.ndarray: ...

    def mass(self, velocity: np.ndarray) -> np.ndarray:
        """Mu, such that Σ u·Mu is this rank's part of ‖u‖²."""

    def pressure_mass(self, pressure: np.ndarray) -> np.ndarray: ...

    def probes(self, velocity: np.ndarray) -> np.ndarray:
        """[probe and component, lane]"""

    def integrals(self, velocity: np.ndarray) -> np.ndarray:
        """[the user's integral, lane]"""

    def natural_distance(self, case: Case, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """‖V(ε one) − V(ε other)‖²"""


@dataclass(frozen=True, eq=False)
class Scheme:
    """A job's scheme on one group of ranks."""

    space: Space
    stepper: Stepper
    initial: np.ndarray  # u⁰
    versions: Mapping[str, str]
