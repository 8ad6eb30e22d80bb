"""What a trajectory asks of the solving half.

Fields are arrays [unknown, lane] of the unknowns that this rank's cells touch. A lane's result
never depends on the other lanes, on their number, on its position among them, or on earlier calls.

What a time scheme asks of a solver. Fields are [unknown, lane], as in solvers/interfaces.py.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
from scipy import sparse

from ergoflow.job.case import Case


class Outcome(IntEnum):
    SOLVED = 0
    RETRIED = 1  # solved, but only by the slower and safer method
    FAILED = 2


@dataclass(frozen=True, eq=False)
class Step:
    """One time step of every lane. The fields of a lane that is not live, or failed, are junk."""

    velocity: np.ndarray  # uⁿ⁺¹
    midpoint: np.ndarray  # m, the mean of the viscous step's two ends
    pressure: np.ndarray  # (πⁿ⁺¹ − πⁿ)/τ, of mean zero if the domain is closed
    dissipation: np.ndarray  # this and the rest: one for each lane
    outcome: np.ndarray
    iterations: np.ndarray
    factorisations: np.ndarray
    forces: np.ndarray | None = None  # on the sides of observe.forces: [side, component, lane]

    @property
    def failed(self) -> np.ndarray:
        return self.outcome == Outcome.FAILED


class Numbering(Protocol):
    """The unknowns of a field on this rank."""

    index: np.ndarray  # where they stand in the mesh's own order
    owned: int  # so many come first, and belong to this rank alone

    def gather(self, field: np.ndarray) -> np.ndarray:
        """[..., unknown, lane] in the mesh's own order. Only the group's first rank gets it."""

    def apply(self, scalar_map: sparse.csr_array, field: np.ndarray) -> np.ndarray:
        """A map of scalar fields on each component and lane: [row, component, lane]."""


class Quadrature(Protocol):
    """A rule on this rank's cells."""

    points: np.ndarray  # [point, axis]

    def at_points(self, velocity: np.ndarray, axis: int | None = None) -> np.ndarray:
        """The velocity, or its derivative along an axis, as [point, component, lane]."""

    def pressure(self, pressure: np.ndarray) -> np.ndarray:
        """[point, lane]"""

    def strain(self, velocity: np.ndarray) -> np.ndarray:
        """εu, as [i, j, point, lane]."""

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """From [point, lane] to [lane]."""


class Space(Protocol):
    """The means to measure a field. Each gives this rank's part, and `total` adds the parts up."""

    @property
    def velocity(self) -> Numbering: ...

    @property
    def pressure(self) -> Numbering: ...

    def total(self, part: np.ndarray) -> np.ndarray:
        """The sum over the group's ranks, in place."""

    def mass(self, velocity: np.ndarray) -> np.ndarray:
        """Mu, such that Σ u·Mu is this rank's part of ‖u‖²."""

    def pressure_mass(self, pressure: np.ndarray) -> np.ndarray:
        """The same for a pressure."""

    def evaluation(self, points: np.ndarray, of_pressure: bool = False) -> sparse.csr_array:
        """The map for `apply` that gives the values at points. Collective, and kept."""

    def quadrature(self, degree: int) -> Quadrature:
        """The rule of a degree, which is built once."""


class Stepper(Protocol):
    """The time steps of one case, on one group of ranks."""

    @property
    def space(self) -> Space: ...

    @property
    def initial(self) -> np.ndarray:
        """u⁰, as [unknown]."""

    @property
    def second_start(self) -> np.ndarray | None:
        """The same for `observe.second_start`."""

    @property
    def substeps(self) -> int:
        """Into how many equal parts a step divides the Brownian path."""

    @property
    def centred(self) -> bool:
        """Whether m = (uⁿ + uⁿ⁺¹)/2. Otherwise m must be measured by itself."""

    def lanes(self, samples: int) -> int:
        """How many lanes the arrays of so many samples must have."""

    def step(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        """From uⁿ at a time, the last step's midpoint, and ΔW as [substep, mode, lane]."""

    def natural(self, strain: np.ndarray) -> np.ndarray:
        """The fluid's V(A), for which |V(A)|² = S(A):A, with A as [i, j, ...]."""


class Costs(Protocol):
    """What the blocks of a job are planned by. Neither method needs a stepper."""

    def width(self, case: Case) -> int:
        """The most samples in a block. It follows from the job alone."""

    def cost(self, case: Case, samples: int) -> float:
        """A guess at the seconds for one step of a block of so many samples."""


class Simulation(Costs, Protocol):
    """A job's steppers, on one group of ranks."""

    @property
    def versions(self) -> Mapping[str, str]: ...

    @property
    def warnings(self) -> Sequence[str]:
        """What setting up has found, such as an option without effect."""

    def stepper(self, case: Case) -> Stepper:
        """Collective. It is built on demand, and those of the last block's cases are kept."""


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
